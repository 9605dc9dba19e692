"""The last, precise fit of a kernel: non-negative least squares against a restored picture."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import choose_rows, magnitude_squared, per_sample, sample_mean, widened
from ..._tone import ToneCurve
from ...models.estimator.fits import around_origin, gradient, roughness, transfer
from ...models.frame import FEW_PIXELS
from ...ops.transforms import fast_size
from ...solver.subproblems.iterative import conjugate_gradients
from ..statistics import quantiles
from . import shapes
from .photographs import Photographs, Sample

# The noise that each round assumes, as a share of the contrast. More moves a kernel further.
_AT_HALF_SIZE, _AT_FULL_SIZE = (0.05, 0.04, 0.03, 0.02, 0.015, 0.01), (0.02, 0.013, 0.009, 0.007)
# With the learned prior: (noises, the factor on the ridge). It loses less than TV, but beside
# clipped lights it errs, and there the kernel must not follow it far.
_BOLD, _CAREFUL = ((0.035, 0.025, 0.016, 0.01), 0.1), ((0.014, 0.01), 1.0)
_PIXELS, _LEAST_TO_HALVE = 352**2, 128
_SURE = 0.06  # the share of the pixels that count as edges
_FAINT, _FAINT_AT_HALF_SIZE = 1e-3, 2.5e-3  # entries of a kernel
# The fit cannot use clipped lights, and where only those show the blur it shrinks a kernel by more.
COLLAPSE = 1.6
_ISLAND = 24  # the least mass of one, in faint entries


def regrown(photographs: Photographs, tone: ToneCurve, kernel: Tensor) -> Tensor:
    """Halfway to a fit at half the size, where a faint tail stands out from the noise."""
    if min(photographs.frame) < _LEAST_TO_HALVE:
        return kernel
    side = kernel.shape[-1]
    half = shapes.resampled(kernel, 0.5, (side // 2 + 6) | 1)
    sample = Sample(photographs, tone, half.shape[-1], _PIXELS, level=1)
    for noise in _AT_HALF_SIZE:
        half = cleaned(_fitted(sample, half, noise), _FAINT_AT_HALF_SIZE)
    return (shapes.resampled(half, 2, side + 8) + shapes.framed(kernel, side // 2 + 4)) / 2


def polished(
    photographs: Photographs,
    tone: ToneCurve,
    kernel: Tensor,
    noises: Sequence[float] = _AT_FULL_SIZE,
) -> Tensor:
    sample = Sample(photographs, tone, kernel.shape[-1], _PIXELS)
    for noise in noises:
        kernel = cleaned(_fitted(sample, kernel, noise), _FAINT)
    return kernel


def thinned(photographs: Photographs, tone: ToneCurve, kernel: Tensor) -> Tensor:
    """Against the learned prior's guesses, which cost far more than TV's."""
    sample = Sample(photographs, tone, kernel.shape[-1], _PIXELS)
    lit, result = sample_mean((sample.clipped & sample.mask).float()) > FEW_PIXELS, kernel
    for rows, (noises, damping) in ((~lit, _BOLD), (lit, _CAREFUL)):
        own = kernel
        for noise in noises if rows.any() else ():
            own = cleaned(_fitted(sample, own, noise, True, damping), _FAINT)
        result = choose_rows(rows, own, result)
    return result


def _fitted(
    sample: Sample, kernel: Tensor, noise: float, learned: bool = False, damping: float = 1.0
) -> Tensor:
    """The kernel whose misfit on a guess is uncorrelated with its strongest edges.

    The guess is too smooth wherever it is unsure, and a fit to all of it would thin the kernel to
    match. What it has lost is added as a ridge. The autocorrelation of the edges ignores the frame,
    so it only sets the step from the old kernel.
    """
    guess = sample.restored(kernel, noise, learned)
    side, spread = kernel.shape[-1], transfer(kernel, sample.grid)
    gain = sample.tone.noise_gain(sample.values)
    weights = ~widened(~sample.mask | sample.clipped, 1) / gain.square()
    error = gradient(sample.light - sample.filtered(guess, spread)) * weights.repeat(1, 2, 1, 1)
    gain = sample.filtered(gain, spread.conj()).repeat(1, 2, 1, 1)
    edges = _sure_edges(sample, gradient(guess) / gain, spread)

    pull = (rfft2(edges * gain).conj() * rfft2(error)).sum(1, keepdim=True)
    lags = irfft2(magnitude_squared(rfft2(edges)).sum(1, keepdim=True), sample.grid)
    energy, small = lags[..., :1, :1].clamp_min(1e-12), (fast_size(2 * side - 1),) * 2
    of_fit = transfer(around_origin(lags, 2 * side - 1) / energy, small).real
    rough, passed = roughness(small, guess), magnitude_squared(transfer(kernel, small))
    lost = per_sample(noise * sample.scale, 4).square() * rough * guess[0].numel() / energy
    ridge = 1e-3 + damping * (2 * noise**1.2 * rough + 0.2 * lost / (lost + passed + 1e-12))

    def times(factor: Tensor, free: Tensor | float, k: Tensor) -> Tensor:
        return irfft2(rfft2(k, small) * factor, small)[..., :side, :side] * free

    right = around_origin(irfft2(pull, sample.grid), side) / energy + times(of_fit, 1, kernel)
    k, free = kernel, torch.ones_like(kernel)
    for _ in range(3):  # the entries that come out negative are then held at zero
        system = partial(times, of_fit + ridge, free)
        k = k + conjugate_gradients(system, lambda v: v, right * free - system(k), 8)
        k, free = k.relu(), (k > 0).to(k.dtype)
    return shapes.normalised(k + 1e-9 * kernel)


def _sure_edges(sample: Sample, slopes: Tensor, spread: Tensor) -> Tensor:
    # A clipped light's true brightness is a guess.
    clear = sample.filtered(sample.clipped.to(slopes.dtype), spread.conj()) < 0.02
    power = slopes.square().unflatten(1, (2, -1)).sum(1) * (clear & ~widened(~sample.mask, 2))
    (least,) = quantiles(power, [1 - _SURE])
    return slopes * (power > per_sample(least, 4)).repeat(1, 2, 1, 1)


def cleaned(kernel: Tensor, faintest: float = _FAINT) -> Tensor:
    """Without the entries whose neighbourhood is faint, and without small islands.

    The threshold is absolute, since a trace's tail is as dense whatever its peak.
    """
    faint = (0.05 * kernel.amax((2, 3), keepdim=True)).clamp(max=faintest)
    kernel = kernel * (F.avg_pool2d(kernel, 3, 1, 1) > faint)
    around = F.avg_pool2d(kernel, 7, 1, 3, divisor_override=1)
    least = (_ISLAND * faint).minimum(around.amax((2, 3), keepdim=True))
    return shapes.normalised(kernel * (around >= least))
