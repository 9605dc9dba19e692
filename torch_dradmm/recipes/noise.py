"""Estimates of the noise in a measurement `(N, C, *spatial)`, one for each sample."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from .._tensors import magnitude_squared, per_sample, region, total
from ..ops.blur import transfer_function
from ..ops.space import Space
from ..ops.transforms import along, fourier, frequencies, inverse_fourier

_MEDIAN_OF_ABS_NORMAL = 0.67449
_QUIET_SHARE = 0.12
_WINDOW_PIXELS = 2**18


def windows(shape: tuple[int, ...], least: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Indices of a few windows spread over the image, so that estimates stay cheap."""
    side, parts = round(_WINDOW_PIXELS ** (1 / len(least))), []
    for size, reach in zip(shape[2:], least, strict=True):
        width = max(side, 4 * reach)
        count = min(size // width, 3)
        starts = [(size - width) * (2 * i + 1) // (2 * count) for i in range(count)]
        parts.append(
            [slice(start, start + width) for start in starts] if count > 1 else [slice(None)]
        )
    return [(slice(None), slice(None), *index) for index in itertools.product(*parts)]


def spectral_noise(b: Tensor, kernel: Tensor) -> Tensor:
    """The noise at the frequencies where the blur, and the decay of natural spectra, leave least.

    They are brought back to pixels, where a median ignores the edges that remain.
    """
    ndim, parts = b.ndim - 2, windows(tuple(b.shape), tuple(kernel.shape[2:]))
    space = Space.of(b[parts[0]])
    radius = total([torch.sin(frequencies(space, axis) / 2).square() for axis in range(-ndim, 0)])
    signal = magnitude_squared(transfer_function(kernel, ndim, space))
    # The taper below smears each frequency over its neighbours.
    for axis in range(-ndim, -1):
        signal = signal + signal.roll(1, axis) + signal.roll(-1, axis)
    signal = (signal + 1e-6) / (radius + 1e-6) ** 1.5
    rank = math.ceil(_QUIET_SHARE * radius.numel())
    limit = signal.flatten(2).kthvalue(rank, 2).values
    quiet = signal <= limit[(...,) + (None,) * ndim]
    gain = inverse_fourier(quiet.to(space.complex), ndim, space).square().flatten(2).sum(2).sqrt()
    taper, inner = torch.ones_like(b[(0,) * b.ndim]), []
    for axis in range(-ndim, 0):
        size = space.shape[axis]
        edge = size // 8
        place = torch.arange(size, dtype=b.dtype, device=b.device) + 0.5
        ramp = (torch.minimum(place, size - place) / max(edge, 0.5)).clamp(max=1)
        taper = taper * along(torch.sin(ramp * math.pi / 2).square(), axis)
        inner.append(slice(edge, size - edge, 2 if size > 128 else 1))
    samples = []
    for part in parts:
        x = b[part] - b[part].mean(tuple(range(2, b.ndim)), keepdim=True)
        rest = inverse_fourier(fourier(x * taper, ndim) * quiet, ndim, space)
        samples.append(region(rest, inner).flatten(2).abs() / gain[..., None])
    return torch.cat(samples, 2).flatten(1).median(1).values / _MEDIAN_OF_ABS_NORMAL


def difference_noise(b: Tensor, seen: Tensor | None, axes: tuple[int, ...], order: int) -> Tensor:
    """The noise in differences of `order` along each of `axes`, where all their pixels are seen."""
    x = b if seen is None else torch.where(seen, b, torch.nan)
    gain = 1.0
    for axis in axes:
        if x.shape[axis] > order:
            x, gain = x.diff(order, axis), gain * math.comb(2 * order, order) ** 0.5
    if gain == 1:
        return b.new_zeros(len(b))
    return x.flatten(1).abs().nanmedian(1).values.nan_to_num(0) / (gain * _MEDIAN_OF_ABS_NORMAL)


def without_outliers(b: Tensor) -> Tensor:
    """Replace the pixels that stand far from the median of their neighbours by that median."""
    median = b
    for _ in range(2):
        for axis in range(2, b.ndim):  # a separable median of five
            place = torch.arange(-2, b.shape[axis] + 2, device=b.device)
            last = b.shape[axis] - 1
            mirrored = (last - (last - place.abs()).abs()).clamp(0, last)
            median = median.index_select(axis, mirrored).unfold(axis, 5, 1).median(-1).values
    distance = (b - median).abs()
    limit = 6 * distance.flatten(1).median(1).values
    return torch.where(distance > per_sample(limit, b.ndim), median, b)
