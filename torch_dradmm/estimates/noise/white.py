"""The level of white noise, measured at the highest frequencies."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ..._checks import holds
from ..._tensors import magnitude_squared, region, total
from ...ops.blur import transfer_function
from ...ops.space import Space
from ...ops.transforms import along, fourier, frequencies, inverse_fourier
from ..outliers import outliers, patched
from ..statistics import MEDIAN_OF_ABS_NORMAL, median

_QUIET_SHARE = 0.12
_WINDOW_PIXELS = 2**18


def windows(shape: tuple[int, ...], least: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Indices of a few windows spread over the image, so that estimates stay cheap."""
    side, parts = round(_WINDOW_PIXELS ** (1 / len(least))), []
    for size, reach in zip(shape[2:], least, strict=True):
        # A stack's kernel may span all of it, but is faint that far out.
        width = max(side, 4 * reach if len(least) < 3 else min(4 * reach, 2 * side))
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
    for axis, size in enumerate(space.shape[2:], 2):  # a kernel may be deeper than a stack
        if kernel.shape[axis] > size:
            kernel = kernel.narrow(axis, kernel.shape[axis] // 2 - size // 2, size)
    radius = total([torch.sin(frequencies(space, axis) / 2).square() for axis in range(-ndim, 0)])
    signal = magnitude_squared(transfer_function(kernel, ndim, space))
    # The taper below smears each frequency over its neighbours.
    for axis in range(-ndim, -1):
        signal = signal + signal.roll(1, axis) + signal.roll(-1, axis)
    signal = (signal + 1e-6) / (radius + 1e-6) ** 1.5
    rank = math.ceil(_QUIET_SHARE * radius.numel())
    limit = signal.flatten(2).topk(rank, 2, largest=False, sorted=False).values.amax(2)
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

    def level(pieces: list[Tensor]) -> Tensor:
        samples = []
        for x in pieces:
            x = x - x.mean(tuple(range(2, b.ndim)), keepdim=True)
            rest = inverse_fourier(fourier(x * taper, ndim) * quiet, ndim, space)
            samples.append(region(rest, inner).flatten(2).abs() / gain[..., None])
        return median(torch.cat(samples, 2)) / MEDIAN_OF_ABS_NORMAL

    # The filter spreads an outlier over many pixels. It does the same to the patch that replaces a
    # false one.
    pieces = [b[part] for part in parts]
    noise, wild = level(pieces), list(map(outliers, pieces))
    if holds(torch.stack([marks.any() for marks in wild]).any()):
        return torch.minimum(noise, level(list(map(patched, pieces, wild))))
    return noise


def difference_noise(
    b: Tensor, valid: Tensor, axes: tuple[int, ...], order: int
) -> tuple[Tensor, Tensor]:
    """The noise in differences of `order` along each of `axes`, where all their pixels are `valid`.

    Also returns how many there were for each valid pixel.
    """
    x, whole, gain = b, valid, 1.0
    for axis in axes:
        if x.shape[axis] > order:
            x, gain = x.diff(order, axis), gain * math.comb(2 * order, order) ** 0.5
            for _ in range(order):
                size = whole.shape[axis] - 1
                whole = whole.narrow(axis, 0, size) & whole.narrow(axis, 1, size)
    share = whole.flatten(1).count_nonzero(1) / valid.flatten(1).count_nonzero(1).clamp_min(1)
    noise = median(x.abs(), whole) / (gain * MEDIAN_OF_ABS_NORMAL)
    return noise if gain > 1 else 0 * noise, share
