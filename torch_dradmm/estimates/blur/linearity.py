"""Whether the values of a photograph are behind a tone curve at all, and then behind which."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._tone import ToneCurve
from ...models.estimator.round import Estimate
from .candidates import Candidate
from .evidence import Assessed, BlurEvidence
from .pyramid import Rounds
from .tone_curve import curvature, curve_where

# The log-odds of a curve, linear in `curve_signs`. `python -m benchmarks.fit_trust` fits them.
CURVED = (-0.21, 17.53, 0.41, 22.61, 0.69)
_CLEARLY = 0.03  # a `curvature`


def curve_signs(usual: BlurEvidence, kernel: Tensor) -> Tensor:
    """`(N, 5)` for an estimated kernel, whose errors could mislead any one of them: a constant, the
    `curvature`, what the `usual` curve adds to the fit of the spectrum, and the round's opinion."""

    def measured(group: Rounds, old: Estimate) -> tuple[Tensor, ...]:
        opinion = group.once(group.view(old, 0), old).curved
        return *curvature(group.photographs, old.kernel), opinion

    rounds, plain = usual.rounds, BlurEvidence.of(usual.rounds, ToneCurve.of(kernel))
    trace, size, opinion = rounds.by_support(rounds.start(kernel), 0, 1, measured)
    lead = (usual.spectrum.gains(kernel) - plain.spectrum.gains(kernel))[:, 0].clamp(-0.1, 0.1)
    return torch.stack([torch.ones_like(trace), trace, size, lead, opinion], 1)


def is_curved(usual: BlurEvidence, kernel: Tensor, linear: bool | None) -> Tensor:
    """By an estimated kernel. `linear` is the keyword of `deblur`."""
    possible = usual.rounds.curved
    if linear is not None or not possible.any():
        return possible
    return possible & (curve_signs(usual, kernel) @ kernel.new_tensor(CURVED) > 0)


def is_clearly_curved(rounds: Rounds, kernel: Tensor, linear: bool | None) -> Tensor:
    """By the caller's kernel, with which the values are taken as they are in case of doubt."""
    if linear is not None or not rounds.curved.any():
        return rounds.curved
    found = rounds.by_support(
        rounds.start(kernel), 0, 1, lambda r, e: curvature(r.photographs, e.kernel)[0]
    )
    return rounds.curved & (found > _CLEARLY)


def fitted_curve(rounds: Rounds, kernel: Tensor, curved: Tensor) -> ToneCurve:
    rounds = replace(rounds, curved=curved)
    return rounds.by_support(
        rounds.start(kernel), 0, 1, lambda r, e: curve_where(r.curved, r.photographs, e.kernel)
    )


def with_curve(rounds: Rounds, candidate: Candidate, curved: Tensor) -> Assessed:
    tone = fitted_curve(rounds, candidate.kernel, curved)
    return BlurEvidence.of(rounds, tone).assessed(candidate)


def with_own_curve(usual: BlurEvidence, candidate: Candidate, linear: bool | None) -> Assessed:
    return with_curve(usual.rounds, candidate, is_curved(usual, candidate.kernel, linear))
