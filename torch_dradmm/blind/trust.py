"""How much of a restoration to keep. `python -m benchmarks.fit_trust` fits the coefficients."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import per_sample
from .sharp_parts import SharpParts

# Two log-odds are linear in `Evidence.features`: that restoring helps, and that a picture is sharp.
HELPS = (-1.69, 0.78, -2.54, 0.74, 6.77, -1.0, 1.1, -2.38, -1.08, -0.92)
SHARP = (3.11, -0.22, 3.24, -2.51, -1.09, 0.0, -0.97, 0.95, 1.09, -2.25)
_FADE = (-0.5, 1.5)  # the log-odds between which a result fades in
_PARTLY = 0.2  # the share of the strength, or of the edges, whose loss is reported
VERDICTS = ("trusted", "unclear", "varies", "sharp", "flat")


def odds(features: Tensor) -> Tensor:
    """Their logarithm, that restoring helps."""
    return features @ features.new_tensor(HELPS)


def judged(features: Tensor, flat: Tensor, parts: SharpParts) -> tuple[Tensor, Tensor]:
    """The strength of the restoration in each cell, and each sample's index in `VERDICTS`."""
    overall = ((odds(features) - _FADE[0]) / (_FADE[1] - _FADE[0])).clamp(0, 1)
    sharp = (features @ features.new_tensor(SHARP) > 0) & (overall < 1)
    tests = overall < 1 - _PARTLY, parts.mean(parts.sharp) > _PARTLY, sharp, flat
    verdict = torch.zeros_like(flat, dtype=torch.long)
    for index, test in enumerate(tests, 1):
        verdict = torch.where(test, index, verdict)
    return per_sample(overall * ~(sharp | flat), 4) * (1 - parts.sharp), verdict
