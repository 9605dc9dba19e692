"""From a batch of photographs to their kernels, their tone curves, and how far to trust those."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._tensors import choose_rows
from ..._tone import ToneCurve
from ...models.estimator.round import Estimate
from . import candidates, shapes, trust
from .attempts import rough_kernel
from .candidates import KINDS, Candidate
from .conclusion import SMALLEST, findings_of, without_estimate
from .evidence import Assessed, BlurEvidence
from .finding import LARGEST, BlurFindings
from .likelihood import likeliest
from .linearity import fitted_curve, is_curved, with_own_curve
from .photographs import PhotoBatch
from .pyramid import Report, Rounds
from .refitting import refitted
from .roll import with_fields

STAGES = 8  # the calls of `report`
_HOPELESS = -1.5  # log-odds, below which a rough kernel is not worth its last fit
_BEATEN = 0.06  # the gain by which the simpler model may fall short, and still be the better


@torch.no_grad()
def estimate(
    photos: PhotoBatch, model: str, largest: int | None, report: Report, fields: bool = False
) -> BlurFindings:
    """`model` is one of `MODELS`, and no kernel's side exceeds `largest`. With `fields`, a picture
    may get a grid of kernels."""
    b = photos.b
    largest = largest or min(LARGEST, min(b.shape[2:]) // 3) | 1
    if min(b.shape[2:]) < SMALLEST:
        return without_estimate(b)
    rounds = Rounds.of(photos, largest)
    usual = BlurEvidence.usual(rounds)
    if model in ("defocus", "motion"):
        formula = usual.best_formula(model, largest)
        return findings_of(b, rounds, with_own_curve(usual, formula, photos.linear), named=True)
    rough, (best, *others) = candidates_for(usual, model, photos.linear, report)
    tone = best.tone
    for other in others:
        best = choose_rows(trust.is_better(other.signs, best.signs), other, best)
    kernel, shaken = best.candidate.kernel, best.candidate.kind == KINDS.index("shake")
    if (used := shaken & (trust.strength(best.signs.helps) > 0)).any():
        # The likeliest kernel takes up some of the scene's softness, which this gives back.
        kernel = choose_rows(used, rounds.fitted(refitted, Estimate(kernel, best.tone)), kernel)
    kernel = choose_rows(shaken, shapes.thinned(kernel), kernel)
    fitting = replace(best.candidate, kernel=shapes.framed(kernel, largest // 2))
    found = findings_of(b, rounds, replace(best, candidate=fitting), named=model != "auto")
    return with_fields(found, rounds, rough, replace(best, tone=tone)) if fields else found


def candidates_for(
    usual: BlurEvidence, model: str, linear: bool | None, report: Report
) -> tuple[Tensor, list[Assessed]]:
    """The rough kernel, and the `model`'s own. For "auto" that is one of any shape, and then any
    that might be better."""
    rounds = usual.rounds
    formula = usual.best_formula(model, rounds.largest) if model == "auto" else None
    promise = torch.zeros_like(usual.tone.gamma) if formula is None else usual.gain(formula)
    attempt = rough_kernel(usual, promise, report)
    kernel = rough = attempt.candidate.kernel
    # A fit under the wrong curve would hide that it is wrong.
    curved = is_curved(usual, rough, linear)
    hopeful = attempt.signs.is_open(promise) & (attempt.signs.helps > _HOPELESS)
    if hopeful.any():
        start = Estimate(rough, fitted_curve(rounds, rough, curved))
        kernel = choose_rows(hopeful, rounds.fitted(likeliest, start), rough)
    report()
    evidence = BlurEvidence.of(rounds, fitted_curve(rounds, kernel, curved))
    free = Candidate.of("shake", kernel, kernel.shape[-1])
    bell, alike = candidates.gaussian(rough)
    report()
    if formula is None:
        return rough, [evidence.assessed(free if model == "shake" else bell)]
    found = [first := evidence.assessed(choose_rows(alike, bell, free))]
    formula = _found_again_without_curve(rounds, formula, ~curved)
    if (rival := evidence.gain(formula) > (first.signs.gain - _BEATEN).relu()).any():
        if (rival & curved).any():
            plain = rival & curved & ~is_curved(usual, formula.kernel, linear)
            formula = _found_again_without_curve(rounds, formula, plain)
        second = with_own_curve(usual, formula, linear).beside(first.candidate.kernel)
        found.append(choose_rows(rival, second, first))
    return rough, found


def _found_again_without_curve(rounds: Rounds, formula: Candidate, rows: Tensor) -> Candidate:
    """A curve that is not there moves the zeros of the spectrum."""
    if not (rows := rows & rounds.curved).any():
        return formula
    plain = BlurEvidence.of(rounds, ToneCurve.of(rounds.photographs.values))
    return choose_rows(rows, plain.best_formula("auto", rounds.largest), formula)
