"""What the pipeline asks of a noise model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ..._graphs.replay import replayed
from ...estimates.scene import Scene
from ...prox import Prox
from ..measurement import Measurement


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A frozen dataclass. Tiles get their part of any field that is a map `(N, C, *spatial)`."""

    sigma: Tensor | None = None  # (N,): the standard deviation, if the caller gave it
    background: Tensor | float = field(default=0.0, kw_only=True)  # what is not due to the scene
    gaussian: ClassVar[bool] = (
        False  # of one level, as the trained priors and the fit's test assume
    )
    counts: ClassVar[bool] = False  # the scene is light, and so never negative

    def fitted(self, data: Measurement) -> NoiseModel:
        """This model with all that it reads off the whole measurement."""
        return self

    def scene(self, data: Measurement) -> Scene:
        """The statistics of the picture, with the noise level that sets the weight."""
        noise = data.physics.measured_noise(data) if self.sigma is None else self.sigma
        return replayed(Scene.of, data.b, data.coverage.informative, noise, self.sigma is not None)

    def fidelity(self, data: Measurement, split: bool) -> Prox:
        """`split` says that it gets a block of its own anyway, so that any loss costs the same."""
        raise NotImplementedError

    def weight(self, of_least_squares: Tensor, data: Measurement) -> Tensor:
        """The weight against this fidelity that smooths as much."""
        return of_least_squares

    def local_noise(self, light: Tensor, scene: Scene) -> Tensor | float:
        """The noise under that much of the scene's `light`, relative to the scene's level."""
        return 1.0

    def debiased(
        self, b: Tensor, mask: Tensor | None, predicted: Callable[[], Tensor]
    ) -> Tensor | None:
        """A factor for an automatic result, if the prior has taken from its flux."""
        return None

    def findings(self) -> dict[str, Any]:
        """The fields of `Findings` that it knows."""
        return {}
