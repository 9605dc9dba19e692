"""Precise fits of a kernel against a restored picture, as the trained polish takes them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import choose_rows, magnitude_squared, per_sample, sample_mean, sample_sum, widened
from ..._tone import ToneCurve
from ...models.estimator.fits import (
    around_origin,
    correlation,
    gradient,
    roughness,
    thin_lights,
    transfer,
)
from ...models.estimator.polisher import Fits
from ...models.frame import FEW_PIXELS
from ...ops.transforms import fast_size
from ...solver.subproblems.iterative import conjugate_gradients
from ..statistics import quantiles
from . import shapes
from .photographs import Photographs, Sample
from .spectrum import Spectrum

_PIXELS = 352**2
_SURE = 0.06  # the share of the pixels that count as edges
_SEEN = 0.012  # an entry's surroundings, over a typical entry
_REFIT_NOISES, _REFIT_PIXELS = (0.028, 0.017, 0.01), 288**2


@dataclass(frozen=True, eq=False)
class Fitting:
    """Photographs at one scale, and the kernels at which their polish begins."""

    sample: Sample
    spectrum: Spectrum
    start: Tensor

    @staticmethod
    def of(photographs: Photographs, tone: ToneCurve, start: Tensor, level: int) -> Fitting:
        sample = Sample(photographs, tone, start.shape[-1], _PIXELS, level)
        return Fitting(sample, Spectrum(tone.to_light(sample.view.values), sample.view), start)

    def fits(self, kernel: Tensor, noise: float) -> Fits:
        """`noise` is what the guess assumes, as a share of the contrast. More moves a kernel
        further."""
        sample, side = self.sample, kernel.shape[-1]
        misfit = Misfit.of(sample, kernel, noise)
        sure, rest = misfit.equations(misfit.edges), misfit.equations(misfit.slopes - misfit.edges)
        fit, variance = sure.nonnegative(kernel, misfit.ridge(sure)), misfit.variance
        spectral, spectral_score, spectral_facts = self.spectrum.steps(kernel)
        score = sure.pull * (sure.energy / per_sample(variance, 4)).sqrt()
        trails, lamps = self._trails(transfer(kernel, sample.grid), side)
        facts = [
            torch.full_like(variance, noise / 0.02).log(),
            torch.full_like(variance, sample.view.reduced),
            (sample_mean(sample.view.clipped) + 1e-4).log() / 3 + 2,
            (sure.energy.flatten() / variance + 1).log() / 2 - 6,
            variance.log() / 2 + 5,
            (sure.energy / rest.energy).flatten().log().clamp(max=8) / 2 - 1,
            lamps,
            *spectral_facts,
        ]
        return Fits(
            torch.cat([fit, kernel, self.start], 1),
            torch.cat([sure.step(), rest.step() / 4, spectral], 1),
            torch.cat([score / 3, spectral_score, 4 * trails], 1),
            torch.stack(facts, 1),
        )

    def _trails(self, spread: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """The picture around its thin lights, from 0 to 1, and how far those stand out."""
        thin, marks = thin_lights(self.sample.light, spread, side)
        marks = marks * self.sample.mask
        trails = correlation(marks.square(), thin, side)
        trails = trails / (trails.amax((2, 3), keepdim=True) + 1e-12)
        trails = trails - trails.mean((2, 3), keepdim=True)
        return trails, (marks.amax((1, 2, 3)) + 0.01).log() / 2


@dataclass(frozen=True, eq=False)
class Misfit:
    """That of a sharp guess for a kernel, in the gradients."""

    kernel: Tensor
    noise: float
    scale: Tensor  # (N,): the contrast
    slopes: Tensor  # the guess's, in units of their noise
    edges: Tensor  # the strongest of them
    gain: Tensor  # that noise, over the file's
    pulled: Tensor  # the spectrum of the weighted residual
    variance: Tensor  # (N,), of the residual

    @staticmethod
    def of(sample: Sample, kernel: Tensor, noise: float, learned: bool = False) -> Misfit:
        guess, spread = sample.restored(kernel, noise, learned), transfer(kernel, sample.grid)
        gain = sample.tone.noise_gain(sample.values)
        counted = ~widened(~sample.mask | sample.clipped, 1)
        gain, counted = (x.repeat(1, 2, 1, 1) for x in (gain, counted))
        error = gradient(sample.light - sample.filtered(guess, spread)) * counted / gain
        variance = sample_sum(error.square()) / sample_sum(counted).clamp_min(1) + 1e-10
        pulled, gain = rfft2(error / gain), sample.filtered(gain, spread.conj())
        slopes = _away_from_gaps(sample, gradient(guess) / gain, spread)
        edges = _strongest(slopes)
        return Misfit(kernel, noise, sample.scale, slopes, edges, gain, pulled, variance)

    def equations(self, edges: Tensor) -> Equations:
        grid, side = edges.shape[2:], self.kernel.shape[-1]
        pull = irfft2((rfft2(edges * self.gain).conj() * self.pulled).sum(1, keepdim=True), grid)
        lags = irfft2(magnitude_squared(rfft2(edges)).sum(1, keepdim=True), grid)
        energy, small = lags[..., :1, :1].clamp_min(1e-12), (fast_size(2 * side - 1),) * 2
        power = transfer(around_origin(lags, 2 * side - 1) / energy, small).real
        return Equations(around_origin(pull, side) / energy, power, energy)

    def ridge(self, equations: Equations, damping: float = 1.0) -> Tensor:
        """The guess is too smooth wherever it is unsure, and a fit would thin the kernel to match.
        This stands for what it has lost."""
        rough, pixels = roughness(equations.grid, self.kernel), self.slopes[0].numel() / 2
        lost = per_sample(self.noise * self.scale, 4).square() * rough * pixels / equations.energy
        passed = magnitude_squared(transfer(self.kernel, equations.grid))
        return 1e-3 + damping * (2 * self.noise**1.2 * rough + 0.2 * lost / (lost + passed + 1e-12))


@dataclass(frozen=True, eq=False)
class Equations:
    """For the change of a kernel that leaves its misfit uncorrelated with some edges of the guess.

    The autocorrelation of the edges ignores the frame, so it only sets the length of the step.
    """

    pull: Tensor  # (N, 1, side, side): that correlation, over the `energy`
    power: Tensor  # the spectrum of the edges on `grid`, likewise
    energy: Tensor

    @property
    def grid(self) -> tuple[int, int]:
        return (self.power.shape[-2],) * 2

    def _times(self, factor: Tensor, free: Tensor | float, k: Tensor) -> Tensor:
        side = k.shape[-1]
        return irfft2(rfft2(k, self.grid) * factor, self.grid)[..., :side, :side] * free

    def step(self) -> Tensor:
        damping = 0.3 + 0.3 * roughness(self.grid, self.pull)
        return self._times(1 / (self.power.abs() + damping), 1, self.pull)

    def nonnegative(
        self, kernel: Tensor, ridge: Tensor | float, allowed: Tensor | float = 1
    ) -> Tensor:
        right = self.pull + self._times(self.power, 1, kernel)
        k, free = kernel * allowed, torch.ones_like(kernel) * allowed
        for _ in range(2):  # the entries that come out negative are then held at zero
            system = partial(self._times, self.power + ridge, free)
            k = k + conjugate_gradients(system, lambda v: v, right * free - system(k), 8)
            k, free = k.relu(), (k > 0).to(k.dtype)
        return k


def refitted(photographs: Photographs, tone: ToneCurve, kernel: Tensor) -> Tensor:
    """A caller's kernel, whose errors are mostly of single entries. Least squares against the
    learned prior's guesses mends those best."""
    unit = kernel.square().sum((2, 3), keepdim=True)
    allowed = F.avg_pool2d(kernel, 3, 1, 1) > _SEEN * unit
    sample = Sample(photographs, tone, kernel.shape[-1], _REFIT_PIXELS)
    kernel = thin = shapes.thinned(kernel)
    # Beside clipped lights that prior errs.
    if (lit := sample_mean((sample.clipped & sample.mask).float()) > FEW_PIXELS).all():
        return kernel
    for noise in _REFIT_NOISES:
        misfit = Misfit.of(sample, thin, noise, learned=True)
        sure = misfit.equations(misfit.edges)
        thin = shapes.normalised(
            sure.nonnegative(thin, misfit.ridge(sure, 0.1), allowed) + 1e-9 * thin
        )
    return choose_rows(lit, kernel, thin)


def _away_from_gaps(sample: Sample, slopes: Tensor, spread: Tensor) -> Tensor:
    # A clipped light's true brightness is a guess.
    clear = sample.filtered(sample.clipped.to(slopes.dtype), spread.conj()) < 0.02
    return slopes * (clear & ~widened(~sample.mask, 2)).repeat(1, 2, 1, 1)


def _strongest(slopes: Tensor) -> Tensor:
    power = slopes.square().unflatten(1, (2, -1)).sum(1)
    (least,) = quantiles(power, [1 - _SURE])
    return slopes * (power > per_sample(least, 4)).repeat(1, 2, 1, 1)
