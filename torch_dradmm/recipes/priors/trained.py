"""The priors that come from a weight file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...layer.reconstruction import InnerReconstruction, own_copy
from ...models.conditions import Conditions
from ...models.convex import AdaptiveFilters
from ...models.deblurrer import CameraDeblurrer
from ...models.format1 import FilterBank, UnrolledDeblurrer
from ...models.frame import Frame, first_guess
from ...models.highlights import refine_highlights
from ...models.weights import load_model, shipped_path
from ...ops import Blur
from ...prox import NonNegative, Prox
from ...prox.light import Light
from ...solver.solution import Solution
from ..measurement import Measurement
from ..physics.base import Margin, Physics
from ..physics.borders import wide_holes
from ..physics.camera import Camera, camera_of
from .base import Prior, Restored, Solver
from .classical import replace_outliers
from .framing import Framing

OBSERVING_OPTIONS = {"progress", "history", "callback", "backward"}
_WIDE = Margin(gap=48, filled=True)


class Trained(Prior):
    def automatic_weight(self, data: Measurement) -> None:
        return None

    def margin(self, physics: Physics) -> Margin | None:
        return None if physics.wraps else Margin()


def trained_camera(data: Measurement) -> Camera:
    """Refuses what the priors were not trained for."""
    camera = camera_of(data, "A trained prior")
    if data.explicit.weight is not None:
        raise ValueError("A trained prior takes no weight; raise noise= to smooth more.")
    if data.b.ndim != 4:
        raise ValueError('The trained priors are for 2-D pictures; use prior="tv" or "tgv".')
    if data.explicit.spacing is not None:
        raise ValueError("A trained prior takes no spacing; its pixels are square.")
    if not data.noise.gaussian:
        raise ValueError(
            'The trained priors assume Gaussian noise of one level; use prior="tv" or "tgv".'
        )
    return camera


def require_fixed_steps(data: Measurement) -> None:
    if data.explicit.nonnegative or data.explicit.options.keys() - OBSERVING_OPTIONS:
        raise ValueError(
            'prior="learned" runs its own fixed steps, so it takes neither nonnegative= nor '
            'solver options such as rtol; prior="convex" does.'
        )


def margin_around_holes(mask: Tensor | None) -> Margin:
    """Where no data hold a border in place, only distance keeps the opposite one out."""
    return _WIDE if mask is not None and wide_holes(mask).any() else Margin()


class _Framed(Trained):
    """A prior that goes on from the first guess."""

    reads_tone = True

    def restored(self, data: Measurement, frame: Frame, guess: Tensor) -> tuple[Tensor, Solution]:
        raise NotImplementedError

    def solver(self, data: Measurement, weight: None) -> Solver:
        camera, framing = trained_camera(data), Framing.of(data)
        # Without a blur, the networks would carry a narrow margin's ramp into the corners.
        sharp = not camera.blurs and camera.factor == 1

        def solve(b: Tensor, mask: Tensor | None) -> Restored:
            margin = _WIDE if sharp else camera.predicting(margin_around_holes(mask), data)
            selection = camera.selection(b, None, margin)
            frame = framing.frame(b, mask, selection)
            frame = frame if camera.field is None else replace(frame, varying=camera.blur(b))
            x, solution = self.restored(data, frame, first_guess(frame))
            return Restored(
                frame.values(camera.picture(x, b)),
                solution,
                lambda: frame.values(selection(frame.blur(x))),
            )

        return solve


@dataclass(frozen=True, eq=False)
class Convex(_Framed):
    model: AdaptiveFilters
    bytes_per_value = 600

    def restored(self, data: Measurement, frame: Frame, guess: Tensor) -> tuple[Tensor, Solution]:
        constraints: list[Prox] = [NonNegative()] if data.explicit.nonnegative else []
        constraints = constraints if frame.tone is None else [Light()]
        pilot, _ = self.model.pilot.restore(frame, guess)
        priors = [self.model.prior(frame, pilot), *constraints]
        fit = frame.fidelity(frame.mean_gain())
        options = self.options(data) | dict(data.explicit.options)
        layer = InnerReconstruction(frame.blur, priors, fidelity=fit, **options)
        solution = layer.solve(frame.b, pilot)
        return own_copy(layer, solution, constraints[0]) if constraints else solution.s, solution


@dataclass(frozen=True, eq=False)
class Learned(_Framed):
    model: CameraDeblurrer
    shipped: bool = False  # then there are other weights for pictures behind a tone curve
    bytes_per_value, maps_blur = 400, True

    def solver(self, data: Measurement, weight: None) -> Solver:
        solver = super().solver(data, weight)
        require_fixed_steps(data)
        return solver

    def restored(self, data: Measurement, frame: Frame, guess: Tensor) -> tuple[Tensor, Solution]:
        if frame.tone is not None:  # the first guess has already drawn the lamps together
            model: Any = (
                load_model(shipped_path("handheld"), data.b) if self.shipped else self.model
            )
            return model.restore(frame, guess, **data.explicit.options)
        x, solution = self.model.restore(frame, guess, **data.explicit.options)
        return refine_highlights(frame, x), solution


def _white_noise(data: Measurement) -> Conditions:
    """All that the priors in weight files of format 1 know."""
    return Conditions.of(data.scene.noise, data.scene.scale, data.kernel)


@dataclass(frozen=True, eq=False)
class FixedFilters(Trained):
    model: FilterBank

    def terms(self, data: Measurement, weight: None, b: Tensor) -> list[Any]:
        return [self.model.prior(_white_noise(data))]

    def solver(self, data: Measurement, weight: None) -> Solver:
        trained_camera(data)
        return super().solver(replace(data, is_light=False), weight)


@dataclass(frozen=True, eq=False)
class Unrolled(Trained):
    model: UnrolledDeblurrer
    bytes_per_value = 400

    def solver(self, data: Measurement, weight: None) -> Solver:
        camera, conditions = trained_camera(data), _white_noise(data)
        require_fixed_steps(data)
        cleaned = replace_outliers(data)

        def solve(b: Tensor, mask: Tensor | None) -> Restored:
            selection, b = camera.selection(b, mask, margin_around_holes(mask)), cleaned(b, mask)
            blur = camera.blur(b) if camera.blurs else Blur(data.kernel)
            guess = self.model.first_guess(selection @ blur, b, conditions)
            x, solution = self.model(selection, blur, b, conditions, guess, **data.explicit.options)
            return Restored(camera.picture(x, b), solution, lambda: selection(blur(x)))

        return solve
