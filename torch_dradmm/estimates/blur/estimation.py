"""From a batch of photographs to their kernels, their tone curves, and how far to trust those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._tensors import choose_rows
from ..._tone import ToneCurve
from ...models.estimator.round import Estimate
from . import candidates, scales, shapes, trust
from .attempts import rough_kernel
from .candidates import FREEDOM, KINDS, Candidate
from .evidence import Assessed, BlurEvidence
from .finding import LARGEST, BlurFindings, Finding
from .likelihood import likeliest
from .linearity import fitted_curve, is_clearly_curved, is_curved
from .photographs import PhotoBatch, Photographs
from .pyramid import Rounds
from .refitting import refitted
from .roll import with_fields
from .sharp_parts import SharpParts

SMALLEST, STAGES = 32, 8  # a picture's side; the calls of `report`
_HOPELESS = -1.5  # log-odds, below which a rough kernel is not worth its last fit
_STRETCHES = (1.0, 0.7, 0.8, 0.9, 1.1, 1.25, 1.4)
_WORTH = 0.01  # the gain over a given kernel that justifies a change
_BEATEN = 0.06  # the gain by which the simpler model may fall short, and still be the better
_ROUNDING = 0.1  # the mass by which two drawings of one formula differ
_SRGB = 2.4  # the gamma of the `ToneCurve` nearest to it
Report = Callable[[], object]


def rounds_for(photos: PhotoBatch, largest: int) -> Rounds:
    photographs = Photographs.of(photos)
    return Rounds(photographs, largest, photographs.from_file & (photos.linear is not False))


@torch.no_grad()
def estimate(
    photos: PhotoBatch, model: str, largest: int | None, report: Report, fields: bool = False
) -> BlurFindings:
    """`model` is one of `MODELS`, and no kernel's side exceeds `largest`. With `fields`, a picture
    may get a grid of kernels."""
    b = photos.b
    largest = largest or min(LARGEST, min(b.shape[2:]) // 3) | 1
    if min(b.shape[2:]) < SMALLEST:
        return _nothing(b)
    rounds = rounds_for(photos, largest)
    usual = BlurEvidence.usual(rounds)
    if model in ("defocus", "motion"):
        formula = usual.best_formula(model, largest)
        return _findings(b, rounds, _with_own_curve(usual, formula, photos.linear), named=True)
    rough, (best, *others) = candidates_for(usual, model, photos.linear, report)
    tone = best.tone
    for other in others:
        best = choose_rows(trust.is_better(other.signs, best.signs), other, best)
    kernel = best.candidate.kernel
    kernel = choose_rows(
        best.candidate.kind == KINDS.index("shake"), shapes.thinned(kernel), kernel
    )
    fitting = replace(best.candidate, kernel=shapes.framed(kernel, largest // 2))
    found = _findings(b, rounds, replace(best, candidate=fitting), named=model != "auto")
    return with_fields(found, rounds, rough, replace(best, tone=tone)) if fields else found


def _with_own_curve(usual: BlurEvidence, candidate: Candidate, linear: bool | None) -> Assessed:
    kernel, rounds = candidate.kernel, usual.rounds
    tone = fitted_curve(rounds, kernel, is_curved(usual, kernel, linear))
    return BlurEvidence.of(rounds, tone).assessed(candidate)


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
    if (hopeful := attempt.signs.odds(trust.HELPS) > _HOPELESS).any():
        start = Estimate(rough, fitted_curve(rounds, rough, curved))
        kernel = choose_rows(hopeful, _by_support(likeliest, rounds, start), rough)
    report()
    evidence = BlurEvidence.of(rounds, fitted_curve(rounds, kernel, curved))
    free = Candidate.of("shake", kernel, kernel.shape[-1])
    bell, alike = candidates.gaussian(rough)
    report()
    if formula is None:
        return rough, [evidence.assessed(free if model == "shake" else bell)]
    found = [first := evidence.assessed(choose_rows(alike, bell, free))]
    if (plain := rounds.curved & ~curved).any():
        formula = choose_rows(plain, evidence.best_formula(model, rounds.largest), formula)
    if (rival := evidence.gain(formula) > (first.signs.gain - _BEATEN).relu()).any():
        found.append(choose_rows(rival, _with_own_curve(usual, formula, linear), first))
    return rough, found


def _by_support(
    fit: Callable[[Photographs, ToneCurve, Tensor], Tensor], rounds: Rounds, start: Estimate
) -> Tensor:
    def centred(group: Rounds, old: Estimate) -> Tensor:
        return shapes.centred(fit(group.photographs, old.tone, old.kernel), start.kernel.shape[-1])

    return rounds.by_support(start, 0, 1, centred)


def _findings(b: Tensor, rounds: Rounds, best: Assessed, named: bool = False) -> BlurFindings:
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


def _nothing(b: Tensor, kernels: Tensor | None = None) -> BlurFindings:
    each = [Finding("none", {}, "flat", False, b.new_ones(1, 1), 0.0)] * len(b)
    if kernels is not None:
        given = kernels.expand(len(b), -1, -1, -1)[:, 0]
        each = [Finding("given", {}, "flat", False, kernel) for kernel in given]
    return BlurFindings(each, ToneCurve.of(b), b.new_full((len(b), 1, 1, 1), kernels is not None))


def _given_curve(rounds: Rounds, kernel: Tensor, linear: bool | None) -> ToneCurve:
    return fitted_curve(rounds, kernel, is_clearly_curved(rounds, kernel, linear))


def _square(kernels: Tensor, b: Tensor) -> Tensor:
    """Those of the caller, as the estimator takes them."""
    kernels = kernels.detach().mean(1, keepdim=True).float().relu().expand(len(b), -1, -1, -1)
    return shapes.framed(kernels, scales.SUPPORTS[-1] // 2)


@torch.no_grad()
def judge(photos: PhotoBatch, kernels: Tensor) -> BlurFindings:
    """What `estimate` would have said, had it found these kernels."""
    b, linear = photos.b, photos.linear
    if min(b.shape[2:]) < SMALLEST:
        return _nothing(b, kernels)
    kernel, rounds = _square(kernels, b), rounds_for(photos, scales.SUPPORTS[-1])
    given = Candidate.of("given", kernel, kernel.shape[-1])
    formula = candidates.nearest_formula(kernel)
    alike = (formula.kernel - kernel).abs().sum((1, 2, 3)) < _ROUNDING
    given = choose_rows(alike, formula, given)
    return _findings(b, rounds, _with_own_curve(BlurEvidence.usual(rounds), given, linear))


@torch.no_grad()
def refine(photos: PhotoBatch, kernels: Tensor, report: Report) -> BlurFindings:
    """The given kernel stays unless the picture's spectrum speaks for another."""
    b, linear = photos.b, photos.linear
    as_given = _nothing(b, kernels)
    if min(b.shape[2:]) < SMALLEST:
        return as_given
    given, side = _square(kernels, b), scales.SUPPORTS[-1]
    rounds = rounds_for(photos, min(side, min(b.shape[2:]) // 2))
    tone = _given_curve(rounds, given, linear)
    evidence = BlurEvidence.of(rounds, tone)
    stretched = torch.cat([shapes.resampled(given, factor, side) for factor in _STRETCHES], 1)
    gains = evidence.spectrum.gains(stretched)
    before, gains[:, 1:] = gains[:, 0], gains[:, 1:] - 5 * _WORTH
    start = stretched.take_along_dim(gains.argmax(1)[:, None, None, None], 1)
    report()
    kernel = _by_support(refitted, rounds, Estimate(start, tone))
    kernel = shapes.resampled(kernel, 1, side, -shapes.centroid(given).round())
    free = Candidate.of("shake", kernel * (kernel > 1e-12), side)
    formula = evidence.best_formula("auto", rounds.largest)
    alike = (shapes.spread(formula.kernel) / shapes.spread(given).clamp_min(0.1)).log2().abs() < 1
    better = evidence.gain(formula) > evidence.gain(free) - FREEDOM
    best = choose_rows(alike & better, formula, free)
    flat = trust.is_flat(evidence.view)
    changed = (evidence.gain(best) > before + _WORTH) & ~flat
    each, numbers = [], torch.stack([changed, flat, tone.gamma > 1], 1).tolist()
    for old, new, (change, dull, curved) in zip(
        as_given.each, best.described(b), numbers, strict=True
    ):
        model, parameters, kernel = new if change else ("given", {}, old.kernel)
        each.append(Finding(model, parameters, "flat" if dull else "trusted", curved, kernel))
    return BlurFindings(each, tone, as_given.strength)


@torch.no_grad()
def tone_curve(photos: PhotoBatch, kernels: Tensor) -> ToneCurve | None:
    """That of pictures with known kernels; None if the values are to be taken as they are."""
    b, linear = photos.b, photos.linear
    if linear is False:
        return None
    files = photos.eight_bits & (min(b.shape[2:]) >= 2 * SMALLEST) & (kernels[0, 0].numel() > 1)
    tone = ToneCurve.of(b.new_empty(len(b), dtype=torch.float32), _SRGB if linear else 1)
    if files.any():
        rounds = rounds_for(photos, scales.SUPPORTS[-1])
        tone = choose_rows(files, _given_curve(rounds, _square(kernels, b), linear), tone)
    return tone if linear or (files.any() and (tone.gamma > 1).any()) else None
