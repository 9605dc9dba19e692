"""The priors that come from a weight file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...learned.conditions import Conditions
from ...learned.convex import FilterBank
from ...learned.unrolled import UnrolledDeblurrer
from ..camera import Margin
from ..holes import wide_holes
from .base import Prior, Restored, Solver, Task
from .mending import mender

_OBSERVING_OPTIONS = {"progress", "history", "callback", "backward"}


class Trained(Prior):
    any_rank = False

    def weight(self, given: Any, like: Tensor, automatic: Callable[[], Tensor]) -> None:
        if given is not None:
            raise ValueError("A trained prior takes no weight; raise noise= to smooth more.")

    def conditions(self, task: Task) -> Conditions:
        if task.observed.b.ndim != 4:
            raise ValueError('The trained priors are for 2-D pictures; use prior="tv" or "tgv".')
        if task.spacing is not None:
            raise ValueError("A trained prior takes no spacing; its pixels are square.")
        if not task.model.gaussian:
            raise ValueError('The trained priors assume Gaussian noise; use prior="tv" or "tgv".')
        return Conditions.of(task.scene.noise, task.scene.scale, task.observed.kernel)


@dataclass(frozen=True, eq=False)
class Convex(Trained):
    model: FilterBank

    def terms(self, task: Task, weight: None, b: Tensor) -> list[Any]:
        return [self.model.prior(self.conditions(task))]


@dataclass(frozen=True, eq=False)
class Learned(Trained):
    model: UnrolledDeblurrer
    bytes_per_value = 400

    def solver(self, task: Task, weight: None) -> Solver:
        conditions = self.conditions(task)
        if task.nonnegative or task.options.keys() - _OBSERVING_OPTIONS:
            raise ValueError(
                'prior="learned" runs its own fixed steps, so it takes neither nonnegative= nor '
                'solver options such as rtol; prior="convex" does.'
            )
        camera = replace(task.camera, kernel=task.observed.kernel)
        mended = mender(task)

        def solve(b: Tensor, seen: Tensor | None) -> Restored:
            # Where no data hold a border in place, only distance keeps the opposite one out.
            holed = seen is not None and wide_holes(seen).any()
            margin = Margin(gap=48, filled=True) if holed else Margin()
            operator, b = camera.operator(b, seen, margin), mended(b, seen)
            guess = self.model.first_guess(operator, b, conditions)
            x, solution = self.model(operator, b, conditions, guess, **task.options)
            return Restored(camera.picture(x, b), solution, lambda: operator(x))

        return solve
