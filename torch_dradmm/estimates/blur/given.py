"""What a photograph says about the caller's kernel: its trust, its curve, and a better one."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._tensors import choose_rows
from ..._tone import ToneCurve
from ...models.estimator.round import Estimate
from . import scales, shapes, trust
from .candidates import FREEDOM, Candidate
from .conclusion import SMALLEST, without_estimate
from .evidence import BlurEvidence
from .finding import BlurFindings, Finding
from .linearity import fitted_curve, is_clearly_curved
from .photographs import PhotoBatch
from .pyramid import Report, Rounds
from .refitting import refitted

_STRETCHES = (1.0, 0.7, 0.8, 0.9, 1.1, 1.25, 1.4)
_WORTH = 0.01  # the gain over a given kernel that justifies a change
_SRGB = 2.4  # the gamma of the `ToneCurve` nearest to it


def _given_curve(rounds: Rounds, kernel: Tensor, linear: bool | None) -> ToneCurve:
    return fitted_curve(rounds, kernel, is_clearly_curved(rounds, kernel, linear))


def _square(kernels: Tensor, b: Tensor) -> Tensor:
    """Those of the caller, as the estimator takes them."""
    kernels = kernels.detach().mean(1, keepdim=True).float().relu().expand(len(b), -1, -1, -1)
    return shapes.framed(kernels, scales.SUPPORTS[-1] // 2)


@torch.no_grad()
def refine(photos: PhotoBatch, kernels: Tensor, report: Report) -> BlurFindings:
    """The given kernel stays unless the picture's spectrum speaks for another."""
    b, linear = photos.b, photos.linear
    as_given = without_estimate(b, kernels)
    if min(b.shape[2:]) < SMALLEST:
        return as_given
    given, side = _square(kernels, b), scales.SUPPORTS[-1]
    rounds = Rounds.of(photos, min(side, min(b.shape[2:]) // 2))
    tone = _given_curve(rounds, given, linear)
    evidence = BlurEvidence.of(rounds, tone)
    stretched = torch.cat([shapes.resampled(given, factor, side) for factor in _STRETCHES], 1)
    gains = evidence.spectrum.gains(stretched)
    before, gains[:, 1:] = gains[:, 0], gains[:, 1:] - 5 * _WORTH
    start = stretched.take_along_dim(gains.argmax(1)[:, None, None, None], 1)
    report()
    kernel = rounds.fitted(refitted, Estimate(start, tone))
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
    return replace(as_given, each=each, tone=tone)


@torch.no_grad()
def tone_curve(photos: PhotoBatch, kernels: Tensor) -> ToneCurve | None:
    """That of pictures with known kernels; None if the values are to be taken as they are."""
    b, linear = photos.b, photos.linear
    if linear is False:
        return None
    files = photos.eight_bits & (min(b.shape[2:]) >= 2 * SMALLEST) & (kernels[0, 0].numel() > 1)
    tone = ToneCurve.of(b.new_empty(len(b), dtype=torch.float32), _SRGB if linear else 1)
    if measured := bool(files.any()):
        rounds = Rounds.of(photos, scales.SUPPORTS[-1])
        tone = choose_rows(files, _given_curve(rounds, _square(kernels, b), linear), tone)
    return tone if linear or (measured and (tone.gamma > 1).any()) else None
