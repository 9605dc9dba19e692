"""From a batch of photographs to their kernels, their tone curves, and how far to trust those."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._tensors import choose_rows
from ...models.estimator.round import Estimate
from . import candidates, shapes, trust
from .attempts import Attempts, attempts, held_linear
from .candidates import FREEDOM, KINDS, Candidate
from .conclusion import SMALLEST, findings_of, without_estimate
from .evidence import Assessed, BlurEvidence, best_of
from .finding import LARGEST, BlurFindings
from .likelihood import likeliest
from .linearity import fitted_curve, is_curved, with_curve, with_own_curve
from .photographs import PhotoBatch
from .pyramid import Report, Rounds
from .refitting import refitted
from .roll import with_fields

STAGES = 8  # the calls of `report`
_HOPELESS = -1.5  # log-odds, below which a rough kernel is not worth its last fit
_SURE = 2.0  # and above which least squares mends its errors instead of adding to them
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
    tried, options = candidates_for(usual, model, photos.linear, report)
    rough, tone = tried.best.candidate.kernel, options[0].tone
    best = best_of(options, trust.BETTER)
    kernel = finished(rounds, best)
    fitting = replace(best.candidate, kernel=shapes.framed(kernel, largest // 2))
    found = findings_of(b, rounds, replace(best, candidate=fitting), named=model != "auto")
    return with_fields(found, rounds, rough, replace(best, tone=tone)) if fields else found


def finished(rounds: Rounds, best: Assessed) -> Tensor:
    """The kernel to restore with. A shake's has taken up some of the scene's softness."""
    kernel, shaken = best.candidate.kernel, best.candidate.kind == KINDS.index("shake")
    thin = choose_rows(shaken, shapes.thinned(kernel), kernel)
    if not (sure := shaken & (best.signs.helps > _SURE)).any():
        return thin
    # A fit against restorations can drift with them. The spectrum needs none, and shows that.
    refit = shapes.thinned(rounds.fitted(refitted, Estimate(kernel, best.tone)))
    before, after = BlurEvidence.of(rounds, best.tone).spectrum.gains(torch.cat([thin, refit], 1)).T
    return choose_rows(sure & (after > before - FREEDOM), refit, thin)


def candidates_for(
    usual: BlurEvidence, model: str, linear: bool | None, report: Report
) -> tuple[Attempts, list[Assessed]]:
    """The round's attempts, and the `model`'s own kernel. For "auto" that is one of any shape, and
    then any formula that might be better."""
    rounds = usual.rounds
    formula = usual.best_formula(model, rounds.largest) if model == "auto" else None
    promise = torch.zeros_like(usual.tone.gamma) if formula is None else usual.gain(formula)
    tried = attempts(usual, promise, report)
    # A fit under the wrong curve would hide that it is wrong.
    curved = is_curved(usual, tried.best.candidate.kernel, linear)
    tried = held_linear(tried, usual, promise, rounds.curved & ~curved)
    attempt, discord = tried.best, tried.best.signs.discord
    kernel = rough = attempt.candidate.kernel
    hopeful = attempt.signs.is_open(promise) & (attempt.signs.helps > _HOPELESS)
    if hopeful.any():
        start = Estimate(rough, fitted_curve(rounds, rough, curved))
        kernel = choose_rows(hopeful, rounds.fitted(likeliest, start), rough)
    report()
    curved = is_curved(usual, kernel, linear)
    evidence = BlurEvidence.of(rounds, fitted_curve(rounds, kernel, curved))
    free = Candidate.of("shake", kernel, kernel.shape[-1])
    bell, alike = candidates.gaussian(rough)
    report()
    if formula is None:
        return tried, [evidence.assessed(free if model == "shake" else bell).disputed(discord)]
    first = evidence.assessed(choose_rows(alike, bell, free)).disputed(discord)
    formula = _found_again(usual, formula, rounds.curved & ~curved)
    if not (rival := evidence.gain(formula) > (first.signs.gain - _BEATEN).relu()).any():
        return tried, [first]
    its_own = is_curved(usual, formula.kernel, linear)
    formula = _found_again(usual, formula, rival & curved & ~its_own)
    second = with_curve(rounds, formula, its_own).beside(first.candidate.kernel)
    return tried, [first, choose_rows(rival, second, first)]


def _found_again(usual: BlurEvidence, formula: Candidate, plain: Tensor) -> Candidate:
    """Where the values have turned out `plain`: a curve that is not there moves the zeros."""
    if not plain.any():
        return formula
    again = usual.without_curve.best_formula("auto", usual.rounds.largest)
    return choose_rows(plain, again, formula)
