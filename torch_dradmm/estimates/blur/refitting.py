"""Improving a kernel that is nearly right, and whose errors are mostly of single entries.

Least squares against the learned prior's edges mends those best.
"""

from __future__ import annotations

from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import magnitude_squared, per_sample, widened
from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.fits import around_origin, gradient, roughness, transfer
from ...ops.transforms import fast_size
from ..statistics import quantiles
from .equations import Equations
from .photographs import Photographs, Sample

_PIXELS = 288**2
_NOISES = (0.028, 0.018, 0.011, 0.007)  # assumed in turn; more noise allows a larger step
_SURE = 0.06  # the share of the pixels that count as edges
_SEEN = 0.012  # an entry may be nonzero where its neighbours have this share of a typical one
_DOUBT = 0.14  # the expected error of an entry, as a share of a typical one


def refitted(photographs: Photographs, tone: ToneCurve, kernel: Tensor) -> Tensor:
    allowed = F.avg_pool2d(kernel, 3, 1, 1) > _SEEN * kernel.square().sum((2, 3), keepdim=True)
    sample = Sample.of(photographs, tone, kernel.shape[-1], _PIXELS)
    kernel = fit = batches.thinned(kernel)
    # Where the edges hardly stand out of the noise, the kernel stays near the one it was.
    doubt = _DOUBT * kernel.square().sum((2, 3), keepdim=True)
    inertia = (per_sample(sample.grain, 4) / doubt).square()
    for noise in _NOISES:
        guess = sample.restored(fit, noise, learned=True)
        # The kernel rests on the trails of lamps too, which these equations leave out.
        lamps = ((guess - 1).relu() * sample.mask).square().sum((1, 2, 3), keepdim=True)
        equations = _equations(sample, fit, guess).drawn_by(kernel - fit, inertia + lamps)
        ridge = _ridge(sample, fit, noise, equations)
        fit = batches.normalised(equations.nonnegative(fit, ridge, allowed) + 1e-9 * fit)
    return fit


def _equations(sample: Sample, kernel: Tensor, guess: Tensor) -> Equations:
    """The equations that make the misfit uncorrelated with the strongest edges of `guess`."""
    otf = transfer(kernel, sample.grid)
    gain = sample.tone.noise_gain(sample.values).repeat(1, 2, 1, 1)
    counted = ~widened(~sample.mask | sample.clipped, 1).repeat(1, 2, 1, 1)
    error = gradient(sample.light - sample.filtered(guess, otf)) * counted / gain.square()
    gain = sample.filtered(gain, otf.conj())
    edges = _strongest(_away_from_gaps(sample, gradient(guess) / gain, otf))
    pull, lags = (
        irfft2(product.sum(1, keepdim=True), sample.grid)
        for product in (rfft2(edges * gain).conj() * rfft2(error), magnitude_squared(rfft2(edges)))
    )
    side, energy = kernel.shape[-1], lags[..., :1, :1].clamp_min(1e-12)
    power = transfer(around_origin(lags, 2 * side - 1) / energy, (fast_size(2 * side - 1),) * 2)
    return Equations(around_origin(pull, side) / energy, power.real, energy)


def _ridge(sample: Sample, kernel: Tensor, noise: float, equations: Equations) -> Tensor:
    """The guess is too smooth wherever it is unsure, and a fit would thin the kernel to match.
    This stands for what it has lost."""
    rough, pixels = roughness(equations.grid, kernel), sample.light[0].numel()
    lost = per_sample(noise * sample.scale, 4).square() * rough * pixels / equations.energy
    passed = magnitude_squared(transfer(kernel, equations.grid))
    return 1e-3 + 0.2 * noise**1.2 * rough + 0.02 * lost / (lost + passed + 1e-12)


def _away_from_gaps(sample: Sample, slopes: Tensor, otf: Tensor) -> Tensor:
    # A clipped light's true brightness is a guess.
    clear = sample.filtered(sample.clipped.to(slopes.dtype), otf.conj()) < 0.02
    return slopes * (clear & ~widened(~sample.mask, 2)).repeat(1, 2, 1, 1)


def _strongest(slopes: Tensor) -> Tensor:
    power = slopes.square().unflatten(1, (2, -1)).sum(1)
    (least,) = quantiles(power, [1 - _SURE])
    return slopes * (power > per_sample(least, 4)).repeat(1, 2, 1, 1)
