"""How much of a restoration to keep. `python -m benchmarks.fit_trust` fits the coefficients."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import per_sample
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
