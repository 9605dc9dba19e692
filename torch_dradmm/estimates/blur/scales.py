"""Pictures and kernels from coarse to fine, for the trained round. Training goes the same way."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.round import View

# The sides on which kernels are drawn. With only a few, pictures can share a batch.
SUPPORTS = (15, 23, 31, 45, 63, 81, 105, 141)
USUAL_CURVE = (2.35, 0.5)  # the gamma and contrast of a typical camera
_COARSEST, _LEAST_SIDE = 4, 30  # halvings; pixels
_NEAR_WHITE, _WHITE = 0.92, 0.98  # noise and JPEG pull clipped pixels a little below 1
_STEP = 8  # pixels between the places that a region may have


def coarsest_level(shape: Sequence[int]) -> int:
    return max(min(int(math.log2(min(shape) / _LEAST_SIDE)), _COARSEST), 0)


def first_tone(like: Tensor) -> ToneCurve:
    """A curve between a camera's usual one and none."""
    return ToneCurve.of(like, 2.0, 0.3)


def halved(x: Tensor, level: int) -> Tensor:
    """`x` at 2^−level of its size."""
    if level == 0:
        return x
    return F.interpolate(x, scale_factor=0.5**level, mode="bilinear", antialias=True)


def view_at(values: Tensor, mask: Tensor | None, tone: ToneCurve, level: int) -> View:
    """The whole of `(N, C, H, W)`. A blur mixes light, so that is what is averaged."""

    def reduced(x: Tensor) -> Tensor:
        return halved(x.mean(1, keepdim=True), level)

    grey = tone.to_values(reduced(tone.to_light(values)))
    clipped = reduced(((values - _NEAR_WHITE) / (_WHITE - _NEAR_WHITE)).clamp_(0, 1))
    share = torch.ones_like(grey) if mask is None else reduced(mask.to(grey.dtype))
    return View(grey, clipped, share, level > 0)


def promise(values: Tensor, mask: Tensor, size: Sequence[int]) -> Tensor:
    """`(N, rows, columns)`: how strong the edges of a region are, in its weakest directions."""
    small = F.avg_pool2d(values, 4)
    down, across = (small.diff(1, axis, append=small.narrow(axis, -1, 1)) for axis in (2, 3))
    slopes = torch.cat([down, across, down + across, down - across], 1).abs()
    cells = F.avg_pool2d(slopes**1.5 * F.avg_pool2d(mask, 4).pow(8), _STEP // 4)
    rows, columns = (-(-n // _STEP) for n in size)
    means = F.avg_pool2d(
        F.avg_pool2d(cells, (min(rows, cells.shape[2]), 1), 1), (1, min(columns, cells.shape[3])), 1
    )
    return means.prod(1) ** 0.25


def best_corner(scores: Tensor) -> Tensor:
    """`(N, 2)`: the top left pixel of the region that scores highest."""
    best = scores.flatten(1).argmax(1)
    return _STEP * torch.stack([best // scores.shape[2], best % scores.shape[2]], 1)


def apart_from(corners: Tensor, size: Sequence[int], scores: Tensor) -> Tensor:
    """For each place in `scores`, the share of its region that lies outside that at `corners`."""
    places = (_STEP * torch.arange(n, device=scores.device) for n in scores.shape[1:])
    down, across = (
        (1 - (each - corner[:, None]).abs() / side).relu()
        for each, corner, side in zip(places, corners.T, size, strict=True)
    )
    return 1 - down[:, :, None] * across[:, None]


def cut(x: Tensor, corners: Tensor, size: Sequence[int]) -> Tensor:
    """Cut a region from each sample of `(N, C, H, W)`, without reading `corners` on the host."""
    windows = x.unfold(2, size[0], 1).unfold(3, size[1], 1)
    return windows[torch.arange(len(x), device=x.device), :, corners[:, 0], corners[:, 1]]


def cell_counts(frame: Sequence[int], total: float, least: int = 1) -> tuple[int, int]:
    """The rows and columns of about so many square cells."""
    rows, columns = (max(round(n * math.sqrt(total / math.prod(frame))), least) for n in frame)
    return rows, columns


def cell_centres(frame: Sequence[int], counts: Sequence[int], like: Tensor) -> Tensor:
    steps = [torch.arange(n).to(like).add(0.5) * x / n for n, x in zip(counts, frame, strict=True)]
    return torch.cartesian_prod(*steps)


def support_for(length: float, largest: float) -> int:
    """The side that leaves a kernel of this length room to grow."""
    wanted = min(1.2 * length + 8, largest)
    return next((side for side in SUPPORTS if side >= wanted), SUPPORTS[-1])


def padded(kernel: Tensor) -> Tensor:
    """The kernel on the largest support."""
    return batches.framed(kernel, SUPPORTS[-1] // 2)


def entered(kernel: Tensor, factor: float, side: int) -> Tensor:
    """The kernel for a new level, moved by whole pixels into the middle of its support."""
    return batches.resampled(
        kernel, factor, side, (factor * batches.middle(kernel)).round() / factor
    )
