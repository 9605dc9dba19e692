"""The last fit of a kernel: towards the one under which the photograph is likeliest.

A fit against one restoration favours the kernel that made it. So the scene is integrated out, as in
Levin et al.'s "Efficient Marginal Likelihood Optimization in Blind Deconvolution". Its gradients
are Gaussian, with a covariance that follows its edges. One draw from the posterior stands for what
the picture leaves open, as in Papandreou and Yuille's "Gaussian Sampling by Local Perturbations".
The kernel moves by Fisher's scoring, since with little noise EM's steps are tiny.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import dot, magnitude_squared, per_sample, ratio, sample_mean, sample_sum, total
from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.fits import around_origin, roughness, transfer
from ...ops.transforms import fast_size
from ...solver.subproblems.krylov import Operator, conjugate_gradients
from ..statistics import median, quantiles
from .equations import Equations
from .photographs import Photographs, Sample

_PIXELS, _STEPS, _INNER_ITERATIONS = 352**2, 6, 6
_NOISE = 3.0  # times the median residual: a camera's noise is not white, nor its blur uniform
_LEAST_NOISE, _WILD = 0.0015, 4.0  # as a share of white; outliers begin at so many times the noise
_UNSEEN = 0.1  # a point does not count if this share of its light falls on unknown pixels
_ROUND = 0.05  # the share of an edge's variance that every direction has
_FLAT, _FLAT_AT_FIRST = 0.001, 0.004  # the least slope; TV's own are too small
_COARSE = 0.1  # the `roughness` below which a scene's layout would pass for a haze in the kernel
_PACE, _DAMPING = 0.4, (0.03, 0.04)  # of a step; the second grows with the frequency
_DOUBT = 4.0  # standard errors that an entry must show where the kernel has none
_FAINT, _GROWTH = 0.05, 2  # of a typical entry; pixels by which a step may extend the kernel


def likeliest(photographs: Photographs, tone: ToneCurve, kernel: Tensor) -> Tensor:
    """Raise the likelihood of a `kernel` that already has the right shape."""
    sample = Sample.of(photographs, tone, kernel.shape[-1], _PIXELS)
    with torch.autocast(kernel.device.type, enabled=False):
        guess = sample.restored(kernel, 0.01)
        data = _Data.of(sample, kernel, guess)
        scenes = torch.stack([guess, torch.zeros_like(guess)])  # the posterior's mean, and a draw
        scenes = data.posterior(kernel, data.prior(scenes, _FLAT_AT_FIRST), scenes)
        pace, last = torch.full_like(data.noise, _PACE), torch.zeros_like(kernel)
        for _ in range(_STEPS):
            prior = data.prior(scenes, _FLAT)
            scenes = data.posterior(kernel, prior, scenes)
            step = _stepped(kernel, data.equations(kernel, prior, scenes), pace) - kernel
            # A step that undoes the last shows by how much that went too far.
            excess = per_sample(1 + ratio(-dot(step, last), dot(last, last)).relu(), 4)
            pace, last = pace / excess, step / excess
            kernel = kernel + last
    return kernel


def _slopes(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.roll(-1, -1) - x, x.roll(-1, -2) - x


def _divergence(across: Tensor, down: Tensor) -> Tensor:
    """The adjoint of `_slopes`."""
    return across.roll(1, -1).sub_(across).add_(down.roll(1, -2)).sub_(down)


def _smoothed(x: Tensor) -> Tensor:
    for axis in (-1, -2):
        x = x.roll(1, axis).add_(x.roll(-1, axis)).add_(x, alpha=2)
    return x / 16


@dataclass(frozen=True, eq=False)
class _Prior:
    """The precision of the gradient at each pixel, a symmetric 2×2 matrix."""

    across: Tensor
    down: Tensor
    mixed: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        across, down = _slopes(x)
        return _divergence(
            (self.across * across).addcmul_(self.mixed, down),
            (self.down * down).addcmul_(self.mixed, across),
        )

    def perturbation(self, first: Tensor, second: Tensor) -> Tensor:
        """Turn two planes of white noise into one whose covariance is this operator."""
        across = self.across.sqrt()
        mixed = self.mixed / across
        down = (self.down - mixed.square()).relu().sqrt()
        return _divergence(across * first, mixed * first + down * second)

    @property
    def variance(self) -> Tensor:
        return 2 / (self.across + self.down)


@dataclass(frozen=True, eq=False)
class _Data:
    sample: Sample
    gain: Tensor  # the noise of the light, over that of the values
    noise: Tensor  # (N, 1, 1, 1), of the values
    weights: Tensor  # the precision of each pixel's light
    random: Tensor  # (3, regions, H, W): the same signs for every step and sample

    @staticmethod
    def of(sample: Sample, kernel: Tensor, guess: Tensor) -> _Data:
        gain, otf = sample.tone.noise_gain(sample.values), transfer(kernel, sample.grid)
        seen = sample.mask & ~sample.clipped
        error = (sample.light - sample.filtered(guess, otf)) / gain
        noise = per_sample(_NOISE * median(error.abs(), seen).clamp_min(_LEAST_NOISE), 4)
        weights = seen / (gain * noise).square() / (1 + (error / (_WILD * noise)).square().square())
        generator = torch.Generator().manual_seed(0)
        random = torch.randn(3, *guess.shape[1:], generator=generator, device="cpu").sign()
        return _Data(sample, gain, noise, weights, random.to(guess))

    def prior(self, scenes: Tensor, flat: float) -> _Prior:
        """The prior whose local covariance is that of the posterior's gradients."""
        a, d = _slopes(scenes)
        across, down, mixed = _smoothed(
            torch.stack([(x * y).sum(0) for x, y in ((a, a), (d, d), (a, d))])
        )
        least = (flat * per_sample(self.sample.scale, 4) * self.gain).square()
        least = least + _ROUND / 2 * (across + down)
        across, down = across + least, down + least
        scale = 0.5 / (across * down - mixed.square())  # a pixel's two slopes share one freedom
        return _Prior(down * scale, across * scale, -mixed * scale)

    def posterior(self, kernel: Tensor, prior: _Prior, last: Tensor) -> Tensor:
        """The posterior's mean and one random deviation from it, starting from the `last` pair."""
        filtered, weights = self.sample.filtered, self.weights
        otf = transfer(kernel, self.sample.grid)
        back = otf.conj().resolve_conj()
        of_data = per_sample(median(weights, weights > 0), 4) * magnitude_squared(otf)
        of_prior = roughness(self.sample.grid, kernel) / per_sample(median(prior.variance), 4)
        inverse = (1 / (of_data + of_prior + 1e-6)).to(otf.dtype)

        def system(x: Tensor) -> Tensor:
            return filtered(filtered(x, otf).mul_(weights), back).add_(prior(x))

        def on_rows(operator: Operator) -> Operator:
            return lambda rows: operator(rows.view_as(last)).flatten(0, 1)

        right = torch.stack([weights * self.sample.light, weights.sqrt() * self.random[0]])
        right = filtered(right, back).sub_(system(last))
        right[1] += prior.perturbation(*self.random[1:])
        operators = on_rows(system), on_rows(lambda x: filtered(x, inverse))
        change = conjugate_gradients(*operators, right.flatten(0, 1), _INNER_ITERATIONS)
        return last + change.view_as(last)

    def equations(self, kernel: Tensor, prior: _Prior, scenes: Tensor) -> Equations:
        """The slope of the log-likelihood and its expected curvature, over the latter's mean."""
        sample, side, mean = self.sample, kernel.shape[-1], scenes[0]
        small, otf = (fast_size(2 * side - 1),) * 2, transfer(kernel, sample.grid)
        # Beyond the frame and in a clipped light the scene is a guess, which must not count.
        unseen = sample.filtered((self.weights == 0).to(mean.dtype), otf.conj())
        shown = (1 - unseen / _UNSEEN).clamp(0, 1)
        errors = -sample.filtered(scenes, otf)
        errors[0] += sample.light
        bends = _divergence(*(shown * slope for slope in _slopes(scenes)))
        score = (rfft2(bends).conj() * rfft2(self.weights * errors)).sum((0, 2))
        score = score[:, None] / (roughness(sample.grid, kernel) + _COARSE)
        score, rough = around_origin(irfft2(score, sample.grid), side), roughness(small, kernel)
        information = (
            self._information(kernel, prior, mean, shown, small) * rough / (rough + _COARSE)
        )
        # The scene's contrast is unknown, so the kernel's own multiples say nothing.
        own = around_origin(irfft2(information * transfer(kernel, small), small), side)
        score = score - own * per_sample(dot(score, kernel) / (dot(own, kernel) + 1e-12), 4)
        energy = per_sample(sample_mean(information), 4) + 1e-12
        damping = _DAMPING[0] + _DAMPING[1] * rough
        return Equations(score / energy, information / energy + damping, energy)

    def _information(
        self, kernel: Tensor, prior: _Prior, mean: Tensor, shown: Tensor, small: tuple[int, int]
    ) -> Tensor:
        """At each frequency: the scene's power, times the mean precision of the picture."""
        sample, side, seen = self.sample, kernel.shape[-1], self.weights > 0
        power = total(magnitude_squared(rfft2(x * shown / self.gain)) for x in _slopes(mean))
        lags = around_origin(irfft2(power.sum(1, keepdim=True), sample.grid), 2 * side - 1)
        window = 1 - batches.offsets(2 * side - 1, kernel).abs() / side
        power = transfer(lags * window[:, None] * window, small).real.relu()
        passed = magnitude_squared(transfer(kernel, small))
        of_noise = self.noise.square() * roughness(small, kernel)
        levels = quantiles(prior.variance / self.gain.square(), [0.1, 0.3, 0.5, 0.7, 0.9], seen)
        variances = torch.addcmul(of_noise + 1e-20, torch.stack(levels, 1)[..., None, None], passed)
        return power * variances.reciprocal().mean(1, keepdim=True)


def _stepped(kernel: Tensor, equations: Equations, pace: Tensor) -> Tensor:
    """Noise would raise a haze, so an entry needs more evidence the fainter its surroundings."""
    faint = _FAINT * per_sample(sample_sum(kernel.square()), 4)
    near = F.avg_pool2d(kernel, 3, 1, 1)
    allowed = F.max_pool2d(near, 2 * _GROWTH + 1, 1, _GROWTH) > faint / 5
    doubt = _DOUBT * equations.energy.rsqrt() * faint / (near + faint)
    doubted = replace(equations, pull=pace * (equations.pull - doubt))
    return batches.normalised(doubted.nonnegative(kernel, 0, allowed) + 1e-9 * kernel)
