"""The priors that a caller brings along."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._tensors import per_sample
from ...prox import Denoiser
from ..measurement import Measurement
from ..noise.gaussian import Gaussian
from ..physics.base import Margin, Physics
from .base import Prior, Solver, require_pictures
from .classical import replace_outliers

_DENOISER_STEPS = 20


@dataclass(frozen=True, eq=False)
class Proxes(Prior):
    """The caller's proxes. They carry their own weights and borders, and may hold maps."""

    proxes: list[Any]

    def automatic_weight(self, data: Measurement) -> None:
        return None

    def terms(self, data: Measurement, weight: Tensor | None, b: Tensor) -> list[Any]:
        if weight is not None:
            raise ValueError("A prox carries its own weight; leave out weight=.")
        return list(self.proxes)


@dataclass(frozen=True, eq=False)
class PlugAndPlay(Prior):
    """Any denoiser as a prox: the plug-and-play prior of Venkatakrishnan, Bouman and Wohlberg."""

    denoiser: Callable[..., Tensor]
    weight_degree = 2

    def automatic_weight(self, data: Measurement) -> Tensor:
        require_pictures(data)
        return 0.5 * data.scene.noise.square()

    def margin(self, physics: Physics) -> Margin | None:
        return None if physics.wraps else Margin()

    def terms(self, data: Measurement, weight: Tensor, b: Tensor) -> list[Any]:
        return [Denoiser(self.denoiser, per_sample(weight, b.ndim))]

    def options(self, data: Measurement) -> dict[str, Any]:
        """A fixed number of steps, since a denoiser need not converge.

        At this β it is asked to remove twice the noise.
        """
        stops = {"tol", "rtol", "max_iter"} & data.requested.options.keys()
        steps = {} if stops else {"unroll": _DENOISER_STEPS}
        return {**steps, "beta": 0.125, "theta": 1.0, **super().options(data)}

    def solver(self, data: Measurement, weight: Tensor) -> Solver:
        require_pictures(data)
        noise = (
            replace(data.noise, robust=False) if isinstance(data.noise, Gaussian) else data.noise
        )
        solve = super().solver(replace(data, noise=noise, is_light=False), weight)
        cleaned = replace_outliers(data)
        return lambda b, mask: solve(cleaned(b, mask), mask)
