"""What `deblur` reads off a photograph before the solve, and what it puts back after it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._checks import checked_together, read
from ..._diagnostics import Diagnostic, emit
from ..._tensors import map_tensors, widened
from ..._tone import to_linear, to_srgb
from ...estimates.blur import estimation, given, shapes
from ...estimates.blur.conclusion import SMALLEST
from ...estimates.blur.finding import LARGEST, BlurFindings, Finding
from ...estimates.blur.photographs import PhotoBatch
from ...estimates.blur.remainder import by_maps
from ...estimates.video import between_bars, is_interlaced, one_field
from ..measurement import KernelUncertainty, Measurement, Source
from ..noise.gaussian import Gaussian
from ..physics.camera import BlurField, Camera, camera_of
from ..priors.base import Prior
from ..priors.classical import TotalVariation
from .findings import Restoration
from .restore import restore

Knowledge = Literal["nothing", "guess", "kernel"]  # what the caller knows of the blur
# verdict ↦ (the finding, the remedy)
_DIAGNOSTICS = {
    "flat": (
        "The picture is too flat or too small to show its blur, so no kernel was estimated.",
        "Give the kernel if you know it.",
    ),
    "varies": (
        "The blur varies across the picture, so the result fades into the input where the kernel "
        "does not fit.",
        "Crop to a part with one blur.",
    ),
    "unclear": (
        "The estimated kernel cannot be trusted, so the result fades towards the input.",
        "Give the kernel, or its model and size, if you know them.",
    ),
}
_INTERLACED = (
    "The picture is interlaced: its odd lines are from another moment.",
    "Only the even ones were used; for both, deinterlace the video first.",
)


@checked_together()
def restore_photographs(
    data: Measurement, prior: Prior, knowledge: Knowledge, linear: bool | None
) -> Restoration:
    """`restore`, with the kernel and the tone curve found where they are not given."""
    b, mask, tile = data.b, data.mask, data.requested.tile
    noise = data.noise
    if not (isinstance(data.physics, Camera) and b.ndim == 4 and isinstance(noise, Gaussian)):
        return _as_given(data, prior, knowledge, bool(linear))
    photos, inside, found = PhotoBatch(b, mask, data.source.has_eight_bits(b), linear), None, None
    eight_bits = read(photos.eight_bits)
    may_have_bars = knowledge != "kernel" or (eight_bits.all() and noise.robust is not False)
    if may_have_bars and not data.physics.wraps:
        between, inside = without_bars(b, mask)
        photos = replace(photos, mask=between)
    if knowledge == "kernel":
        tone = given.tone_curve(photos, data.kernel) if linear or eight_bits.any() else None
    else:
        photos = replace(photos, b=progressive(b))
        found = _findings(data, photos, knowledge)
        tone = found.tone if any(each.linear for each in found.each) else None
    used = photos.mask
    if inside is not None and tile is not None:  # no tile may be without data
        used = inside | ~widened(inside, min(tile // 4, LARGEST))
        used = used if mask is None else mask & used
    data = replace(data.with_values(photos.b, used), tone=map_tensors(lambda x: x.to(b), tone))
    result = restore(data, prior) if found is None else _with_estimate(data, prior, found)
    x = result.picture
    if found is not None:
        rest, before = data.b, found.each
        if knowledge != "guess" and prior.maps_blur and not data.physics.wraps:
            rest, found = by_maps(photos, found)
            result = _with_findings(result, found.each, before)
        emit(diagnostics_of(found.each), len(b))
        plain = _faded(x, rest, found.strength)
        x = plain if used is None else torch.where(used, plain, x)  # a hole has no input to show
    if inside is not None:
        x = torch.where(inside if mask is None else inside | ~mask, x, b)
    return replace(result, picture=x)


def _as_given(data: Measurement, prior: Prior, knowledge: Knowledge, linear: bool) -> Restoration:
    """On the values or on their sRGB light. An explicit objective's result is not faded."""
    if linear:
        data = replace(data.with_values(to_linear(data.b), data.mask), source=Source())
    if knowledge == "kernel":
        result = restore(data, prior)
    else:
        photos = PhotoBatch(data.b, data.mask, data.source.has_eight_bits(data.b), False)
        found = _findings(data, photos, knowledge)
        emit(diagnostics_of(found.each), len(data.b))
        each = [replace(finding, linear=linear) for finding in found.each]
        result = _with_estimate(data, prior, replace(found, each=each))
        if (found.strength < 1).any():  # the input would bring its noise back
            plain = data.with_values(data.b, data.mask)
            x = _faded(result.picture, restore(plain, prior).picture, found.strength)
            result = replace(result, picture=x)
    return replace(result, picture=to_srgb(result.picture)) if linear else result


def _findings(data: Measurement, photos: PhotoBatch, knowledge: Knowledge) -> BlurFindings:
    b, kernel = photos.b, data.kernel
    if torch.is_grad_enabled() and (b.requires_grad or kernel.requires_grad):
        raise ValueError(
            "No gradient passes through the estimate of a kernel. To hold it fixed, pass "
            "psf=dr.estimate_psf(image)."
        )
    if b.ndim != 4 or kernel.shape[1] > 1:
        raise ValueError("refine_psf=True is for 2-D pictures, with one kernel for all channels.")
    with stages(data.requested.options.get("progress", False)) as report:
        if knowledge == "guess":
            found = given.refine(photos, kernel, report)
        else:
            found = estimation.estimate(photos, "auto", None, report, not data.physics.wraps)
    return found


def _with_estimate(data: Measurement, prior: Prior, found: BlurFindings) -> Restoration:
    kernel = stacked(found.each, data.b)
    doubt = data.b.new_tensor([each.verdict in _DIAGNOSTICS for each in found.each])
    physics, noise = replace(camera_of(data, "An estimate"), kernel=kernel), data.noise
    if (grid := _grids(found.each, kernel)) is not None:
        physics = replace(physics, field=BlurField(grid, tuple(data.b.shape[2:])))
    unused = data.mask is None and not found.strength.any()
    if unused and isinstance(noise, Gaussian):
        # The input is the result, so spend little.
        physics, noise, prior = replace(physics, kernel=None), Gaussian(0 * doubt), TotalVariation()
    data = replace(data, physics=physics, noise=noise, kernel_uncertainty=KernelUncertainty(doubt))
    result = restore(data, prior)
    return replace(result, findings=lambda: result.findings() | {"blur": found.each, "psf": kernel})


def _grids(findings: list[Finding], kernel: Tensor) -> Tensor | None:
    """One for each sample, if any has its own."""
    grids = [each.grid for each in findings if each.grid is not None]
    if not grids:
        return None
    counts, rows = max(grid.shape[:2] for grid in grids), []
    for own, each in zip(kernel, findings, strict=True):
        grid = shapes.framed(
            own[None] if each.grid is None else each.grid.to(own), kernel.shape[-1] // 2
        )
        cells = F.interpolate(grid.flatten(2).movedim(2, 0)[None], counts, mode="bilinear")
        rows.append(cells[0].movedim(0, 2).unflatten(2, kernel.shape[2:]))
    return torch.stack(rows)


def _with_findings(result: Restoration, each: list[Finding], before: list[Finding]) -> Restoration:
    """No certificate covers what a map has restored."""
    if all(new is old for new, old in zip(each, before, strict=True)):
        return result
    kernel = stacked(each, result.picture)
    changed = {"blur": each, "psf": kernel, "psf_grid": _grids(each, kernel)}
    solution = replace(result.solution, certified=False)
    return Restoration(result.picture, solution, lambda: result.findings() | changed)


def diagnostics_of(findings: list[Finding]) -> list[Diagnostic]:
    return [
        Diagnostic(each.verdict, finding, remedy, row)
        for row, each in enumerate(findings)
        if each.verdict in _DIAGNOSTICS
        for finding, remedy in [_DIAGNOSTICS[each.verdict]]
    ]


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


def stacked(findings: list[Finding], like: Tensor, size: int | None = None) -> Tensor:
    """The kernels as `(N, 1, side, side)`."""
    half = max(max(f.kernel.shape) for f in findings) // 2 if size is None else (size - 1) // 2
    kernels = torch.stack([shapes.framed(each.kernel.to(like), half) for each in findings])
    even = size is not None and size % 2 == 0
    return F.pad(kernels, [int(even), 0] * 2)[:, None]


def _faded(x: Tensor, plain: Tensor, strength: Tensor) -> Tensor:
    """`x` where the coarse map `strength` is 1, and `plain` where it is 0."""
    return torch.lerp(plain, x, F.interpolate(strength.to(x), x.shape[2:], mode="bilinear"))


@contextmanager
def stages(show: bool) -> Iterator[Callable[[], object]]:
    """A progress bar for the estimator."""
    if not show:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=estimation.STAGES, desc="kernel", bar_format=layout) as bar:
        yield bar.update
        bar.update(estimation.STAGES - bar.n)
