"""The priors that have a formula."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._tensors import per_sample
from ...ops import Gradient
from ...prox import TGV, TV, Analysis, ElasticNet, RobustLeastSquares, WaveletL1
from ..measurement import Measurement
from ..physics.base import Margin, Physics
from .base import Prior, Solver, require_pictures


def _boundary(physics: Physics) -> str:
    return "periodic" if physics.blurs or physics.wraps else "neumann"


def _column_step(data: Measurement) -> float:
    """The caller's distance between columns, which is the unit of length of the weight."""
    spacing = data.requested.spacing
    return spacing[-1] if spacing is not None and min(spacing, default=0) > 0 else 1.0


def _steps(data: Measurement) -> list[float] | None:
    """The distances between samples, relative to that between columns."""
    spacing = data.requested.spacing
    return None if spacing is None else [step / _column_step(data) for step in spacing]


def _tv(data: Measurement, weight: Tensor, b: Tensor) -> TV:
    kind = "coupled" if data.physics.channels(b) > 1 else "isotropic"
    return TV(weight, kind, boundary=_boundary(data.physics), spacing=_steps(data))


class _Differences(Prior):
    """A prior on finite differences, whose weight depends on the unit of `spacing`."""

    ignores_offset = True

    def automatic_weight(self, data: Measurement) -> Tensor:
        return data.noise.weight(data.physics.tv_weight(data), data) * _column_step(data)

    def solver(self, data: Measurement, weight: Tensor) -> Solver:
        return super().solver(data, weight / _column_step(data))


class TotalVariation(_Differences):
    """The total variation of Rudin, Osher and Fatemi, with one norm over all channels."""

    bytes_per_value = 220

    def terms(self, data: Measurement, weight: Tensor, b: Tensor) -> list[Any]:
        return [_tv(data, per_sample(weight, b.ndim), b)]


class Smooth(_Differences):
    """weight · (TV / 10 + ‖Δx‖² / (2·scale)): a thin plate that may bend sharply at edges."""

    bytes_per_value = 280

    def terms(self, data: Measurement, weight: Tensor, b: Tensor) -> list[Any]:
        require_pictures(data)
        weight = per_sample(weight, b.ndim) * data.physics.seam(b, self.margin(data.physics))
        plate = ElasticNet(0.0, ridge=weight / per_sample(data.scene.scale, b.ndim))
        gradient = Gradient(boundary=_boundary(data.physics), spacing=_steps(data))
        return [_tv(data, weight / 10, b), Analysis(gradient.H @ gradient, plate)]


class GeneralisedVariation(_Differences):
    """The TGV of Bredies, Kunisch and Pock, whose borders are always periodic."""

    bytes_per_value = 520

    def margin(self, physics: Physics) -> Margin | None:
        return None if physics.wraps else Margin()

    def terms(self, data: Measurement, weight: Tensor, b: Tensor) -> list[Any]:
        physics = data.physics
        # A low balance makes TGV mostly second order, which fills gaps better but blurs edges.
        balance = 2.0 if physics.only_blurs else 0.6
        # A seam that costs nothing at all would leave its pixels drifting.
        weight = per_sample(weight, b.ndim) * physics.seam(b, self.margin(physics)).clamp_min(0.05)
        return [TGV(weight, balance, coupled=physics.channels(b) > 1, spacing=_steps(data))]


class Wavelets(Prior):
    """The ℓ1 norm of the wavelet details."""

    bytes_per_value = 220

    def margin(self, physics: Physics) -> Margin | None:
        """A wide margin: the coarsest band is not penalised, and needs room to join the edges."""
        return None if physics.wraps else Margin(gap=64, multiple=16, filled=True)

    def automatic_weight(self, data: Measurement) -> Tensor:
        """TV's weight, rescaled: wavelets count each edge once, and each channel separately."""
        weight = data.physics.tv_weight(data)
        if data.physics.measures_pictures:
            weight = 2 * weight / data.scene.channels**0.4
        return data.noise.weight(weight, data)

    def terms(self, data: Measurement, weight: Tensor, b: Tensor) -> list[Any]:
        return [WaveletL1(per_sample(weight, b.ndim))]


def replace_outliers(data: Measurement) -> Callable[[Tensor, Tensor | None], Tensor]:
    """A function that replaces clipped pixels and outliers by the prediction of robust TV.

    It serves priors that take too few steps to handle such pixels themselves.
    """
    fidelity = data.noise.fidelity(data, split=False)
    if not isinstance(fidelity, RobustLeastSquares):
        return lambda b, _: b
    prior = TotalVariation()
    solve = prior.solver(data.for_trial_solve(), prior.automatic_weight(data))
    return lambda b, mask: fidelity._as_least_squares_data(b, solve(b, mask).predicted())
