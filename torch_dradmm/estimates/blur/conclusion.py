"""From the best kernel and its signs to what is reported."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._tensors import choose_rows
from ..._tone import ToneCurve
from ...models.estimator.round import Estimate
from . import trust
from .evidence import Assessed
from .finding import BlurFindings, Finding
from .pyramid import Rounds
from .sharp_parts import SharpParts

SMALLEST = 32  # the side of a picture that can show its blur


def findings_of(b: Tensor, rounds: Rounds, best: Assessed, named: bool = False) -> BlurFindings:
    """With a `named` model, even a sharp picture gets its kernel."""
    tone, start = best.tone, Estimate(best.candidate.kernel, best.tone)
    parts = rounds.by_support(
        start, 0, 1, lambda r, e: SharpParts.of(r.photographs, e.tone, e.kernel)
    )
    strength, verdicts = trust.judged(best.signs, parts)
    blurred = verdicts < trust.VERDICTS.index("flat" if named else "sharp")
    tone = choose_rows(blurred, tone, ToneCurve.of(tone.gamma))
    numbers = torch.stack([verdicts, blurred, tone.gamma > 1, parts.mean(strength)], 1).tolist()
    each = []
    for found, (verdict, kept, curved, share) in zip(
        best.candidate.described(b), numbers, strict=True
    ):
        model, parameters, kernel = found if kept else ("none", {}, b.new_ones(1, 1))
        verdict = trust.VERDICTS[int(verdict)]
        each.append(Finding(model, parameters, verdict, bool(curved), kernel, round(share, 3)))
    return BlurFindings(each, tone, strength)


def without_estimate(b: Tensor, kernels: Tensor | None = None) -> BlurFindings:
    each = [Finding("none", {}, "flat", False, b.new_ones(1, 1), 0.0)] * len(b)
    if kernels is not None:
        given = kernels.expand(len(b), -1, -1, -1)[:, 0]
        each = [Finding("given", {}, "flat", False, kernel) for kernel in given]
    strength = b.new_full((len(b), 1, 1, 1), kernels is not None)
    return BlurFindings(each, ToneCurve.of(b), strength)
