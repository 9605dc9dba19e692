"""Artefacts that video adds after the blur: bars around the frame, and interlacing."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import per_sample, sample_mean
from .statistics import quantiles

_EVEN = 0.025  # of the range of values: how far JPEG moves the pixels of a bar
_ABRUPT = 3.0  # a bar's rim over the next step inside the picture; no blurred edge is as sudden
_COMB = 2.0  # the power between neighbouring lines over that within a field; 1 for white noise
_SAMPLES = 256  # pixels of each line that are looked at


@torch.no_grad()
def between_bars(b: Tensor) -> Tensor:
    """`(N, 1, H, W)`: False on bars of one colour along the edges, and on any captions in them."""
    low, high = quantiles(b, [0.0, 0.99])
    kept = []
    for x in (b, b.mT):
        x = x[..., :: max(x.shape[3] // _SAMPLES, 1)].mean(1)
        first, last = (_bar_width(each, _EVEN * (high - low))[:, None] for each in (x, x.flip(1)))
        place = torch.arange(x.shape[1], device=b.device)
        kept.append((place >= first) & (place < len(place) - last))
    return (kept[0][:, :, None] & kept[1][:, None])[:, None]


def _bar_width(lines: Tensor, even: Tensor) -> Tensor:
    """The width `(N,)` of the bar with which `lines`, `(N, lines, pixels)`, begins."""
    lines, even = lines[:, : lines.shape[1] * 9 // 20], even[:, None]
    apart = (lines - lines[:, :1, :1]).abs() > even[..., None]
    mostly = (apart.to(lines.dtype).mean(2) < 0.5).cumprod(1).bool() & ~apart[:, :1].any(2)
    steps = lines.diff(1, 1).abs().mean(2)
    # A bar that was resampled ends over two lines.
    rims = (steps[:, :-2] + steps[:, 1:-1]) / (2 * steps[:, 2:] + 0.2 * even + 1e-30)
    rims = rims * (mostly & (~apart).to(lines.dtype).mean(2).gt(0.9))[:, :-3]
    rims = rims * (steps[:, :-2] > steps[:, 1:-1] / 2)
    # A caption has such rims too, so the innermost counts.
    return ((rims > _ABRUPT) * torch.arange(1, rims.shape[1] + 1, device=rims.device)).amax(1)


@torch.no_grad()
def is_interlaced(b: Tensor) -> Tensor:
    """`(N,)`: whether neighbouring lines differ more than those two apart."""
    x = F.avg_pool2d(b.mean(1, keepdim=True), (1, 4))
    near, far = (sample_mean((x[:, :, n:] - x[:, :, :-n]).square()) for n in (1, 2))
    return near > _COMB * far


def one_field(b: Tensor, rows: Tensor) -> Tensor:
    """`b`, with the odd lines of these samples interpolated from the even ones."""
    even, result = b[:, :, ::2], b.clone()
    between = (even + torch.cat([even[:, :, 1:], even[:, :, -1:]], 2)) / 2
    odd = result[:, :, 1::2]
    odd.copy_(torch.where(per_sample(rows, 4), between[:, :, : odd.shape[2]], odd))
    return result
