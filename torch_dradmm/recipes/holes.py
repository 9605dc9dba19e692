"""Starts for wide unseen areas, for priors that cannot carry the surroundings far into them."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import ratio, widened
from ..ops import Crop, Mask
from ..ops.linear_map import LinearMap
from ..ops.space import Space

_REACH = 2  # a hole is wide if some of it is further than this from every known pixel


def wide_holes(seen: Tensor) -> Tensor:
    return widened(~widened(seen, _REACH), _REACH)


class Holes(Mask):
    """A mask whose wide holes start from their surroundings, and not from the picture's mean."""

    def _bind(self, space: Space) -> LinearMap:
        linear, seen = super()._bind(space), space.take(self, "mask").expand(space.shape)
        wide = wide_holes(seen > 0)

        def extend(y: Tensor) -> Tensor:
            assert linear.extend is not None
            return torch.where(wide, filled(y * seen, seen), linear.extend(y))

        return replace(linear, extend=extend)


class WideFrame(Crop):
    """A crop whose margin starts as each edge's own continuation, with the join in the middle."""

    def _rise(self, place: Tensor) -> Tensor:
        return (3 * place - 1).clamp(0, 1)


def filled(sums: Tensor, share: Tensor) -> Tensor:
    """`sums / share`, completed from ever coarser means where `share` is below 1."""
    if max(sums.shape[2:]) == 1:
        return ratio(sums, share)
    coarse = filled(_halved(sums), _halved(share))
    mode = ("linear", "bilinear", "trilinear")[sums.ndim - 3]
    around = F.interpolate(coarse, sums.shape[2:], mode=mode)
    return torch.lerp(around, ratio(sums, share), (4 * share).clamp(max=1))


def _halved(x: Tensor) -> Tensor:
    return F.interpolate(x, [(size + 1) // 2 for size in x.shape[2:]], mode="area")
