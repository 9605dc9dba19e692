"""How much of a restoration to keep. `python -m benchmarks.fit_trust` fits the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import per_sample, sample_sum
from ...models.estimator.fits import local_maximum
from ...models.estimator.round import View
from ..statistics import median, quantiles, ramp
from .candidates import KINDS
from .sharp_parts import SharpParts

# Log-odds, linear in `Signs.features`: that restoring helps, and that a picture is sharp. The
# others are for the difference of two kernels' features: that a formula is better than a kernel of
# any shape, and that one attempt is closer to the truth than another.
# fmt: off
HELPS = (
    1.94, 1.53, -0.74, -0.62, -0.13, -0.38, 7.08, -0.89, -0.56, 0.24,
    -0.42, -0.03, -0.22, 2.04, 0.6, 2.28, -2.67, 0.13, -3.01, -1.97,
)
SHARP = (
    -2.04, -1.57, -0.29, 3.29, 0.21, -1.15, -0.91, 1.54, 0.36, -0.64,
    1.19, 0.8, 1.23, -0.14, -0.39, -0.85, 0.66, -0.03, 0.0, -0.02,
)
BETTER = (
    0.0, -0.23, -0.55, 0.0, 0.0, 0.02, 1.05, -0.69, -0.11, 2.7,
    0.18, -0.58, -0.84, -0.66, -0.39, 2.42, -0.49, 0.04, 0.0, -0.01,
)
CLOSER = (
    0.0, -2.07, -1.76, 0.0, 0.0, 1.91, 3.19, -1.72, 0.0, 0.0,
    0.04, -1.94, 0.46, 1.14, 0.0, 0.0, -0.32, -2.51, -0.53, -1.82,
)
# fmt: on
_FADE = (0.75, 1.2)  # the log-odds between which a result fades in
# Of the picture: a scene's own shapes can pass for so large a kernel. Simulated ones stop at 0.25.
_OUTSIZED = (0.2, 0.33)
_DISPUTED = (0.02, 0.2)
_CLEAR = 0.3  # a gain that no chance produces
_ALIKE = 0.12  # the logarithm of a ratio of widths
PARTLY = 0.2  # the share of the strength, or of the edges, whose loss is reported
VERDICTS = ("trusted", "unclear", "varies", "sharp", "flat")


@dataclass(frozen=True, eq=False)
class Signs:
    """What has been measured of a picture and a kernel, each `(N,)`."""

    flat: Tensor
    crispness: Tensor
    fall: Tensor  # of the spectrum
    gain: Tensor  # of the kernel, in the fit to that spectrum
    spread: Tensor  # its σ
    kind: Tensor  # its index in `KINDS`
    fill: Tensor  # its extent over the picture's shorter side
    accord: Tensor  # from 0 to 1: whether the round, on its own, found a formula's width too
    discord: Tensor  # 1 − the overlap of an attempt of the round with the nearest other
    error_before: Tensor  # the round's forecasts
    error_after: Tensor
    misfit_at_edges: Tensor  # its `Artefacts`
    added_variation: Tensor
    ripples: Tensor
    ripples_of_turned: Tensor  # those of its half turn, which passes the same frequencies

    @property
    def lead(self) -> Tensor:
        """Of the kernel over its half turn."""
        return (10 * (self.ripples_of_turned - self.ripples)).clamp(-1, 1)

    @property
    def features(self) -> Tensor:
        gain, width = self.gain.clamp(-0.1, 0.4), (self.spread + 0.5).log()
        unexplained, fall = (1 - gain / _CLEAR).clamp(0, 1), self.fall.clamp(-6, 0)
        bell = self.kind == KINDS.index("gaussian")  # it leaves no pattern in the spectrum
        formula = (self.kind == KINDS.index("defocus")) | (self.kind == KINDS.index("motion"))
        ripples = self.ripples.clamp(-0.5, 0.5)
        columns = (
            *(torch.ones_like(gain), self.error_before, self.error_after - self.error_before),
            *(self.crispness, fall, width, gain),
            (width - 0.5).relu() * unexplained.square() * ~bell,  # wide, with little to show
            formula.to(gain.dtype),  # it has few ways to overfit the spectrum
            formula * gain.clamp(max=_CLEAR / 2),
            *(self.misfit_at_edges, self.added_variation, ripples, self.lead),
            bell * (3 * (width - 0.5)).clamp(0, 1),  # more than a sharp picture's softness
            formula * self.accord,
            2 * ripples.relu() * self.misfit_at_edges,  # a texture alone explains the first
            4 * self.fill * ~(formula | bell),  # room to draw the scene's own lines
            ramp(self.fill, _OUTSIZED),
            ramp(self.discord, _DISPUTED) * ~(formula | bell),
        )
        return torch.stack(columns, 1)

    @property
    def helps(self) -> Tensor:
        return self.odds(HELPS)

    @property
    def may_be_blurred(self) -> Tensor:
        return ~self.flat & (self.odds(SHARP) < 1)

    def is_open(self, rival: Tensor) -> Tensor:
        """Whether a shake is still in question, beside a formula with the gain `rival`."""
        return self.may_be_blurred & (rival < self.gain.relu() + _CLEAR / 3)

    def odds(self, coefficients: Sequence[float]) -> Tensor:
        return self.features @ self.gain.new_tensor(coefficients)


def accord(first: Tensor, second: Tensor) -> Tensor:
    """Of two kernels' σ."""
    return torch.exp(-(((first + 0.5) / (second + 0.5)).log() / _ALIKE).square())


def strength(odds: Tensor) -> Tensor:
    return ramp(odds, _FADE)


def judged(signs: Signs, parts: SharpParts) -> tuple[Tensor, Tensor]:
    """The strength of the restoration in each cell, and each sample's index in `VERDICTS`."""
    overall = strength(signs.helps)
    sharp = signs.odds(SHARP) > overall * 2 - 1  # a close call draws no warning
    tests = overall < 1 - PARTLY, parts.mean(parts.sharp) > PARTLY, sharp, signs.flat
    verdict = torch.zeros_like(signs.flat, dtype=torch.long)
    for index, test in enumerate(tests, 1):
        verdict = torch.where(test, index, verdict)
    return per_sample(overall * ~(sharp | signs.flat), 4) * (1 - parts.sharp), verdict


def is_flat(view: View) -> Tensor:
    """Whether a picture has no edges above its noise."""

    def bends(size: int) -> Tensor:
        x = F.avg_pool2d(view.values, size)
        return x.diff(2, 2)[..., 1:-1].abs() + x.diff(2, 3)[..., 1:-1, :].abs()

    # Mere noise falls with averaging, and its largest bends are about three times its usual ones.
    return quantiles(bends(8), [0.99])[0] <= 2 * quantiles(bends(2), [0.5])[0] + 1e-4


def crispness(view: View) -> Tensor:
    """The logarithm of the finest detail over that of twice its size, where the picture bends most,
    in the direction in which it is softest."""
    x, inside = view.values, -local_maximum(-view.mask, 9)[..., 2:-2, 2:-2] > 0.7

    def moved(down: int, across: int) -> Tensor:
        return x.narrow(2, 2 + down, x.shape[2] - 4).narrow(3, 2 + across, x.shape[3] - 4)

    def bends(step: int) -> Tensor:
        """`(4, N)`, along the axes and the diagonals."""
        ways = (0, step), (step, 0), (step, step), (step, -step)
        around = torch.stack([moved(a, b) + moved(-a, -b) for a, b in ways])
        size = around.sub_(moved(0, 0), alpha=2).abs_().mul_(inside).flatten(0, 1)
        noise = 3 * median(size, inside.repeat(len(ways), 1, 1, 1))
        return (sample_sum(size.sub_(per_sample(noise, 4)).relu_() ** 3) + 1e-9).view(4, -1)

    return ((bends(1) / bends(2)).amin(0).log() / 3).clamp(-1.5, 0.3)
