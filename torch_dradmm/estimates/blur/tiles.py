"""Kernels from tiles all over one picture, for a roll or for layers with blurs of their own."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ..._tensors import map_tensors
from ...kernels import batches
from ...models.estimator.round import Estimate
from . import scales
from .pyramid import Rounds

TILE = 176  # pixels: the side of a part in which a kernel can be found
LONGEST = 69  # the largest kernel that a tile can show
_COUNT = 12
_ROUNDS = (3, 5, 6)  # on each level, from the finest
_SAME = 0.93  # the overlap from which two kernels at half the size count as one


class Tiles:
    """The trained round on about a dozen tiles. `kernels` are theirs, at half the size."""

    def __init__(self, rounds: Rounds, rough: Tensor) -> None:
        self.rounds, self.frame = rounds, rounds.photographs.frame
        count = min(_COUNT, 1.5 * self.frame[0] * self.frame[1] / TILE**2)
        self.parts, self.places = rounds.photographs.tiles(
            TILE, scales.cell_counts(self.frame, count)
        )
        view = scales.view_at(self.parts.values, self.parts.mask, rounds.tone, 0)
        weights = scales.promise(view.values, view.mask, self.parts.frame).flatten().sqrt() + 1e-6
        self.weights = weights / weights.sum()
        self._length = max(1.1 * float(batches.extent(rough)), 38)
        kernels = rough.expand(len(weights), -1, -1, -1)
        for level, factor in ((2, 0.25), (1, 2)):
            kernels = scales.entered(kernels, factor, support(self._length, level))
            kernels = self.improved(kernels, level, _ROUNDS[level])
        self.kernels = kernels

    def improved(
        self, kernels: Tensor, level: int, times: int, rows: list[int] | slice = slice(None)
    ) -> Tensor:
        """The kernels of the tiles in `rows`, after so many rounds at that level."""
        parts = map_tensors(lambda x: x[rows], self.parts)
        tone = map_tensors(lambda x: x.expand(len(kernels)), self.rounds.tone)
        view, estimate = (
            scales.view_at(parts.values, parts.mask, tone, level),
            Estimate(kernels, tone),
        )
        for _ in range(times):
            estimate = replace(self.rounds.once(view, estimate).estimate, tone=tone)
        return estimate.kernel

    def _overlaps(self, kernels: Tensor) -> Tensor:
        """How alike each tile's kernel is to one of these, or to a single one, at full size."""
        return batches.overlap(self.kernels, scales.entered(kernels, 0.5, self.kernels.shape[-1]))

    def disagreement(self, kernels: Tensor) -> float:
        """How much the tiles' kernels differ from these, on the whole: 0 for not at all."""
        return 1 - float(self._overlaps(kernels) @ self.weights)

    def unlike(self, known: Tensor, most: int) -> list[Tensor]:
        """The kernels at full size that differ from `known` and from each other."""
        new, rows = self._overlaps(known) < _SAME, list[int]()
        for row in self.weights.argsort(descending=True).tolist():
            if new[row] and len(rows) < most:
                rows.append(row)
                new &= batches.overlap(self.kernels, self.kernels[row, None]) < _SAME
        if not rows:
            return []
        kernels = scales.entered(self.kernels[rows], 2, support(self._length, 0))
        return list(self.improved(kernels, 0, _ROUNDS[0], rows).split(1))


def support(length: float, level: int) -> int:
    return scales.support_for(length / 2**level, LONGEST / 2**level)
