"""The priors that come from a weight file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...layer.reconstruction import Reconstruction, own_copy
from ...learned.convex import AdaptiveFilters
from ...learned.deblurrer import CameraDeblurrer
from ...learned.frame import Frame
from ...learned.guess import first_guess
from ...learned.lights import with_lights_finished
from ...ops import Blur
from ...prox import NonNegative, Prox
from ...prox.light import Light
from ...solver.solution import Solution
from ..camera import Margin
from ..holes import wide_holes
from .base import Prior, Restored, Solver, Task, predicted
from .framing import Framing

OBSERVING_OPTIONS = {"progress", "history", "callback", "backward"}
_WIDE = Margin(gap=48, filled=True)


class Trained(Prior):
    any_rank = takes_constraints = False

    def weight(self, given: Any, like: Tensor, automatic: Callable[[], Tensor]) -> None:
        if given is not None:
            raise ValueError("A trained prior takes no weight; raise noise= to smooth more.")

    def require_picture(self, task: Task) -> None:
        if task.observed.b.ndim != 4:
            raise ValueError('The trained priors are for 2-D pictures; use prior="tv" or "tgv".')
        if task.spacing is not None:
            raise ValueError("A trained prior takes no spacing; its pixels are square.")
        if not task.model.gaussian:
            raise ValueError(
                'The trained priors assume Gaussian noise of one level; use prior="tv" or "tgv".'
            )


def require_fixed_steps(task: Task) -> None:
    if task.nonnegative or task.options.keys() - OBSERVING_OPTIONS:
        raise ValueError(
            'prior="learned" runs its own fixed steps, so it takes neither nonnegative= nor '
            'solver options such as rtol; prior="convex" does.'
        )


def margin_around_holes(seen: Tensor | None) -> Margin:
    """Where no data hold a border in place, only distance keeps the opposite one out."""
    return _WIDE if seen is not None and wide_holes(seen).any() else Margin()


class _Framed(Trained):
    """A prior that goes on from the first guess."""

    reads_tone = True

    def restored(self, task: Task, frame: Frame, guess: Tensor) -> tuple[Tensor, Solution]:
        raise NotImplementedError

    def solver(self, task: Task, weight: None) -> Solver:
        self.require_picture(task)
        camera, framing = task.camera, Framing.of(task)
        # Without a blur, the networks would carry a narrow margin's ramp into the corners.
        sharp = not camera.blurs and camera.factor == 1

        def solve(b: Tensor, seen: Tensor | None) -> Restored:
            margin = _WIDE if sharp else predicted(margin_around_holes(seen), task)
            selection = camera.selection(b, None, margin)
            frame = framing.frame(b, seen, selection)
            x, solution = self.restored(task, frame, first_guess(frame))
            return Restored(
                frame.values(camera.picture(x, b)),
                solution,
                lambda: frame.values(selection(Blur(frame.kernel)(x))),
            )

        return solve


@dataclass(frozen=True, eq=False)
class Convex(_Framed):
    model: AdaptiveFilters
    bytes_per_value = 600

    def restored(self, task: Task, frame: Frame, guess: Tensor) -> tuple[Tensor, Solution]:
        constraints: list[Prox] = [NonNegative()] if task.nonnegative else []
        constraints = constraints if frame.tone is None else [Light()]
        pilot, _ = self.model.pilot.restore(frame, guess)
        priors = [self.model.prior(frame, pilot), *constraints]
        fit = frame.fidelity(frame.mean_gain())
        layer = Reconstruction(Blur(frame.kernel), priors, fidelity=fit, **self.options(task))
        solution = layer.solve(frame.b, pilot)
        return own_copy(layer, solution, constraints[0]) if constraints else solution.s, solution


@dataclass(frozen=True, eq=False)
class Learned(_Framed):
    model: CameraDeblurrer
    handheld: CameraDeblurrer | None = None  # other weights, for pictures behind a tone curve
    bytes_per_value = 400

    def solver(self, task: Task, weight: None) -> Solver:
        require_fixed_steps(task)
        return super().solver(task, weight)

    def restored(self, task: Task, frame: Frame, guess: Tensor) -> tuple[Tensor, Solution]:
        if frame.tone is not None:  # the first guess has already drawn the lamps together
            return (self.handheld or self.model).restore(frame, guess, **task.options)
        x, solution = self.model.restore(frame, guess, **task.options)
        return with_lights_finished(frame, x), solution
