"""Subjects that move before a still background.

Their outlines become ramps through which the background shows, and no convolution undoes that. So
each pixel takes its colour from two places nearby, as in the deformable convolutions of Dai et al.,
and a network says from which.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .estimator.fits import local_mean
from .estimator.networks import PictureNetwork

REDUCTION = 2  # of the pictures that the network sees; motions are long, and its reach is short
_REACH = 6.0  # pixels of an offset, for each unit that the network gives
_FIRST_OFFSETS = (0.5, 0.0, -0.5, 0.0)  # most things move along the ground


class Stilled(NamedTuple):
    picture: Tensor
    logit: Tensor  # (N, 1, H, W): that a pixel is blurred by a motion
    length: Tensor  # likewise: the logarithm of that motion's, in pixels
    direction: Tensor  # (N, 2, H, W): the cosine and the sine of twice its angle


class SubjectRestorer(nn.Module):
    """It takes a file's colour values with white at 1, and sides that are multiples of `stride`."""

    def __init__(self, widths: Sequence[int] = (32, 48, 64, 80)) -> None:
        super().__init__()
        self.architecture = {"widths": list(widths)}
        self.stilling = PictureNetwork(4, 13, None, widths)
        self.stride = self.stilling.stride

    def forward(self, b: Tensor, half_precision: bool = False) -> Stilled:
        grey = b.mean(1, keepdim=True)
        seen = torch.cat([3 * b - 1.3, ((grey - local_mean(grey, 3)) * 60).asinh() / 2], 1)
        with torch.autocast(b.device.type, torch.bfloat16, half_precision):
            outputs = self.stilling(seen)[0]
        outputs = outputs.to(b.dtype, memory_format=torch.contiguous_format)
        offsets, weights, rest, logit, length, direction = outputs.split([4, 2, 3, 1, 1, 2], 1)
        offsets = _REACH * (offsets + b.new_tensor(_FIRST_OFFSETS)[:, None, None])
        change = rest / 8
        for offset, weight in zip(offsets.split(2, 1), weights.split(1, 1), strict=True):
            change = change + (0.2 + weight) * (displaced(b, offset) - b)
        logit = 2 * logit - 1
        return Stilled(b + logit.sigmoid() * change, logit, length + 2, direction)


def displaced(x: Tensor, offsets: Tensor) -> Tensor:
    """`x` at each pixel plus its `offsets`, `(N, 2, H, W)` in pixels to the right and down."""
    height, width = x.shape[2:]
    across = (torch.arange(width).to(x) + 0.5 + offsets[:, 0]) * (2 / width) - 1
    down = (torch.arange(height).to(x)[:, None] + 0.5 + offsets[:, 1]) * (2 / height) - 1
    return F.grid_sample(x, torch.stack([across, down], -1), "bilinear", "border", False)
