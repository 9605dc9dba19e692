"""Photographs as the estimator takes them: white at 1, in regions that show their blur."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import map_tensors, per_sample, ratio
from .._tone import ToneCurve
from ..estimates.coverage import white_level
from ..estimates.robust import quantiles
from ..estimates.strays import patched
from ..learned.estimator.round import View
from . import scales

_UNCLIPPED = 0.9  # where the top of a picture is put that has no white level
_MOST_REGIONS = 4


@dataclass(frozen=True, eq=False)
class Photographs:
    values: Tensor  # (N, C, H, W), in float32
    seen: Tensor | None  # (N, 1, H, W)
    from_file: Tensor  # (N,): they are a camera's, and have not been rescaled

    @staticmethod
    def of(b: Tensor, seen: Tensor | None, toned: bool = False) -> Photographs:
        """`toned` says that they are a camera's values, whatever their precision."""
        known = None if seen is None else seen.expand(b.shape)
        from_file = has_eight_bits(b) | toned
        low, high = (per_sample(x, 4) for x in quantiles(b, [0.002, 0.9995], known))
        white = white_level(b, known).amin(1, keepdim=True)
        black = torch.where(per_sample(from_file, 4), 0, low)
        top = torch.where(white.isfinite(), white - low, (high - low) / _UNCLIPPED)
        values = ratio(b - black, torch.where(per_sample(from_file, 4), 1, top)).float()
        if known is None:
            return Photographs(values.clamp_(-0.2, 1), None, from_file)
        # A blurred picture is smooth enough to bridge single gaps.
        values = patched(values.clamp_(-0.2, 1), ~known)
        nearby = F.max_pool2d(known.all(1, keepdim=True).float(), 3, 1, 1)
        return Photographs(values, nearby > 0, from_file)

    @property
    def frame(self) -> tuple[int, ...]:
        return tuple(self.values.shape[2:])

    def rows(self, index: Tensor) -> Photographs:
        return self if len(index) == len(self.values) else map_tensors(lambda x: x[index], self)

    def regions(self, tone: ToneCurve, level: int, side: int, pixels: int) -> View:
        """About so many `pixels` at 2^−level of the size, in squares of at least that `side`."""
        shape = [n >> level for n in self.frame]
        if shape[0] * shape[1] <= 1.3 * pixels:
            return scales.view_at(self.values, self.seen, tone, level)
        # Regions far apart are worth their borders only where there is a wide choice.
        count = max(min(pixels // side**2, shape[0] * shape[1] // (4 * pixels), _MOST_REGIONS), 1)
        height = min(shape[0], max(int((pixels / count) ** 0.5), pixels // count // shape[1]))
        size = height // 8 * 8, min(shape[1], pixels // count // height) // 8 * 8
        parts = [
            self._cut(corners << level, [n << level for n in size], tone, level)
            for corners in self._best_corners(level, size, count)
        ]
        return map_tensors(lambda *regions: torch.cat(regions, 1), *parts)

    def _best_corners(self, level: int, size: Sequence[int], count: int) -> list[Tensor]:
        grey = F.avg_pool2d(self.values.mean(1, keepdim=True), 1 << level)
        seen = torch.ones_like(grey) if self.seen is None else self.seen.to(grey.dtype)
        seen = seen if self.seen is None else F.avg_pool2d(seen, 1 << level)
        scores, corners = scales.promise(grey, seen, size), list[Tensor]()
        for _ in range(count):
            corners.append(scales.best_corner(scores))
            scores = scores * scales.apart_from(corners[-1], size, scores)
        return corners

    def _cut(self, corners: Tensor, size: Sequence[int], tone: ToneCurve, level: int) -> View:
        seen = None if self.seen is None else scales.cut(self.seen, corners, size)
        return scales.view_at(scales.cut(self.values, corners, size), seen, tone, level)


@torch.no_grad()
def has_eight_bits(b: Tensor) -> Tensor:
    """`(N,)`: whether the values are those of an 8-bit file, grey or RGB."""
    levels = 255 * b[..., ::7, ::7].flatten(1)
    whole = (levels - levels.round()).abs().amax(1) < 1e-3
    return whole & (levels.amin(1) >= 0) & (levels.amax(1) < 255.5) & (b.shape[1] in (1, 3))
