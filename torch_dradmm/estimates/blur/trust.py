"""How much of a restoration to keep. `python -m benchmarks.fit_trust` fits the coefficients."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import per_sample, sample_sum
from ...models.estimator.fits import gradient, local_maximum, transfer
from ...models.estimator.round import View
from ..statistics import quantiles
from .photographs import Sample
from .sharp_parts import SharpParts

# Log-odds, linear in `BlurEvidence.features`: that restoring helps, and that a picture is sharp.
HELPS = (2.64, 1.95, 0.02, 0.2, 7.04, -1.44, 0.95, -1.83, -0.81, -4.8)
SHARP = (0.17, -0.98, 3.64, -1.04, -3.66, 0.88, -0.76, 0.35, 0.41, 0.32)
_FADE = (0.35, 1.1)  # the log-odds between which a result fades in
_CRISPEST, _CLEAR, _TOO_CRISP = -0.5, 0.3, 15.0  # a crispness, a gain, and log-odds
_PARTLY = 0.2  # the share of the strength, or of the edges, whose loss is reported
VERDICTS = ("trusted", "unclear", "varies", "sharp", "flat")


def odds(features: Tensor) -> Tensor:
    """Their logarithm, that restoring helps."""
    return features @ features.new_tensor(HELPS) - _TOO_CRISP * _too_crisp(features)


def _too_crisp(features: Tensor) -> Tensor:
    """No blur leaves edges crisp in every direction. Only a clear spectrum excuses them, as the
    edges of a caption. The calibration has too few such pictures to weigh that itself."""
    crispness, gain = features[:, 2], features[:, 4]
    return (crispness - _CRISPEST).relu() * (1 - gain / _CLEAR).clamp(0, 1)


def judged(features: Tensor, flat: Tensor, parts: SharpParts) -> tuple[Tensor, Tensor]:
    """The strength of the restoration in each cell, and each sample's index in `VERDICTS`."""
    overall = ((odds(features) - _FADE[0]) / (_FADE[1] - _FADE[0])).clamp(0, 1)
    sharp = features @ features.new_tensor(SHARP) > overall * 2 - 1  # a close call draws no warning
    tests = overall < 1 - _PARTLY, parts.mean(parts.sharp) > _PARTLY, sharp, flat
    verdict = torch.zeros_like(flat, dtype=torch.long)
    for index, test in enumerate(tests, 1):
        verdict = torch.where(test, index, verdict)
    return per_sample(overall * ~(sharp | flat), 4) * (1 - parts.sharp), verdict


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

    def bend(down: int, across: int) -> Tensor:
        around = x.roll((down, across), (2, 3)) + x.roll((-down, -across), (2, 3))
        size = (around - 2 * x).abs()[..., 2:-2, 2:-2] * inside
        noise = 3 * quantiles(size, [0.5], inside)[0]
        return sample_sum((size - noise[:, None, None, None]).relu() ** 3) + 1e-9

    ways = (0, 1), (1, 0), (1, 1), (1, -1)
    ratios = torch.stack([bend(a, b) / bend(2 * a, 2 * b) for a, b in ways])
    return (ratios.amin(0).log() / 3).clamp(-1.5, 0.3)


def restoration_signs(sample: Sample, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Two logarithms that a wrong kernel raises: the misfit at the edges over that elsewhere, and
    the variation that the restoration adds."""
    light, counted = sample.restored(kernel, 0.01), sample.mask & ~sample.clipped
    expected = sample.filtered(light, transfer(kernel, sample.grid))
    misfit = (sample.tone.to_values(expected) - sample.values).abs()
    before, after = (
        gradient(F.avg_pool2d(x.clamp(0, 1), 3, 1, 1, count_include_pad=False)).abs()
        for x in (sample.values, sample.tone.to_values(light))
    )
    both = counted.repeat(1, 2, 1, 1)
    edges = (before.square() * both).unflatten(1, (2, -1)).sum(1)
    at_edges = sample_sum(edges * misfit) / (sample_sum(edges) + 1e-12)
    usual = quantiles(misfit, [0.5], counted)[0]
    floor = 0.003 * sample.scale
    added = (sample_sum(after * both) + 1e-6) / (sample_sum(before * both) + 1e-6)
    # Lamps raise the first beyond that whatever the kernel, and any sharpening adds that much.
    return ((at_edges + floor) / (usual + floor)).log().clamp(max=1.5), (added.log() - 0.6).relu()
