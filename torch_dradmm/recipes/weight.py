"""The automatic weight: a power law in the noise, the image's edges and the kernel.

`python -m benchmarks.fit_weight` fits its exponents.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import magnitude_squared, per_sample, ratio, region, sample_mean, total
from ..ops.blur import kernel_energy, transfer_function
from ..ops.space import Space
from ..ops.transforms import frequencies

_EXPONENTS = (0.24, 0.95, -0.47, 0.27, 0.53)
_BLOCK = 4
_SPREAD_OF_A_PHOTOGRAPH = 0.22  # the standard deviation of an ordinary one in [0, 1]


@dataclass(frozen=True, eq=False)
class Scene:
    """Statistics of a measurement, each `(N,)`."""

    scale: Tensor  # the span of its intensities: 1 for an ordinary photograph in [0, 1]
    noise: Tensor
    mean_slope: Tensor
    rms_slope: Tensor

    @staticmethod
    def of(b: Tensor, seen: Tensor | None, noise: Tensor) -> Scene:
        """Measured on block means, which hold little noise and little of the blur."""
        if seen is None:
            coarse, known = _block_means(b), None
        else:
            share = _block_means(seen.to(b.dtype)).expand(len(b), -1, *[-1] * (b.ndim - 2))
            coarse, known = ratio(_block_means(b), share), share > 0
        coarse = coarse if known is None else torch.where(known, coarse, torch.nan)
        axes = tuple(range(2, b.ndim))
        mean = coarse.nanmean(axes, keepdim=True)
        spread = (coarse - mean).square().flatten(1).nanmean(1).sqrt()
        scale = torch.maximum(spread / _SPREAD_OF_A_PHOTOGRAPH, 1e-3 * sample_mean(mean.abs()))
        scale = torch.where(scale > 0, torch.maximum(scale, noise), 1)
        noise = torch.maximum(noise, 5e-4 * scale)  # no model is more exact than this
        power = total([(coarse.roll(1, axis) - coarse).square() for axis in axes])
        power = region(power, [slice(1 if power.shape[axis] > 1 else 0, None) for axis in axes])
        power = power.flatten(1) * (2 / len(axes))
        of_noise = 4 * noise.square() * coarse[0].numel() / b[0].numel()
        total_power = power.nanmean(1).nan_to_num(0)
        clean = torch.maximum(total_power - of_noise, 0.05 * of_noise)
        mean_slope = power.sqrt().nanmean(1).nan_to_num(0) * ratio(clean, total_power).sqrt()
        rms_slope = clean.sqrt()
        return Scene(
            scale, noise, torch.maximum(mean_slope, 0.1 * rms_slope) / _BLOCK, rms_slope / _BLOCK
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

    def tv_weight(self, kernel: Tensor, channels: int) -> Tensor:
        """The weight of TV, coupled over the channels, against ½‖kernel ∗ x − b‖²."""
        exponent = total(
            [e * column for e, column in zip(_EXPONENTS, self.features(kernel).T, strict=True)]
        )
        return self.noise * exponent.exp() * channels**0.4 * (2 / (kernel.ndim - 2))


def _block_means(x: Tensor) -> Tensor:
    for axis in range(2, x.ndim):
        size = _BLOCK if x.shape[axis] >= 4 * _BLOCK else 1
        x = (
            x.narrow(axis, 0, x.shape[axis] // size * size)
            .unflatten(axis, (-1, size))
            .mean(axis + 1)
        )
    return x
