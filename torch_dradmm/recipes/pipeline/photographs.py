"""What `deblur` reads off a photograph before the solve, and what it puts back after it."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from ..._checks import checked_together, read
from ..._diagnostics import Diagnostic, emit
from ..._tensors import map_tensors, widened
from ..._tone import to_linear, to_srgb
from ...estimates.blur import estimation, given
from ...estimates.blur.finding import LARGEST, SMALLEST, BlurPlan
from ...estimates.blur.photographs import PhotoBatch
from ...estimates.video import between_bars, is_interlaced, one_field
from ..measurement import Measurement, Source
from ..noise.gaussian import Gaussian
from ..physics.camera import Camera
from ..priors.base import Prior
from .blind import diagnostics_of, restored_by, stages
from .captions import captions_in, keeping, photographs_in, restore_around_captions
from .false_colour import without_false_colour
from .findings import Restoration
from .restore import restore

Knowledge = Literal["nothing", "guess", "kernel"]  # what the caller knows of the blur
_INTERLACED = (
    "The picture is interlaced: its odd lines are from another moment.",
    "Only the even ones were used; for both, deinterlace the video first.",
)


@checked_together()
def restore_photographs(
    data: Measurement,
    prior: Prior,
    knowledge: Knowledge,
    linear: bool | None,
    region: Tensor | None = None,
) -> Restoration:
    """`restore`, with the kernel and the tone curve found where they are not given.

    A kernel is looked for only within the `region`.
    """
    b, mask, tile = data.b, data.mask, data.requested.tile
    noise = data.noise
    if not (isinstance(data.physics, Camera) and b.ndim == 4 and isinstance(noise, Gaussian)):
        return _as_given(data, prior, knowledge, bool(linear), region)
    photos, inside = photographs_in(data, linear), None
    eight_bits = read(photos.eight_bits)
    may_have_bars = knowledge != "kernel" or (eight_bits.all() and noise.robust is not False)
    if may_have_bars and not data.physics.wraps:
        between, inside = without_bars(b, mask)
        photos = replace(photos, mask=between)
    used = photos.mask
    if inside is not None and tile is not None:  # no tile may be without data
        used = inside | ~widened(inside, min(tile // 4, LARGEST))
        used = used if mask is None else mask & used
    if knowledge == "kernel":
        result = _with_kernel(data.with_values(b, used), prior, photos, bool(eight_bits.any()))
    else:
        photos = replace(photos, b=progressive(b))
        plans = _plans(data, photos, knowledge, region)
        result = _by_plans(plans, data.with_values(photos.b, used), prior)
        x = without_false_colour(result.picture, photos.b, [plan.finding for plan in plans])
        result = replace(result, picture=x)
    if inside is None:
        return result
    return replace(
        result, picture=torch.where(inside if mask is None else inside | ~mask, result.picture, b)
    )


def _with_kernel(
    data: Measurement, prior: Prior, photos: PhotoBatch, has_eight_bits: bool
) -> Restoration:
    b, kernels, letters = data.b, data.kernel, None
    curved = has_eight_bits or photos.linear
    tone = given.tone_curve(photos, kernels) if curved else None
    if isinstance(data.noise, Gaussian) and data.noise.robust is not False:  # or none is erased
        letters = captions_in(data, photos, tone)
    if curved and letters is not None:
        tone = given.tone_curve(photos.without(letters), kernels)
    data = replace(data, tone=map_tensors(lambda x: x.to(b), tone))
    return keeping(letters, data, lambda rest: restore(rest, prior))


def _by_plans(plans: list[BlurPlan], data: Measurement, prior: Prior) -> Restoration:
    letters = None
    if any(plan.overlay is not None for plan in plans):
        none = torch.zeros_like(data.b[:1, :1], dtype=torch.bool)
        letters = torch.cat([none if plan.overlay is None else plan.overlay for plan in plans])
    return keeping(letters, data, lambda rest: restored_by(plans, rest, prior))


def _as_given(
    data: Measurement, prior: Prior, knowledge: Knowledge, linear: bool, region: Tensor | None
) -> Restoration:
    """Restore the values, or with `linear` their light by the sRGB curve; no curve is estimated."""
    if linear:
        data = replace(data.with_values(to_linear(data.b), data.mask), source=Source())
    if knowledge == "kernel":
        result = restore_around_captions(data, prior)
    else:
        plans = _plans(data, photographs_in(data, False), knowledge, region)
        result = _by_plans(plans, data, prior)
    return replace(result, picture=to_srgb(result.picture)) if linear else result


def _plans(
    data: Measurement, photos: PhotoBatch, knowledge: Knowledge, region: Tensor | None
) -> list[BlurPlan]:
    b, kernel = photos.b, data.kernel
    if torch.is_grad_enabled() and (b.requires_grad or kernel.requires_grad):
        raise ValueError(
            "No gradient passes through the estimate of a kernel. To hold it fixed, pass "
            "psf=dr.estimate_psf(image)."
        )
    if b.ndim != 4 or kernel.shape[1] > 1:
        raise ValueError("refine_psf=True is for 2-D pictures, with one kernel for all channels.")
    if region is not None:
        photos = replace(photos, mask=region if photos.mask is None else photos.mask & region)
    with stages(data.requested.options.get("progress", False), len(b)) as report:
        plans = [
            given.refine(photo, kernel[row % len(kernel), None], report)
            if knowledge == "guess"
            else estimation.estimate(photo, "auto", None, report, not data.physics.wraps)
            for row, photo in enumerate(photos.each())
        ]
    emit(diagnostics_of([plan.finding for plan in plans]), len(b))
    return plans


def without_bars(b: Tensor, mask: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """`mask` less any bars around the pictures, and the pixels between those if there are some."""
    inside = between_bars(b) if min(b.shape[2:]) >= SMALLEST else None
    if inside is None or inside.all():
        return mask, None
    return inside if mask is None else mask & inside, inside


def progressive(b: Tensor) -> Tensor:
    """`b` with one field of each interlaced frame."""
    if min(b.shape[2:]) < SMALLEST:
        return b
    woven = is_interlaced(b)
    rows = [row for row, found in enumerate(woven.tolist()) if found]
    emit([Diagnostic("interlaced", *_INTERLACED, row) for row in rows], len(b))
    return one_field(b, woven) if rows else b
