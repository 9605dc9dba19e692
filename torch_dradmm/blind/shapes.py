"""Small operations on kernels."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from .. import kernels

_LEAST_ISLAND = 0.02  # of the mass


def offsets(kernel: Tensor) -> Tensor:
    """`(2, h, w)`: each entry's place, from the middle."""
    axes = [
        torch.arange(n, dtype=kernel.dtype, device=kernel.device) - n // 2 for n in kernel.shape
    ]
    return torch.stack(torch.meshgrid(axes, indexing="ij"))


def centre(kernel: Tensor) -> Tensor:
    return (offsets(kernel) * kernel).sum((1, 2))


def spread(kernel: Tensor) -> float:
    """The σ of the round Gaussian that is as wide."""
    places = offsets(kernel) - centre(kernel)[:, None, None]
    return float((places.square() * kernel).sum() / 2) ** 0.5


def reach(kernel: Tensor, ignored: float = 0.0) -> int:
    """The half-width of the square that holds all but this share of it."""
    distance = offsets(kernel).abs().amax(0)
    radii = torch.arange(max(kernel.shape) // 2 + 1, device=kernel.device)[:, None, None]
    return int(((kernel * (distance > radii)).sum((1, 2)) > ignored).sum())


def framed(kernel: Tensor, half: int) -> Tensor:
    """Cut or padded to a square of this half-width, and scaled to sum to 1."""
    pads = [x for n in kernel.shape[::-1] for x in (half - n // 2, half - (n - 1) // 2)]
    kernel = F.pad(kernel, pads)
    return kernel / kernel.sum()


def squared(kernel: Tensor) -> Tensor:
    return framed(kernel, max(kernel.shape) // 2)


def trimmed(kernel: Tensor) -> Tensor:
    return framed(kernel, reach(kernel))


def recentred(kernel: Tensor) -> Tensor:
    """Moved by whole pixels, so that its centre of mass is near the middle."""
    shift = [-round(x) for x in centre(kernel).tolist()]
    wide = framed(kernel, max(kernel.shape) // 2 + max(map(abs, shift)))
    return trimmed(wide.roll(shift, (0, 1)))


def enlarged(kernel: Tensor, factor: float) -> Tensor:
    """The same blur on a grid that is `factor` times as fine."""
    half = max(kernel.shape) // 2 + 1
    fine = math.ceil(half * factor)
    places = offsets(kernel.new_empty(2 * fine + 1, 2 * fine + 1)) / (factor * half)
    coarse, grid = framed(kernel, half)[None, None], places.flip(0).permute(1, 2, 0)[None]
    return framed(F.grid_sample(coarse, grid, align_corners=True)[0, 0], fine)


def cleaned(kernel: Tensor, faint: float, haze: float = 0.0) -> Tensor:
    """Without the entries whose neighbourhood is `faint`, and without small islands.

    The threshold is absolute, since a trace's tail is as dense whatever its peak. `haze` raises it
    by that share of the wider surroundings.
    """
    level = F.avg_pool2d(kernel[None], 3, 1, 1)[0]
    if haze:
        level = level - haze * F.avg_pool2d(F.pad(kernel, [5] * 4)[None], 11, 1)[0]
    kept = level > (0.2 * level.max()).clamp(max=faint)
    labels = torch.arange(1, kernel.numel() + 1, device=kernel.device).view_as(kernel) * kept
    labels, before = labels.float(), None
    while before is None or not torch.equal(before, labels):
        before = labels
        for _ in range(4):
            labels = F.max_pool2d(labels[None], 3, 1, 1)[0] * kept
    labels = labels.long().flatten()
    masses = kernel.new_zeros(kernel.numel() + 1).index_add(0, labels, (kernel * kept).flatten())
    least = torch.minimum(_LEAST_ISLAND * masses.sum(), masses.max())
    kernel = kernel * (kept & (masses[labels] >= least).view_as(kernel))
    return kernel / kernel.sum()


def disk(radius: float, like: Tensor) -> Tensor:
    """Like `kernels.disk`, but quick enough for a search."""
    side = 2 * math.ceil(radius) + 1
    kernel = (radius + 0.5 - offsets(like.new_empty(side, side)).norm(dim=0)).clamp(0, 1)
    return kernel / kernel.sum()


def gaussian(sigma: float, like: Tensor) -> Tensor:
    return kernels.gaussian(sigma).to(like)
