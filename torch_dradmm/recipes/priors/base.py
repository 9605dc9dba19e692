"""What a recipe asks of a prior."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._tensors import ratio
from ..._tone import ToneCurve
from ...estimates.robust import count
from ...estimates.scene import Scene
from ...layer.reconstruction import Reconstruction, own_copy
from ...prox import NonNegative, Prox
from ...prox.light import Light
from ...solver.schedules import as_schedule
from ...solver.solution import Solution
from ..arrays import per_sample_value
from ..camera import Camera, Margin
from ..noise_models import NoiseModel, Observation

# Pixels beyond the frame settle slowly and fill the residual long after the picture has settled.
_RTOL, _FRAMED_RTOL, _PREDICTED_RTOL = 1e-3, 6e-3, 9e-3
_FEW = 2e-4  # of the pixels


@dataclass(frozen=True, eq=False)
class Task:
    """All that is settled for a picture before its tiles, if any, are solved."""

    observed: Observation
    model: NoiseModel
    measured: Callable[[], Scene]  # a call that states its whole objective may never ask
    nonnegative: bool
    spacing: Sequence[float] | None
    options: Mapping[str, Any]
    tone: ToneCurve | None = None  # the blur acted on the light behind these values

    @property
    def camera(self) -> Camera:
        return self.observed.camera

    @property
    def scene(self) -> Scene:
        return self.measured()

    @property
    def keeps_iterates(self) -> bool:
        """The paper's schedule does, and so its start and objective must not be improved on."""
        return as_schedule(self.options.get("schedule", "adaptive")).restarts

    def fidelity(self, split: bool) -> Prox:
        return self.model.fidelity(self.observed, self.measured, split)

    def sampled(self) -> Tensor:
        """How many measured values there are for each one of the result, `(N,)`."""
        b, seen = self.observed.b, self.observed.coverage.seen
        return count(seen).to(b.dtype) / b[0].numel() / self.camera.factor ** (b.ndim - 2)

    def tv_weight(self) -> Tensor:
        """TV's automatic weight against least squares."""
        return self.scene.tv_weight(self.observed.kernel) * self.sampled().sqrt()


@dataclass(frozen=True, eq=False)
class Restored:
    picture: Tensor
    solution: Solution
    predicted: Callable[[], Tensor]  # what the camera would make of the result


# (a measurement or a tile of it, its mask) ↦ the result
Solver = Callable[[Tensor, Tensor | None], Restored]


class Prior:
    """A prior as the recipes know it: its weight, terms, borders, options and memory."""

    bytes_per_value: ClassVar[int] = 1200  # the peak of a float32 solve, for each value of a result
    any_rank: ClassVar[bool] = True  # it also takes signals and stacks
    own_objective: ClassVar[bool] = False  # the caller has stated the weights
    takes_constraints: ClassVar[bool] = True  # non-negativity may be added without being asked for
    reads_tone: ClassVar[bool] = False  # its solver sees to a tone curve itself

    def weight(self, given: Any, like: Tensor, automatic: Callable[[], Tensor]) -> Tensor | None:
        """The weight `(N,)` to use and report; None for a prior that has no such thing."""
        return automatic() if given is None else per_sample_value(given, like, "weight")

    def with_given_weight(self) -> Prior:
        """This prior for a caller who has set its weight."""
        return self

    def automatic_weight(self, task: Task) -> Tensor:
        return task.model.weight(task.tv_weight(), task.observed, task.scene)

    def margin(self, camera: Camera) -> Margin | None:
        """The unseen pixels that keep opposite edges apart; None if it needs no larger grid."""
        return None if camera.wraps else Margin()

    def terms(self, task: Task, weight: Any, b: Tensor) -> list[Any]:
        """Its proxes for a picture recipe, on the grid of the measurement or tile `b`."""
        raise NotImplementedError

    def plain_terms(self, weight: Any, like: Tensor) -> list[Any]:
        """Its proxes for a scanner, whose grid needs no border."""
        raise ValueError('This prior is for pictures; use "tv", "tgv", "wavelet", or proxes.')

    def options(self, task: Task) -> dict[str, Any]:
        """The caller's solver options over this prior's defaults."""
        if "tol" in task.options:
            return dict(task.options)
        if not task.camera.blurs or task.camera.wraps:
            return {"rtol": _RTOL * _ordinary_share(task), **task.options}
        # The cleaner the data, the longer it takes to infer what the sensor missed.
        level = (task.scene.noise / (0.01 * task.scene.scale)).detach()
        rtol = _FRAMED_RTOL * level.clamp(0.25, 1)
        if _predicts_its_border(task) and task.model.gaussian:
            b, coverage = task.observed.b, task.observed.coverage
            missed = count(~coverage.seen | (b >= coverage.white)) > _FEW * b[0].numel()
            rtol = torch.where(missed, rtol, _PREDICTED_RTOL)
        return {"rtol": rtol * _ordinary_share(task), **task.options}

    def solver(self, task: Task, weight: Any) -> Solver:
        camera, options, margin = task.camera, self.options(task), self.margin(task.camera)
        fidelity = task.fidelity(split=margin is not None)
        margin = margin and predicted(margin, task)
        constraints: list[Prox] = [_non_negative(task)] if task.nonnegative else []

        def solve(b: Tensor, seen: Tensor | None) -> Restored:
            operator, priors = camera.operator(b, seen, margin), self.terms(task, weight, b)
            layer = Reconstruction(operator, priors + constraints, fidelity=fidelity, **options)
            solution = layer.solve(b)
            # A constraint's own copy of the image meets it exactly.
            x = own_copy(layer, solution, constraints[0]) if constraints else solution.s
            picture = task.model.finished(camera.picture(x, b), b, seen)
            return Restored(picture, solution, lambda: operator(x))

        return solve


def _non_negative(task: Task) -> Prox:
    return NonNegative() if task.keeps_iterates else Light()


def predicted(margin: Margin, task: Task) -> Margin:
    """`margin`, starting as the kernel suggests wherever that applies."""
    if margin.filled or not _predicts_its_border(task):
        return margin
    smoothing = (task.scene.noise / task.scene.rms_slope).square().clamp(1e-5, 1e3)
    return replace(margin, smoothing=smoothing)


def _ordinary_share(task: Task) -> Tensor | float:
    """A strong line fills a signal's residual and objective, and the rest must still settle."""
    b = task.observed.b.detach()
    if b.ndim > 3 or b.shape[2] < 2:
        return 1.0
    ordinary = (task.scene.scale + 3 * task.scene.noise).detach()
    return ratio(ordinary, b.flatten(1).std(1), 1.0).clamp(0.01, 1)


def _predicts_its_border(task: Task) -> bool:
    suited = task.camera.factor == 1 and task.observed.b.ndim > 3
    return task.camera.blurs and suited and not task.keeps_iterates
