"""What a photograph says about the caller's kernel: its tone curve, and a better kernel."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._tensors import choose_rows
from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.round import Estimate
from . import formulas, scales
from .finding import SMALLEST, BlurPlan, Finding, Proposal
from .overlay import overlays
from .photographs import PhotoBatch
from .pyramid import Report, Rounds
from .refitting import refitted
from .spectrum import FREEDOM, Spectrum
from .tone_curve import curvature, fitted_curve

_STRETCHES = (1.0, 0.7, 0.8, 0.9, 1.1, 1.25, 1.4)
_WORTH = 0.01  # the gain over a given kernel that justifies a change
_CLEARLY = 0.03  # the `curvature` below which the values are taken as they are
_SRGB = 2.4  # the gamma of the `ToneCurve` nearest to sRGB
_SIDE = scales.SUPPORTS[-1]


def _given_curve(rounds: Rounds, kernel: Tensor, linear: bool | None) -> ToneCurve:
    if linear is None and rounds.curved.any():
        start = rounds.start(kernel)
        found = rounds.by_support(start, 0, 1, lambda r, e: curvature(r.photographs, e.kernel))
        rounds = replace(rounds, curved=rounds.curved & (found > _CLEARLY))
    return fitted_curve(rounds, kernel)


def _square(kernels: Tensor, b: Tensor) -> Tensor:
    """The caller's kernels in the form that the estimator takes."""
    kernels = kernels.detach().mean(1, keepdim=True).float().relu().expand(len(b), -1, -1, -1)
    return scales.padded(kernels)


@torch.no_grad()
def refine(photo: PhotoBatch, kernel: Tensor, report: Report) -> BlurPlan:
    """Improve one picture's given kernel. It stays unless another explains the spectrum better."""
    b = photo.b
    best = Proposal("given", {}, kernel)
    tone = ToneCurve.of(b)
    rounds = Rounds.of(photo, min(_SIDE, min(b.shape[2:]) // 2))
    if (letters := overlays(photo, best.as_grid, rounds.tone)) is not None:
        rounds = Rounds.of(photo.without(letters), rounds.largest)
    if not (is_flat := rounds.photographs.is_flat()):
        given = _square(kernel, b)
        tone = _given_curve(rounds, given, photo.linear)
        spectrum = Spectrum.of(rounds.photographs, tone)
        stretched = torch.cat([batches.resampled(given, factor, _SIDE) for factor in _STRETCHES], 1)
        gains = spectrum.gains(stretched)[0]
        gains[1:] -= 5 * _WORTH
        report()
        fit = rounds.fitted(refitted, Estimate(stretched[:, gains.argmax(), None], tone))
        fit = batches.resampled(fit, 1, _SIDE, -batches.centroid(given).round())
        free = replace(formulas.shake(fit), kernel=batches.trimmed(fit * (fit > 1e-12)))
        rivals = [find(spectrum, rounds.largest) for find in (formulas.defocus, formulas.motion)]
        width = batches.width(given).clamp_min(0.1)
        rivals = [x for x in rivals if (batches.width(x.kernel) / width).log2().abs() < 1]
        new = max(
            [free, *rivals], key=lambda x: float(spectrum.gains(x.kernel)) - FREEDOM * (x is free)
        )
        best = new if spectrum.gains(new.kernel) > gains[0] + _WORTH else best
    verdict, linear = "flat" if is_flat else "trusted", bool(tone.gamma > 1)
    finding = Finding(best.model, best.parameters, verdict, linear, best.kernel[0, 0].to(b))
    return BlurPlan(finding, tone, [(best, b.new_ones(1, 1, 1, 1))], overlay=letters)


@torch.no_grad()
def tone_curve(photos: PhotoBatch, kernels: Tensor) -> ToneCurve | None:
    """The curve of pictures with known kernels; None if the values are to be taken as they are."""
    b, linear = photos.b, photos.linear
    if linear is False:
        return None
    files = photos.eight_bits & (min(b.shape[2:]) >= 2 * SMALLEST) & (kernels[0, 0].numel() > 1)
    tone = ToneCurve.of(b.new_empty(len(b), dtype=torch.float32), _SRGB if linear else 1)
    if measured := bool(files.any()):
        curve = _given_curve(Rounds.of(photos, _SIDE), _square(kernels, b), linear)
        tone = choose_rows(files, curve, tone)
    return tone if linear or (measured and (tone.gamma > 1).any()) else None
