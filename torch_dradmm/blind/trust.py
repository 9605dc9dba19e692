"""How much of a restoration to keep. `python -m benchmarks.fit_trust` fits the coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import per_sample, sample_sum
from ..learned.estimator.round import CELL

# Two log-odds are linear in `Evidence.features`: that restoring helps, and that a picture is sharp.
HELPS = (-1.69, 0.78, -2.54, 0.74, 6.77, -1.0, 1.1, -2.38, -1.08, -0.92)
SHARP = (3.11, -0.22, 3.24, -2.51, -1.09, 0.0, -0.97, 0.95, 1.09, -2.25)
_FADE = (-0.5, 1.5)  # the log-odds between which a result fades in
_SHARPER = (0.5, 1.2)  # likewise out, in a part whose blur is so much less; a logarithm
_PARTLY = 0.2  # a share of the edges
VERDICTS = ("trusted", "unclear", "varies", "sharp", "flat")


@dataclass(frozen=True, eq=False)
class Forecast:
    """What the trained round sees in each cell `(N, 1, rows, columns)` of a picture."""

    blur: Tensor  # the logarithm of the squared error that the blur has made
    edges: Tensor  # their power

    def mean(self, x: Tensor) -> Tensor:
        return sample_sum(self.edges * x) / sample_sum(self.edges)

    def sharper(self) -> Tensor:
        """1 where the edges nearby are much sharper than the picture's others, and else 0."""

        def smoothed(x: Tensor) -> Tensor:
            return F.avg_pool2d(F.avg_pool2d(x, 5, 1, 2), 5, 1, 2)

        excess = per_sample(self.mean(self.blur), 4) - self.blur
        some = 0.05 * self.edges.mean((2, 3), keepdim=True)
        excess = smoothed(self.edges * excess) / (smoothed(self.edges) + some)
        return _ramp(excess, *_SHARPER)

    def judged(self, features: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
        """The strength of the restoration in each cell, and each sample's index in `VERDICTS`."""
        overall, sharper = _ramp(odds(features), *_FADE), self.sharper()
        sharp = (features @ features.new_tensor(SHARP) > 0) & (overall < 1)
        tests = overall < 1 - _PARTLY, self.mean(sharper) > _PARTLY, sharp, flat
        verdict = torch.zeros_like(flat, dtype=torch.long)
        for index, test in enumerate(tests, 1):
            verdict = torch.where(test, index, verdict)
        return per_sample(overall * ~(sharp | flat), 4) * (1 - sharper), verdict


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) / (end - start)).clamp(0, 1)


def odds(features: Tensor) -> Tensor:
    """Their logarithm, that restoring helps."""
    return features @ features.new_tensor(HELPS)


def cell_contrast(values: Tensor) -> Tensor:
    """The power of the edges in each cell, where a restoration gains or loses."""
    power, mean = (F.avg_pool2d(x, CELL, ceil_mode=True) for x in (values.square(), values))
    return power - mean.square() + 1e-4
