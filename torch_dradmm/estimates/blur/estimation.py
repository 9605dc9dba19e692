"""From a batch of photographs to their kernels, their tone curves, and how far to trust those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._tensors import choose_rows
from ..._tone import ToneCurve
from ...models.estimator.round import Estimate
from . import candidates, scales, shapes, trust
from . import trust as signs
from .candidates import FREEDOM, KINDS, Candidate
from .finding import LARGEST, BlurFindings, Finding
from .photographs import PhotoBatch, Photographs, Sample
from .polish import polished, regrown
from .pyramid import Rounds
from .sharp_parts import SharpParts
from .spectrum import Spectrum
from .tone_curve import curvature, curve_where

SMALLEST, STAGES = 32, 8  # a picture's side; the calls of `report`
_SPECTRUM_PIXELS, _SAMPLE_PIXELS = 900**2, 320**2
_SMALL = 300**2  # pixels, up to which a polish with the learned prior takes little time
# Least `curvature`s. An estimated kernel's errors hide a curve, and most photographs have one.
_MAYBE_CURVED, _CLEARLY_CURVED = -0.03, 0.03
_STRETCHES = (1.0, 0.7, 0.8, 0.9, 1.1, 1.25, 1.4)
_WORTH = 0.01  # the gain over a given kernel that justifies a change
_UNSEEN = 0.04  # the loss of gain that polishing may cause, and still help
_ROUNDING = 0.1  # the mass by which two drawings of one formula differ
_SRGB = 2.4  # the gamma of the `ToneCurve` nearest to it
Report = Callable[[], object]


@dataclass(frozen=True, eq=False)
class BlurEvidence:
    """The photographs with their tone curves."""

    rounds: Rounds
    tone: ToneCurve
    spectrum: Spectrum
    flat: Tensor
    crispness: Tensor

    @staticmethod
    def of(rounds: Rounds, tone: ToneCurve) -> BlurEvidence:
        view = rounds.photographs.regions(tone, 0, 448, _SPECTRUM_PIXELS)
        spectrum = Spectrum(tone.to_light(view.values), view)
        return BlurEvidence(rounds, tone, spectrum, signs.is_flat(view), signs.crispness(view))

    def gain(self, candidate: Candidate) -> Tensor:
        return self.spectrum.gains(candidate.kernel)[:, 0]

    def assessed(self, choices: list[Candidate]) -> list[Tensor]:
        """Each one's `features`. The first is of any shape, unless the caller has named one."""
        harm = self.rounds.harm(Estimate(choices[0].kernel, self.tone))
        return [self.features(each, choices[0], harm) for each in choices]

    def features(self, candidate: Candidate, first: Candidate, harm: Tensor) -> Tensor:
        """`(N, 10)`: a constant, three signs of the picture, and six of this kernel."""

        def measured(group: Rounds, old: Estimate) -> tuple[Tensor, Tensor]:
            sample = Sample(group.photographs, old.tone, old.kernel.shape[-1], _SAMPLE_PIXELS)
            return signs.restoration_signs(sample, old.kernel)

        width, own = ((shapes.spread(each.kernel) + 0.5).log() for each in (first, candidate))
        gain = self.gain(candidate).clamp(-0.1, 0.4)
        bell = candidate.kind == KINDS.index("gaussian")  # it leaves no pattern in the spectrum
        columns = (
            *(torch.ones_like(harm), harm, self.crispness, width),
            gain,
            (own - 0.5).relu() * (1 - gain / 0.15).clamp(0, 1) * ~bell,  # wide, with little to show
            candidate.is_formula.to(harm.dtype),  # it has few ways to overfit the spectrum
            (own - width).abs(),
            *self.rounds.by_support(Estimate(candidate.kernel, self.tone), 0, 1, measured),
        )
        return torch.stack(columns, 1)

    def best_formula(self, model: str, largest: int) -> Candidate:
        side = scales.SUPPORTS[-1]
        finders = {"defocus": candidates.defocus, "motion": candidates.motion}
        found = [
            f(self.spectrum, largest, side) for n, f in finders.items() if model in (n, "auto")
        ]
        return choose_rows(self.gain(found[0]) > self.gain(found[-1]), found[0], found[-1])


def _rounds(photos: PhotoBatch, largest: int) -> Rounds:
    photographs = Photographs.of(photos)
    return Rounds(photographs, largest, photographs.from_file & (photos.linear is not False))


def _tone(
    rounds: Rounds, kernel: Tensor, linear: bool | None, least: float = _MAYBE_CURVED
) -> ToneCurve:
    def measured(group: Rounds, old: Estimate) -> ToneCurve:
        curved = group.curved
        if linear is None and curved.any():
            curved = curved & (curvature(group.photographs, old.kernel) > least)
        return curve_where(curved, group.photographs, old.kernel)

    return rounds.by_support(rounds.start(kernel), 0, 1, measured)


def _polished(rounds: Rounds, start: Estimate, from_guess: bool = False) -> Tensor:
    frame = rounds.photographs.frame

    def step(group: Rounds, old: Estimate) -> Tensor:
        kernel, halve = old.kernel, not from_guess and min(frame) >= 4 * SMALLEST
        kernel = regrown(group.photographs, old.tone, kernel) if halve else kernel
        learned = from_guess or frame[0] * frame[1] <= _SMALL
        kernel = polished(group.photographs, old.tone, kernel, learned)
        return shapes.centred(kernel, scales.SUPPORTS[-1])

    return rounds.by_support(start, 0, 1, step)


@torch.no_grad()
def estimate(photos: PhotoBatch, model: str, largest: int | None, report: Report) -> BlurFindings:
    """`model` is one of `MODELS`, and no kernel's side exceeds `largest`."""
    b = photos.b
    largest = largest or min(LARGEST, min(b.shape[2:]) // 3) | 1
    if min(b.shape[2:]) < SMALLEST:
        return _nothing(b)
    evidence, choices = candidates_for(photos, model, largest, report)
    rows = evidence.assessed(choices)
    better = trust.odds(rows[-1]) > trust.odds(rows[0])
    better &= evidence.gain(choices[-1]) > evidence.gain(choices[0]) - FREEDOM
    best, features = choose_rows(better, (choices[-1], rows[-1]), (choices[0], rows[0]))
    best = replace(best, kernel=shapes.framed(best.kernel, largest // 2))
    return _findings(b, evidence, best, features, named=model != "auto")


def candidates_for(
    photos: PhotoBatch, model: str, largest: int, report: Report
) -> tuple[BlurEvidence, list[Candidate]]:
    rounds, linear = _rounds(photos, largest), photos.linear
    if model in ("defocus", "motion"):
        plain = BlurEvidence.of(rounds, ToneCurve.of(rounds.photographs.values))
        evidence = BlurEvidence.of(
            rounds, _tone(rounds, plain.best_formula(model, rounds.largest).kernel, linear)
        )
        return evidence, [evidence.best_formula(model, rounds.largest)]
    rough = rounds.descend(report).kernel
    kernel = _polished(rounds, Estimate(rough, _tone(rounds, rough, linear)))
    report()
    evidence = BlurEvidence.of(rounds, _tone(rounds, kernel, linear))
    kernel, gain = _better(evidence, kernel, rough)
    # The descent assumed a curve, which the values may have turned out not to have.
    misled = rounds.curved & (evidence.tone.gamma == 1)
    if misled.any():
        again = replace(rounds, curved=rounds.curved & ~misled).descend(lambda: None).kernel
        other = _better(evidence, _polished(rounds, Estimate(again, evidence.tone)), again)
        kernel, rough = choose_rows(misled & (other[1] > gain), (other[0], again), (kernel, rough))
    free = Candidate.of("shake", kernel, kernel.shape[-1])
    bell, alike = candidates.gaussian(rough)
    report()
    if model != "auto":
        return evidence, [free if model == "shake" else bell]
    return evidence, [choose_rows(alike, bell, free), evidence.best_formula(model, rounds.largest)]


def _better(evidence: BlurEvidence, polished: Tensor, rough: Tensor) -> tuple[Tensor, Tensor]:
    """The polished kernel unless the spectrum speaks against it, and its gain."""
    rough = shapes.centred(rough, polished.shape[-1])
    after, before = evidence.spectrum.gains(torch.cat([polished, rough], 1)).T
    return choose_rows(after > before - _UNSEEN, (polished, after), (rough, before))


def _findings(
    b: Tensor, evidence: BlurEvidence, best: Candidate, features: Tensor, named: bool = False
) -> BlurFindings:
    """With a `named` model, even a sharp picture gets its kernel."""
    tone = evidence.tone
    parts = evidence.rounds.by_support(
        Estimate(best.kernel, tone),
        0,
        1,
        lambda r, e: SharpParts.of(r.photographs, e.tone, e.kernel),
    )
    strength, verdicts = trust.judged(features, evidence.flat, parts)
    blurred = verdicts < trust.VERDICTS.index("flat" if named else "sharp")
    tone = choose_rows(blurred, tone, ToneCurve.of(tone.gamma))
    numbers = torch.stack([verdicts, blurred, tone.gamma > 1, parts.mean(strength)], 1).tolist()
    each = []
    for found, (verdict, kept, curved, share) in zip(best.described(b), numbers, strict=True):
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
    formula = evidence.best_formula("auto", min(LARGEST, min(b.shape[2:]) // 3) | 1)
    alike = (formula.kernel - kernel).abs().sum((1, 2, 3)) < _ROUNDING
    given = choose_rows(alike, formula, given)
    return _findings(b, evidence, given, evidence.assessed([given])[0])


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
    kernel = _polished(rounds, Estimate(start, tone), from_guess=True)
    kernel = shapes.resampled(kernel, 1, side, -shapes.centroid(given).round())
    free = Candidate.of("shake", kernel * (kernel > 1e-12), side)
    formula = evidence.best_formula("auto", rounds.largest)
    alike = (shapes.spread(formula.kernel) / shapes.spread(given).clamp_min(0.1)).log2().abs() < 1
    better = evidence.gain(formula) > evidence.gain(free) - FREEDOM
    best = choose_rows(alike & better, formula, free)
    changed = (evidence.gain(best) > before + _WORTH) & ~evidence.flat
    each, numbers = [], torch.stack([changed, evidence.flat, tone.gamma > 1], 1).tolist()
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
