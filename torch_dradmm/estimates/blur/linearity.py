"""Whether the values of a photograph are behind a tone curve at all, and then behind which."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._tone import ToneCurve
from ...models.estimator.round import Estimate
from .artefacts import PIXELS, artefacts
from .candidates import Candidate
from .evidence import Assessed, BlurEvidence
from .photographs import Sample
from .pyramid import Rounds
from .tone_curve import curvature, curve_where, usual_curve

# The log-odds of a curve, linear in `curve_signs`. `python -m benchmarks.fit_trust` fits them.
CURVED = (-0.7, 13.32, 1.14, 0.99, -8.71, 30.02)
_CLEARLY = 0.03  # a `curvature`
_TELLING = 0.25  # the most that a curve changes the ripples by; beyond it the kernel is at fault


def curve_signs(usual: BlurEvidence, kernel: Tensor) -> Tensor:
    """`(N, 6)` for an estimated kernel, whose errors could mislead any one of them: a constant, the
    `curvature`, the round's opinion, and what the `usual` curve adds to the ripples and to the fit
    of the spectrum. Only the ripples see the trails of clipped lamps."""

    def measured(group: Rounds, old: Estimate) -> tuple[Tensor, ...]:
        opinion = group.once(group.view(old, 0), old).curved
        tones, side = (usual_curve(old.kernel), ToneCurve.of(old.kernel)), old.kernel.shape[-1]
        samples = (Sample.of(group.photographs, tone, side, PIXELS) for tone in tones)
        bent, plain = artefacts(*((sample, old.kernel) for sample in samples))
        added = (bent.ripples - plain.ripples).clamp(-_TELLING, _TELLING)
        return *curvature(group.photographs, old.kernel), opinion, added

    signs = usual.rounds.by_support(usual.rounds.start(kernel), 0, 1, measured)
    lead = usual.spectrum.gains(kernel) - usual.without_curve.spectrum.gains(kernel)
    return torch.stack([torch.ones_like(signs[0]), *signs, lead[:, 0].clamp(-0.1, 0.1)], 1)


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
