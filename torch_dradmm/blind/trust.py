"""How much of a restoration to keep. `python -m benchmarks.fit_trust` fits the coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import per_sample, sample_sum
from ..estimates.robust import quantiles
from ..learned.estimator.round import CELL, View

# The log-odds that restoring helps are linear in `Forecast.features`.
COEFFICIENTS = (3.0, 2.0, 1.0, 6.0, 0.0)
_DOUBTFUL, _SURE = -0.5, 2.0  # the log-odds between which a result fades in
_SHARP = -2.6  # the logarithm of an error; none at all is −3.4
_NEIGHBOURHOOD = 9  # cells
_PARTLY = 0.2  # a share of the edges
VERDICTS = ("trusted", "unclear", "varies", "sharp", "flat")


@dataclass(frozen=True, eq=False)
class Forecast:
    """What the trained round expects, in each cell `(N, 1, rows, columns)` of a picture."""

    as_it_is: Tensor  # the logarithm of its squared error
    restored: Tensor  # and that of its restoration
    edges: Tensor  # each cell's share of the picture's

    def mean(self, x: Tensor) -> Tensor:
        return sample_sum(self.edges * x) / sample_sum(self.edges)

    def nearby(self, x: Tensor) -> Tensor:
        """The mean over the edges around each cell. Without any, it is that over all."""

        def blurred(y: Tensor) -> Tensor:
            for _ in range(2):
                y = F.avg_pool2d(y, _NEIGHBOURHOOD // 2 | 1, 1, _NEIGHBOURHOOD // 4)
            return y

        some = 0.05 * self.edges.mean((2, 3), keepdim=True)
        overall = some * per_sample(self.mean(x), 4)
        return (blurred(self.edges * x) + overall) / (blurred(self.edges) + some)

    def features(self, gain: Tensor, formula: Tensor) -> Tensor:
        """`(N, 5)`. `gain` is that of `Spectrum.gains`; a `formula` has few ways to overfit it."""
        as_it_is, restored = self.mean(self.as_it_is), self.mean(self.restored)
        gain = gain.clamp(-0.1, 0.4)
        columns = torch.ones_like(gain), as_it_is - restored, as_it_is, gain, formula.to(gain.dtype)
        return torch.stack(columns, 1)

    def odds(self, gain: Tensor, formula: Tensor) -> Tensor:
        return self.features(gain, formula) @ gain.new_tensor(COEFFICIENTS)

    def judged(self, odds: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
        """The strength of the restoration in each cell, and each sample's index in `VERDICTS`."""
        _, of_saving, of_blur, *_ = COEFFICIENTS
        local = (of_saving + of_blur) * self.as_it_is - of_saving * self.restored
        local = self.nearby(local) + per_sample(odds - self.mean(local), 4)
        blurred = ((self.nearby(self.as_it_is) - _SHARP) / 0.3).clamp(0, 1)
        strength = ((local - _DOUBTFUL) / (_SURE - _DOUBTFUL)).clamp(0, 1) * blurred
        sharp = self.mean(self.as_it_is) < _SHARP
        tests = flat, sharp, self.mean(1 - blurred) > _PARTLY, self.mean(strength) < 1 - _PARTLY
        verdict = torch.zeros_like(odds, dtype=torch.long)
        for index, test in enumerate(reversed(tests), 1):
            verdict = torch.where(test, index, verdict)
        return strength * per_sample(~(sharp | flat), 4), verdict


def cell_contrast(values: Tensor) -> Tensor:
    """The power of the edges in each cell, where a restoration gains or loses."""
    power, mean = (F.avg_pool2d(x, CELL, ceil_mode=True) for x in (values.square(), values))
    return power - mean.square() + 1e-4


def is_flat(view: View) -> Tensor:
    """`(N,)`: whether a picture has no edges above its noise."""

    def bends(size: int) -> Tensor:
        x = F.avg_pool2d(view.values, size)
        return x.diff(2, 2)[..., 1:-1].abs() + x.diff(2, 3)[..., 1:-1, :].abs()

    # Mere noise falls with averaging, and its largest bends are about three times its usual ones.
    return quantiles(bends(8), [0.99])[0] <= 2 * quantiles(bends(2), [0.5])[0] + 1e-4
