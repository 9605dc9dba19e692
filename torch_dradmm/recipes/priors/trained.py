"""The priors that come from a weight file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._checks import require
from ..._diagnostics import Diagnostic, emit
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

_OBSERVING_OPTIONS = {"progress", "history", "callback", "backward"}
_WIDE = Margin(gap=48, filled=True)


class Trained(Prior):
    """A prior with trained weights. Its weight is on the scale of TV's."""

    def automatic_weight(self, data: Measurement) -> Tensor:
        trained_camera(data)
        return data.physics.tv_weight(data)

    def level(self, data: Measurement, weight: Tensor) -> Tensor:
        """The noise that the model is told to remove, `(N,)`. A weight acts as its square."""
        if data.requested.weight is None:
            return data.scene.noise
        require(weight > 0, 'A trained prior needs a positive weight; for none, use prior="tv".')
        return data.scene.noise * (weight / self.automatic_weight(data)).sqrt()

    def margin(self, physics: Physics) -> Margin | None:
        return None if physics.wraps else Margin()


def trained_camera(data: Measurement) -> Camera:
    """The camera of `data`, after refusing what the priors were not trained for."""
    camera = camera_of(data, "A trained prior")
    if data.b.ndim != 4:
        raise ValueError('The trained priors are for 2-D pictures; use prior="tv" or "tgv".')
    if not is_square(data.requested.spacing):
        raise ValueError('The trained priors are for square pixels; with spacing, use prior="tv".')
    if not data.noise.gaussian:
        raise ValueError(
            'The trained priors assume Gaussian noise of one level; use prior="tv" or "tgv".'
        )
    return camera


def is_square(spacing: Sequence[float] | None) -> bool:
    return spacing is None or len(set(spacing)) == 1


def _observing_options(data: Measurement) -> dict[str, Any]:
    """The caller's solver options that a fixed number of trained steps can honour."""
    return {name: x for name, x in data.requested.options.items() if name in _OBSERVING_OPTIONS}


def _warn_of_other_options(data: Measurement) -> None:
    if unused := sorted(data.requested.options.keys() - _OBSERVING_OPTIONS):
        finding = f"The learned prior takes its own fixed steps, so {unused[0]} has no effect."
        remedy = 'For a solve to a tolerance, with a certificate, pass prior="convex" or "tv".'
        emit([Diagnostic("options", finding, remedy, None, "Leave it out, or add --prior tv.")])


def margin_around_holes(mask: Tensor | None) -> Margin:
    """A wide margin if there are wide holes, through which the opposite edge could leak in."""
    return _WIDE if mask is not None and wide_holes(mask).any() else Margin()


class _Framed(Trained):
    """A prior of weight format 2, which starts from a rough TV solution."""

    reads_tone = True

    def restored(self, data: Measurement, frame: Frame, guess: Tensor) -> tuple[Tensor, Solution]:
        raise NotImplementedError

    def solver(self, data: Measurement, weight: Tensor) -> Solver:
        camera, framing = trained_camera(data), Framing.of(data, self.level(data, weight))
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
        constraints: list[Prox] = [NonNegative()] if data.requested.nonnegative else []
        constraints = constraints if frame.tone is None else [Light()]
        pilot, _ = self.model.pilot.restore(frame, guess)
        priors = [self.model.prior(frame, pilot), *constraints]
        fit = frame.fidelity(frame.mean_gain())
        options = self.options(data) | dict(data.requested.options)
        layer = InnerReconstruction(frame.blur, priors, fidelity=fit, **options)
        solution = layer.solve(frame.b, pilot)
        return own_copy(layer, solution, constraints[0]) if constraints else solution.s, solution


@dataclass(frozen=True, eq=False)
class Learned(_Framed):
    model: CameraDeblurrer
    shipped: bool = False  # if so, pictures with a tone curve get the `handheld` weights
    bytes_per_value = 400

    def solver(self, data: Measurement, weight: Tensor) -> Solver:
        solver = super().solver(data, weight)
        _warn_of_other_options(data)
        return solver

    def restored(self, data: Measurement, frame: Frame, guess: Tensor) -> tuple[Tensor, Solution]:
        model: Any = self.model
        if frame.tone is not None and self.shipped:
            model = load_model(shipped_path("handheld"), data.b)
        x, solution = model.restore(frame, guess, **_observing_options(data))
        if frame.tone is None:  # in linear light, the first guess has already found the lamps
            x = refine_highlights(frame, x)
        return x.relu() if data.requested.nonnegative else x, solution


def _white_noise(data: Measurement, level: Tensor) -> Conditions:
    """The conditions for a prior of weight format 1, which knows only white noise."""
    return Conditions.of(level, data.scene.scale, data.kernel)


@dataclass(frozen=True, eq=False)
class FixedFilters(Trained):
    model: FilterBank

    def terms(self, data: Measurement, weight: Tensor, b: Tensor) -> list[Any]:
        return [self.model.prior(_white_noise(data, self.level(data, weight)))]

    def solver(self, data: Measurement, weight: Tensor) -> Solver:
        trained_camera(data)
        return super().solver(replace(data, is_light=False), weight)


@dataclass(frozen=True, eq=False)
class Unrolled(Trained):
    model: UnrolledDeblurrer
    bytes_per_value = 400

    def solver(self, data: Measurement, weight: Tensor) -> Solver:
        camera, conditions = trained_camera(data), _white_noise(data, self.level(data, weight))
        _warn_of_other_options(data)
        cleaned = replace_outliers(data)

        def solve(b: Tensor, mask: Tensor | None) -> Restored:
            selection, b = camera.selection(b, mask, margin_around_holes(mask)), cleaned(b, mask)
            blur = camera.blur(b) if camera.blurs else Blur(data.kernel)
            guess = self.model.first_guess(selection @ blur, b, conditions)
            x, solution = self.model(
                selection, blur, b, conditions, guess, **_observing_options(data)
            )
            x = x.relu() if data.requested.nonnegative else x
            return Restored(camera.picture(x, b), solution, lambda: selection(blur(x)))

        return solve
