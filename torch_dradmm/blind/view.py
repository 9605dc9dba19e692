"""A photograph as the estimator sees it: grey, at any scale, in its most telling window."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import ratio, widened
from ..estimates.coverage import Coverage
from ..estimates.robust import quantiles
from ..estimates.strays import patched

_CELL = 16  # windows are placed to within this many pixels


@dataclass(frozen=True, eq=False)
class View:
    """`b` spans about 1. `valid` is False where it is missing, clipped or fill."""

    b: Tensor
    valid: Tensor

    @staticmethod
    def of(picture: Tensor, seen: Tensor | None) -> View:
        """That of `(1, C, H, W)`."""
        if seen is not None:  # a blurred picture is smooth enough to bridge single gaps
            picture, seen = patched(picture, ~seen), widened(seen, 1)
        informative = Coverage.of(picture, seen).informative[0]
        used = informative.flatten(1).any(1)
        grey, valid = picture[0, used].mean(0), informative[used].all(0)
        # A channel that is black in places says no less there, but a clipped one does.
        if seen is None:
            valid |= informative[used].any(0) & (picture[0, used] * ~informative[used]).eq(0).all(0)
        low, high = quantiles(grey[None], [0.02, 0.98], valid[None])
        b = ratio(0.8 * (grey - low), high - low).clamp(-2, 4).float()
        return View(b if seen is None else torch.where(seen[0].all(0), b, 0.4), valid)

    def reduced(self, scale: float) -> View:
        if scale == 1:
            return self
        both = torch.stack([self.b, self.valid.to(self.b.dtype)])[None]
        b, share = F.interpolate(both, scale_factor=scale, mode="bilinear", antialias=True)[0]
        return View(b, share > 0.7)

    def part(self, top: int, left: int, height: int, width: int) -> View:
        index = slice(top, top + height), slice(left, left + width)
        return View(self.b[index], self.valid[index])

    def best_window(self, side: int) -> View:
        """About `side`² pixels with strong edges in every direction, and few that are invalid."""
        height = min(len(self.b), max(side, side**2 // self.b.shape[1]))
        width = min(self.b.shape[1], side**2 // height)
        if (height, width) == self.b.shape:
            return self
        cells = [max(size // _CELL, 1) for size in (height, width)]
        sums = F.avg_pool2d(self._edge_strengths(), cells, 1)
        top, left = divmod(int(sums.prod(0).argmax()), sums.shape[2])
        rows, columns = self.b.shape
        top, left = min(top * _CELL, rows - height), min(left * _CELL, columns - width)
        return self.part(top, left, height, width)

    def _edge_strengths(self) -> Tensor:
        """`(4, cells, cells)`, for four directions; on block means, which hold little noise."""
        small = F.avg_pool2d(self.b[None, None], 4, ceil_mode=True)
        bad = widened(F.max_pool2d((~self.valid)[None, None].float(), 4, ceil_mode=True) > 0, 2)
        down, across = (small.diff(1, axis, append=small.narrow(axis, -1, 1)) for axis in (2, 3))
        slopes = torch.cat([down, across, down + across, down - across], 1).abs() * ~bad
        return F.avg_pool2d(slopes**1.5, _CELL // 4, ceil_mode=True)[0]
