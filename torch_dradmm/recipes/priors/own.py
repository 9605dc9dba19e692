"""The priors that a caller brings along."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._tensors import per_sample
from ...prox import Denoiser
from ..camera import Camera, Margin
from .base import Prior, Solver, Task
from .mending import mender

_DENOISER_STEPS = 20


@dataclass(frozen=True, eq=False)
class Proxes(Prior):
    proxes: list[Any]
    own_objective = True

    def weight(self, given: Any, like: Tensor, automatic: Callable[[], Tensor]) -> None:
        if given is not None:
            raise ValueError("A prox carries its own weight; leave out weight=.")

    def margin(self, camera: Camera) -> Margin | None:
        """They have borders of their own, and may hold maps of the picture's size."""
        return super().margin(camera) if camera.blurs else None

    def terms(self, task: Task, weight: None, b: Tensor) -> list[Any]:
        return list(self.proxes)

    def plain_terms(self, weight: None, like: Tensor) -> list[Any]:
        return list(self.proxes)


@dataclass(frozen=True, eq=False)
class PlugAndPlay(Prior):
    denoiser: Callable[..., Tensor]
    takes_constraints = False

    def automatic_weight(self, task: Task) -> Tensor:
        return 0.5 * task.scene.noise.square()

    def terms(self, task: Task, weight: Tensor, b: Tensor) -> list[Any]:
        return [Denoiser(self.denoiser, per_sample(weight, b.ndim))]

    def options(self, task: Task) -> dict[str, Any]:
        """A denoiser need not converge. At this β it is asked to remove twice the noise."""
        stops = {"tol", "rtol", "max_iter"} & task.options.keys()
        steps = {} if stops else {"unroll": _DENOISER_STEPS}
        return {**steps, "beta": 0.125, "theta": 1.0, **super().options(task)}

    def solver(self, task: Task, weight: Tensor) -> Solver:
        solve = super().solver(replace(task, model=task.model.plain()), weight)
        mended = mender(task)
        return lambda b, seen: solve(mended(b, seen), seen)
