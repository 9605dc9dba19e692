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
from .candidates import FREEDOM, KINDS, Candidate
from .evidence import Assessed, BlurEvidence
from .finding import LARGEST, BlurFindings, Finding
from .photographs import PhotoBatch, Photographs
from .polish import polish, refitted
from .pyramid import Rounds
from .roll import with_fields
from .sharp_parts import SharpParts
from .tone_curve import curvature, curve_where, usual_curve

SMALLEST, STAGES = 32, 8  # a picture's side; the calls of `report`
_SMALL = 300**2  # pixels, up to which fits against the learned prior take little time
# Least `curvature`s. An estimated kernel's errors hide a curve, and most photographs have one.
_MAYBE_CURVED, _CLEARLY_CURVED = -0.03, 0.03
_STRETCHES = (1.0, 0.7, 0.8, 0.9, 1.1, 1.25, 1.4)
_WORTH = 0.01  # the gain over a given kernel that justifies a change
_BEATEN = 0.06  # the gain by which the simpler model may fall short, and still be the better
_ROUNDING = 0.1  # the mass by which two drawings of one formula differ
_SRGB = 2.4  # the gamma of the `ToneCurve` nearest to it
Report = Callable[[], object]


def _rounds(photos: PhotoBatch, largest: int) -> Rounds:
    photographs = Photographs.of(photos)
    return Rounds(photographs, largest, photographs.from_file & (photos.linear is not False))


def _is_curved(rounds: Rounds, kernel: Tensor, linear: bool | None, least: float) -> Tensor:
    if linear is not None or not rounds.curved.any():
        return rounds.curved
    found = rounds.by_support(
        rounds.start(kernel), 0, 1, lambda r, e: curvature(r.photographs, e.kernel)
    )
    return rounds.curved & (found > least)


def _tone(
    rounds: Rounds, kernel: Tensor, linear: bool | None, least: float = _MAYBE_CURVED
) -> ToneCurve:
    rounds = replace(rounds, curved=_is_curved(rounds, kernel, linear, least))
    return rounds.by_support(
        rounds.start(kernel), 0, 1, lambda r, e: curve_where(r.curved, r.photographs, e.kernel)
    )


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
    rounds = _rounds(photos, largest)
    if model in ("defocus", "motion"):
        formula = BlurEvidence.of(rounds, ToneCurve.of(rounds.photographs.values)).best_formula(
            model, largest
        )
        return _findings(b, rounds, _with_own_curve(rounds, formula, photos.linear), named=True)
    rough = rough_kernel(rounds, report)
    best, *others = candidates_for(rounds, rough, model, photos.linear, report)
    tone = best.tone
    for other in others:
        best = choose_rows(trust.is_better(other.signs, best.signs), other, best)
    kernel = best.candidate.kernel
    free = (best.candidate.kind == KINDS.index("shake")) & (best.signs.odds(trust.HELPS) > 0)
    if b[0, 0].numel() <= _SMALL and free.any():
        kernel = choose_rows(free, _refitted(rounds, Estimate(kernel, best.tone)), kernel)
    fitting = replace(best.candidate, kernel=shapes.framed(kernel, largest // 2))
    found = _findings(b, rounds, replace(best, candidate=fitting), named=model != "auto")
    return with_fields(found, rounds, rough, replace(best, tone=tone)) if fields else found


def rough_kernel(rounds: Rounds, report: Report) -> Tensor:
    """Of two from the trained round, the one that is likelier to help."""
    evidence = BlurEvidence.of(rounds, rounds.allowed(usual_curve(rounds.photographs.values)))
    kernels = rounds.descend_twice(report)
    first, second = (
        evidence.assessed(Candidate.of("shake", k, k.shape[-1])).signs.odds(trust.HELPS)
        for k in kernels
    )
    return choose_rows(first >= second, *kernels)


def _with_own_curve(rounds: Rounds, candidate: Candidate, linear: bool | None) -> Assessed:
    return BlurEvidence.of(rounds, _tone(rounds, candidate.kernel, linear)).assessed(candidate)


def candidates_for(
    rounds: Rounds, rough: Tensor, model: str, linear: bool | None, report: Report
) -> list[Assessed]:
    """That of the `model`. For "auto" one of any shape, and then any that might be better."""
    kernel = polish(rounds, Estimate(rough, _tone(rounds, rough, True)))
    report()
    evidence = BlurEvidence.of(rounds, _tone(rounds, kernel, True))
    gain = evidence.spectrum.gains(kernel)[:, 0]
    # All that assumed a curve. An inexact kernel hides one, so "none" must also explain as much.
    if (doubted := rounds.curved & ~_is_curved(rounds, kernel, linear, _MAYBE_CURVED)).any():
        plain = BlurEvidence.of(rounds, ToneCurve.of(gain))
        again = rough_kernel(replace(rounds, curved=torch.zeros_like(doubted)), lambda: None)
        other = polish(rounds, Estimate(again, plain.tone))
        kernel, rough, tone = choose_rows(
            doubted & (plain.spectrum.gains(other)[:, 0] > gain - _BEATEN),
            (other, again, plain.tone),
            (kernel, rough, evidence.tone),
        )
        evidence = BlurEvidence.of(rounds, tone)
    free = Candidate.of("shake", kernel, kernel.shape[-1])
    bell, alike = candidates.gaussian(rough)
    report()
    if model != "auto":
        return [evidence.assessed(free if model == "shake" else bell)]
    first = evidence.assessed(choose_rows(alike, bell, free))
    formula = evidence.best_formula(model, rounds.largest)
    found = [first]
    if (rival := evidence.gain(formula) > (first.signs.gain - _BEATEN).relu()).any():
        found.append(choose_rows(rival, _with_own_curve(rounds, formula, linear), first))
    return found


def _refitted(rounds: Rounds, start: Estimate) -> Tensor:
    def fit(group: Rounds, old: Estimate) -> Tensor:
        return shapes.centred(
            refitted(group.photographs, old.tone, old.kernel), start.kernel.shape[-1]
        )

    return rounds.by_support(start, 0, 1, fit)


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
    kernel, rounds = _square(kernels, b), _rounds(photos, scales.SUPPORTS[-1])
    evidence = BlurEvidence.of(rounds, _tone(rounds, kernel, linear))
    given = Candidate.of("given", kernel, kernel.shape[-1])
    formula = candidates.nearest_formula(kernel)
    alike = (formula.kernel - kernel).abs().sum((1, 2, 3)) < _ROUNDING
    given = choose_rows(alike, formula, given)
    return _findings(b, rounds, evidence.assessed(given))


@torch.no_grad()
def refine(photos: PhotoBatch, kernels: Tensor, report: Report) -> BlurFindings:
    """The given kernel stays unless the picture's spectrum speaks for another."""
    b, linear = photos.b, photos.linear
    as_given = _nothing(b, kernels)
    if min(b.shape[2:]) < SMALLEST:
        return as_given
    given, side = _square(kernels, b), scales.SUPPORTS[-1]
    rounds = _rounds(photos, min(side, min(b.shape[2:]) // 2))
    evidence = BlurEvidence.of(rounds, tone := _tone(rounds, given, linear, _CLEARLY_CURVED))
    stretched = torch.cat([shapes.resampled(given, factor, side) for factor in _STRETCHES], 1)
    gains = evidence.spectrum.gains(stretched)
    before, gains[:, 1:] = gains[:, 0], gains[:, 1:] - 5 * _WORTH
    start = stretched.take_along_dim(gains.argmax(1)[:, None, None, None], 1)
    report()
    kernel = _refitted(rounds, Estimate(start, tone))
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
        rounds = _rounds(photos, scales.SUPPORTS[-1])
        tone = choose_rows(files, _tone(rounds, _square(kernels, b), linear, _CLEARLY_CURVED), tone)
    return tone if linear or (files.any() and (tone.gamma > 1).any()) else None
