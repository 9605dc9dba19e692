"""The priors in weight files of format 1, which know only white noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...learned.conditions import Conditions
from ...learned.format1.convex import FilterBank
from ...learned.format1.unrolled import UnrolledDeblurrer
from ...ops import Blur
from .base import Restored, Solver, Task
from .mending import mender
from .trained import Trained, margin_around_holes, require_fixed_steps


class _WhiteNoise(Trained):
    def conditions(self, task: Task) -> Conditions:
        self.require_picture(task)
        return Conditions.of(task.scene.noise, task.scene.scale, task.observed.kernel)


@dataclass(frozen=True, eq=False)
class FixedFilters(_WhiteNoise):
    model: FilterBank

    def terms(self, task: Task, weight: None, b: Tensor) -> list[Any]:
        return [self.model.prior(self.conditions(task))]


@dataclass(frozen=True, eq=False)
class Unrolled(_WhiteNoise):
    model: UnrolledDeblurrer
    bytes_per_value = 400

    def solver(self, task: Task, weight: None) -> Solver:
        conditions, camera, blur = self.conditions(task), task.camera, Blur(task.observed.kernel)
        require_fixed_steps(task)
        mended = mender(task)

        def solve(b: Tensor, seen: Tensor | None) -> Restored:
            selection, b = camera.selection(b, seen, margin_around_holes(seen)), mended(b, seen)
            guess = self.model.first_guess(selection @ blur, b, conditions)
            x, solution = self.model(selection, blur, b, conditions, guess, **task.options)
            return Restored(camera.picture(x, b), solution, lambda: selection(blur(x)))

        return solve
