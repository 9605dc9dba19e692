"""Gaussian noise with one level or a map of levels, exact data, and impulse noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._tensors import per_sample, widened
from ...estimates.noise.white import windows
from ...estimates.outliers import crowded, has_outliers, without_impulses
from ...estimates.scene import Scene
from ...estimates.statistics import median, ordinary
from ...ops.blur import kernel_energy
from ...prox import L1, Equality, LeastSquares, Prox, RobustLeastSquares
from ...prox.robust import UnevenRobustLeastSquares
from ..measurement import Measurement
from .base import NoiseModel

_NEVER = 1e30  # a Huber limit that no residual reaches
# The Huber limit in units of the noise. It is at least the first value, and rises to the second
# without any blur, where fine detail of the scene would look like outliers.
_LEAST_LIMIT, _LIMIT_WITHOUT_BLUR = 2.5, 6
_HALO = 2  # pixels around a bright star that count as part of it
_LEAST_L1_WEIGHT = 0.6  # times the kernel's norm: below it, TV leaves impulses standing


@dataclass(frozen=True, eq=False)
class Gaussian(NoiseModel):
    """Least squares or, if `robust`, a Huber loss that treats clipped pixels as lower bounds.

    `robust=None` takes the robust loss if it costs no extra time, or if the data have such pixels.
    """

    robust: bool | None = False
    relative: Tensor | None = None  # a map of the noise, in units of `sigma`
    # True at bright stars, which are no outliers because the kernel explains them.
    sources: Tensor | None = None
    gaussian = True

    def fitted(self, data: Measurement) -> NoiseModel:
        if self.robust is False or data.physics.kernel is None:
            return self
        b, coverage = data.b.detach(), data.coverage
        # A stack's kernel errs by more than the noise at a bright bead, which must stay robust.
        if b.ndim > 4 or (starry := coverage.has_sources) is None:
            return self
        bright = (b > per_sample(median(b), b.ndim)) & ~ordinary(b, coverage.informative)
        lit = widened(crowded(bright & coverage.mask), _HALO) & per_sample(starry, b.ndim)
        return replace(self, sources=lit)

    def fidelity(self, data: Measurement, split: bool) -> Prox:
        squares = LeastSquares(weight=1.0 if self.relative is None else self.relative**-2)
        if self.robust is False:
            return squares
        b, coverage = data.b, data.coverage
        limit = (_LIMIT_WITHOUT_BLUR * kernel_energy(data.kernel).sqrt()).clamp_min(_LEAST_LIMIT)
        delta = data.scene.noise * limit / data.kernel_uncertainty.at_lights
        if self.robust is None and not split:
            needed = coverage.clips | has_outliers(b, coverage.mask)
            if not needed.any():
                return squares
            delta = torch.where(needed, delta, _NEVER)
        delta, white = per_sample(delta, b.ndim), coverage.white - clipping_margin(data)
        delta = delta if self.sources is None else torch.where(self.sources, _NEVER, delta)
        if self.relative is None:
            return RobustLeastSquares(delta=delta, white=white)
        return UnevenRobustLeastSquares(self.relative, delta, white)

    def local_noise(self, light: Tensor, scene: Scene) -> Tensor | float:
        return 1.0 if self.relative is None else self.relative


def clipping_margin(data: Measurement) -> Tensor:
    """How far below the white level noise and JPEG can push a pixel that was clipped."""
    return 2 * per_sample(data.scene.noise.detach(), data.b.ndim)


class NoiseMap(Gaussian):
    """Gaussian noise whose level the caller gave for each pixel."""

    gaussian = False


class Exact(NoiseModel):
    """No noise: the result must reproduce the data."""

    def fidelity(self, data: Measurement, split: bool) -> Prox:
        return Equality()


class Impulses(NoiseModel):
    """Impulse noise: many pixels have arbitrary values. The data term is the ℓ1 norm."""

    def scene(self, data: Measurement) -> Scene:
        parts = windows(tuple(data.b.shape), tuple(data.kernel.shape[2:]))
        middle = parts[len(parts) // 2]
        clean = without_impulses(data.b[middle])
        return super().scene(data.with_values(clean, data.coverage.mask[middle]))

    def fidelity(self, data: Measurement, split: bool) -> Prox:
        return L1()

    def weight(self, of_least_squares: Tensor, data: Measurement) -> Tensor:
        least = _LEAST_L1_WEIGHT * (kernel_energy(data.kernel) * data.scene.channels).sqrt()
        return torch.maximum(of_least_squares / data.scene.noise, least)
