"""The sums behind the gap, where a tested step adds them up along with the certificate's."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tensors import ratio
from ..convergence.residual import BlockMeasures

_FIRST = 7  # their rows follow those of `convergence.residual.Sums`
_V = 3  # the row of ‖v‖² among those


@dataclass(frozen=True)
class GapSums:
    """Which rows there are. In order, with f the block's function:

        ⟨ũ, p⟩
        f(d) and f(d) − f(v)          if it `has_value`
        ‖deviation of v‖²             if it `deviates`
        1, e and e², summed           if it `is_centred`
        1, e, e² and q², summed over the entries that f does not see, if it `has_unseen`

    Here e is v less any one value of its sample, so that an offset costs no precision.
    """

    has_value: bool
    deviates: bool
    has_unseen: bool

    @property
    def is_centred(self) -> bool:
        return self.has_unseen or not self.has_value

    @property
    def rows(self) -> int:
        return 1 + 2 * self.has_value + self.deviates + 3 * self.is_centred + 4 * self.has_unseen

    def measures(self, sums: Tensor) -> BlockMeasures:
        """Convert all the rows that a block's `certify` returns into its measures."""
        rows, size = iter(sums[_FIRST:].unbind()), sums[_V].sqrt()
        inner = next(rows)
        value, change = (next(rows), next(rows)) if self.has_value else (None, None)
        size = next(rows).sqrt() if self.deviates else size
        if not self.is_centred:
            return BlockMeasures(size, inner, value, change, None)
        everywhere = next(rows), next(rows), next(rows)
        mean = ratio(everywhere[1], everywhere[0])

        def deviation(count: Tensor, first: Tensor, second: Tensor) -> Tensor:
            return (second - mean * (2 * first - mean * count)).clamp_min(0).sqrt()

        if not self.has_value:
            size = torch.maximum(deviation(*everywhere), 1e-3 * size)
        unseen = None
        if self.has_unseen:
            unseen = deviation(next(rows), next(rows), next(rows)) * next(rows).sqrt()
        return BlockMeasures(size, inner, value, change, unseen)
