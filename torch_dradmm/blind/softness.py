"""The width of a picture's sharpest edges, which is all that a lens's softness leaves to see."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import widened
from ..estimates.robust import quantiles
from . import shapes
from .view import View

_NARROW, _WIDE = 1.0, 2.5
_WIDEST = 8.0


def edge_width(view: View) -> float:
    """The σ of the Gaussian that would soften a step as much.

    More smoothing lowers a step's slope by √((σ² + narrow²) / (σ² + wide²)), at any height.
    """
    narrow, wide = (_slope(view.b, sigma) for sigma in (_NARROW, _WIDE))
    usable = ~widened(~view.valid[None, None], 6)[0, 0]
    crest = (wide >= 0.95 * F.max_pool2d(wide[None], 5, 1, 2)[0]) & usable
    (strong,) = quantiles(wide[None], [0.8], crest[None])
    chosen = crest & (wide >= strong) & (wide > 0)
    (drop,) = quantiles((narrow / wide).square()[None], [0.75], chosen[None])
    if drop <= 1:
        return _WIDEST
    variance = (_WIDE**2 - float(drop) * _NARROW**2) / (float(drop) - 1)
    return min(math.sqrt(max(variance, 0)), _WIDEST)


def _slope(b: Tensor, sigma: float) -> Tensor:
    bell = shapes.gaussian(sigma, b).sum(0)
    half = len(bell) // 2
    derivative = bell * torch.arange(-half, half + 1, device=b.device) / sigma**2
    padded = F.pad(b[None, None], [half] * 4, mode="replicate")
    rows = F.conv2d(padded, torch.stack([bell, derivative])[:, None, None])
    both = F.conv2d(rows, torch.stack([derivative, bell])[:, None, :, None], groups=2)
    return torch.hypot(*both[0])
