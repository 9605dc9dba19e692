"""The scene's statistics, and the automatic weight: a power law in them and the kernel.

`python -m benchmarks.fit_weight` fits its exponents.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import may_hold
from .._tensors import magnitude_squared, per_sample, ratio, region, root, sample_mean, total
from ..ops.blur import kernel_energy, transfer_function
from ..ops.space import Space
from ..ops.transforms import fourier, frequencies
from .statistics import mean, ordinary

_EXPONENTS = (0.24, 0.95, -0.47, 0.27, 0.53)
_BLOCK = 4
_NO_CHANCE = 20  # times the noise's power, which it reaches at one frequency in 500 million
_SHRINKAGE = 0.15  # about the share of a fine pattern that TV may take
_MODEL_ERROR = 5e-4  # of the scale
_DEVIATION_OF_A_PHOTOGRAPH = 0.22  # the standard deviation of an ordinary one in [0, 1]


@dataclass(frozen=True, eq=False)
class Scene:
    """Statistics of the informative part of a measurement, each `(N,)`."""

    scale: Tensor  # the span of its intensities: 1 for an ordinary photograph in [0, 1]
    brightness: Tensor
    channels: Tensor  # how many are not empty
    noise: Tensor  # never zero
    mean_slope: Tensor
    rms_slope: Tensor

    @staticmethod
    def of(b: Tensor, informative: Tensor, noise: Tensor, trusted: bool) -> Scene:
        """Measure the statistics on block means, which hold little noise and little blur.

        An estimated `noise` is raised to the least error of any model. A `trusted` one is kept.
        """
        planes = list(zip(b.split(1, 1), informative.split(1, 1), strict=True))  # saves memory
        share = torch.cat([_block_means(used.to(b.dtype)) for _, used in planes], 1)
        sums = torch.cat([_block_means(torch.where(used, x, 0)) for x, used in planes], 1)
        coarse = ratio(sums, share)
        known = ordinary(coarse, share > 0)
        levels = mean(coarse.flatten(0, 1), known.flatten(0, 1)).view(b.shape[:2])
        used = known.flatten(2).any(2)
        deviations = coarse - levels[(...,) + (None,) * (b.ndim - 2)]
        deviation = root(mean(deviations.square(), known))
        scale = torch.maximum(
            deviation / _DEVIATION_OF_A_PHOTOGRAPH, 1e-3 * mean(levels.abs(), used)
        )
        scale = torch.where(scale > 0, torch.maximum(scale, noise), 1)
        least = _MODEL_ERROR * scale
        noise = torch.where(noise > 0, noise, least) if trusted else torch.maximum(noise, least)
        slopes = _slopes(coarse, known, 4 * noise.square() * coarse[0].numel() / b[0].numel())
        return Scene(
            scale, mean(levels, used), used.sum(1).clamp_min(1).to(b.dtype), noise, *slopes
        )

    def features(self, kernel: Tensor) -> Tensor:
        """`(N, 5)`: the logarithms in which the weight's logarithm is linear."""
        ndim = kernel.ndim - 2
        grid = Space.of(kernel).like(
            (*kernel.shape[:2], *[max(2 * n, 32) for n in kernel.shape[2:]])
        )
        passed = magnitude_squared(transfer_function(kernel, ndim, grid))
        radius = total([frequencies(grid, axis).square() for axis in range(-ndim, 0)])
        lost = per_sample((self.noise / self.rms_slope).square(), kernel.ndim) * radius
        columns = (
            torch.ones_like(self.noise).exp(),
            (self.noise / self.mean_slope).clamp(0.01, 100),
            (self.rms_slope / self.mean_slope).clamp(1, 4),
            kernel_energy(kernel).expand_as(self.noise) ** (1 / ndim),
            sample_mean(passed / (passed + lost)) ** (2 / ndim),  # the band that survives
        )
        return torch.stack(columns, 1).log()

    def tv_weight(self, kernel: Tensor) -> Tensor:
        """The weight of TV, coupled over the channels, against ½‖kernel ∗ x − b‖²."""
        exponent = total(
            [e * column for e, column in zip(_EXPONENTS, self.features(kernel).T, strict=True)]
        )
        return self.noise * exponent.exp() * self.channels**0.4 * (2 / (kernel.ndim - 2))


@torch.no_grad()
def weight_for_patterns(b: Tensor, informative: Tensor, scene: Scene, kernel: Tensor) -> Tensor:
    """The largest TV weight that spares a fine pattern, `(N,)`; infinite if there is none.

    Block means miss such a pattern, and take the picture for flat. TV erases a wave whose amplitude
    in A*b is below the weight times the wave's frequency (Meyer's G-norm).
    """
    known = ordinary(b, informative)
    level = per_sample(mean(b, known), b.ndim)
    detail, noise = torch.where(known, b - level, 0), scene.noise.square()
    unseen = (
        mean(detail.square(), known) - noise - 2 * (_DEVIATION_OF_A_PHOTOGRAPH * scene.scale) ** 2
    )
    patterned = unseen > noise / 2
    fits = all(own <= size for own, size in zip(kernel.shape[2:], b.shape[2:], strict=True))
    if not (fits and may_hold(patterned.any())):
        return torch.full_like(noise, torch.inf)
    space, ndim = Space.of(b), b.ndim - 2
    power = magnitude_squared(fourier(detail, ndim)) / b[0, 0].numel()
    slope = total([2 - 2 * frequencies(space, axis).cos() for axis in range(-ndim, 0)])
    power = power * (power > _NO_CHANCE * per_sample(noise, b.ndim)) * (slope > (2 / _BLOCK) ** 2)
    field = ratio(power * magnitude_squared(transfer_function(kernel, ndim, space)), slope)
    patterned &= sample_mean(power) > noise / 2
    return torch.where(patterned, _SHRINKAGE * sample_mean(field).sqrt(), torch.inf)


def _slopes(coarse: Tensor, known: Tensor, of_noise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the root mean square of the gradient, less the power that the noise adds."""
    axes = range(2, coarse.ndim)
    power = total([(coarse.roll(1, axis) - coarse).square() for axis in axes]) * (2 / len(axes))
    whole = torch.stack([known, *[known.roll(1, axis) for axis in axes]]).all(0)
    inner = [slice(1 if coarse.shape[axis] > 1 else 0, None) for axis in axes]
    power, whole = region(power, inner), region(whole, inner)
    total_power = mean(power, whole)
    clean = torch.maximum(total_power - of_noise, 0.05 * of_noise)
    mean_slope, rms_slope = mean(root(power), whole) * root(ratio(clean, total_power)), clean.sqrt()
    return torch.maximum(mean_slope, 0.1 * rms_slope) / _BLOCK, rms_slope / _BLOCK


def _block_means(x: Tensor) -> Tensor:
    for axis in range(2, x.ndim):
        size = _BLOCK if x.shape[axis] >= 4 * _BLOCK else 1
        x = (
            x.narrow(axis, 0, x.shape[axis] // size * size)
            .unflatten(axis, (-1, size))
            .mean(axis + 1)
        )
    return x
