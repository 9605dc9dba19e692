"""Outliers: pixels that are hot, dead or hit by a cosmic ray."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import per_sample, total, widened
from .statistics import median

_STRIP = 2**22  # values
_TOWERS = 13  # times the median height over the neighbours: nearly 9 σ, which noise never reaches
_ALONE = 0.6  # of the ratio to its neighbours' heights that a single pixel has
_IMPULSE = 6  # times the median distance from the local median: 4 σ


def _neighbours(x: Tensor) -> list[Tensor]:
    """The two next pixels along each axis, mirrored at the borders."""
    found = []
    for axis in range(2, x.ndim):
        last = x.shape[axis] - 1
        if last:
            found.append(torch.cat([x.narrow(axis, 1, 1), x.narrow(axis, 0, last)], axis))
            found.append(torch.cat([x.narrow(axis, 1, last), x.narrow(axis, -2, 1)], axis))
    return found or [x]


@torch.no_grad()
def outliers(b: Tensor) -> Tensor:
    """The mask of pixels that stand out alone. Light through a lens also raises the neighbours."""
    around = _neighbours(b)
    height = (b - total(around) / len(around)).abs()
    nearby = torch.stack(_neighbours(height)).amax(0)
    usual = per_sample(median(height, height > 0), b.ndim)
    return (height > _TOWERS * usual) & (height > _ALONE * len(around) * nearby)


def patched(b: Tensor, bad: Tensor) -> Tensor:
    """`b` with the mean of their good neighbours at the `bad` pixels."""
    good = (~bad).to(b.dtype)
    sums, counts = total(_neighbours(b * good)), total(_neighbours(good))
    return torch.where(bad, sums / counts.clamp_min(1), b)


def without_impulses(b: Tensor) -> Tensor:
    """Replace the pixels that stand far from the median of their neighbours, however many."""
    smooth = b
    for _ in range(2):
        for axis in range(2, b.ndim):  # a separable median of five
            place = torch.arange(-2, b.shape[axis] + 2, device=b.device)
            last = b.shape[axis] - 1
            mirrored = (last - (last - place.abs()).abs()).clamp(0, last)
            smooth = smooth.index_select(axis, mirrored).unfold(axis, 5, 1).sort().values[..., 2]
    distance = (b - smooth).abs()
    return torch.where(distance > per_sample(_IMPULSE * median(distance), b.ndim), smooth, b)


def without_specks(b: Tensor) -> Tensor:
    """Limit each pixel of `(N, C, H, W)` to values that two of its neighbours reach.

    Unlike a median, that keeps thin lines.
    """
    height, width = b.shape[2:]
    for sign in (1, -1, 1, -1):  # the second pair takes what the first has left of clusters
        padded = F.pad(sign * b, [1] * 4, "replicate")
        highest = second = torch.full_like(b, -torch.inf)
        for top, left in set(itertools.product(range(3), repeat=2)) - {(1, 1)}:
            neighbour = padded[..., top : top + height, left : left + width]
            second = second.maximum(highest.minimum(neighbour))
            highest = highest.maximum(neighbour)
        b = sign * second.minimum(sign * b)
    return b


@torch.no_grad()
def has_outliers(b: Tensor, mask: Tensor) -> Tensor:
    """Whether each sample has outliers, away from the pixels that `mask` hides."""
    rows = max(_STRIP // b[0, :, 0].numel(), 8)  # at a time, which bounds the memory
    strips = zip(b.split(rows, 2), mask.split(rows, 2), strict=True)
    found = [(outliers(x) & ~widened(~known, 2)).flatten(1).any(1) for x, known in strips]
    return torch.stack(found).any(0)


def crowded(marks: Tensor) -> Tensor:
    """Keep only the marks that most of their neighbours share. Those of outliers are isolated."""
    around = _neighbours(marks.to(torch.uint8))
    return marks & (2 * total(around) > len(around))
