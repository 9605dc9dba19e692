"""The interface between the pipeline and a noise model."""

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
    """The base of the noise models, which are frozen dataclasses.

    A field that is a map `(N, C, *spatial)` is cut to size for each tile.
    """

    sigma: Tensor | None = None  # (N,): the standard deviation, if the caller gave it
    background: Tensor | float = field(default=0.0, kw_only=True)  # what is not due to the scene
    gaussian: ClassVar[bool] = (
        False  # one Gaussian level, as the trained priors and the check of the fit assume
    )
    counts: ClassVar[bool] = False  # the scene is light, and so never negative

    def fitted(self, data: Measurement) -> NoiseModel:
        """A copy with the parameters that are estimated from the whole measurement."""
        return self

    def scene(self, data: Measurement) -> Scene:
        """The statistics of the picture, with the noise level that sets the weight."""
        noise = data.physics.measured_noise(data) if self.sigma is None else self.sigma
        return replayed(Scene.of, data.b, data.coverage.informative, noise, self.sigma is not None)

    def fidelity(self, data: Measurement, split: bool) -> Prox:
        """The data term. `split` says that it has its own block, where any loss costs the same."""
        raise NotImplementedError

    def weight(self, of_least_squares: Tensor, data: Measurement) -> Tensor:
        """Convert a prior's weight against least squares into the weight against this data term."""
        return of_least_squares

    def local_noise(self, light: Tensor, scene: Scene) -> Tensor | float:
        """The noise where the scene has that much `light`, relative to `scene.noise`."""
        return 1.0

    def debiased(
        self, b: Tensor, mask: Tensor | None, predicted: Callable[[], Tensor]
    ) -> Tensor | None:
        """The factor that restores the flux which the prior took from the result, or None."""
        return None

    def findings(self) -> dict[str, Any]:
        """The estimated values to return to the caller, by their names in `Findings`."""
        return {}
