"""Restoring photographs by the plans of the estimator: each kernel where it wins, blended."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..._diagnostics import Diagnostic
from ..._tensors import bounding_box, map_tensors
from ...estimates.blur import estimation, scales
from ...estimates.blur.finding import BlurPlan, Finding, Proposal
from ...kernels import batches
from ..measurement import KernelUncertainty, Measurement
from ..noise.gaussian import Gaussian
from ..physics.camera import BlurField, camera_of
from ..priors.base import Prior
from ..priors.classical import TotalVariation
from .findings import Restoration
from .restore import restore
from .tiling import within

_RIM = 16  # pixels around a kernel's part that are solved with it, besides the kernel's own reach
# verdict ↦ (the finding, the remedy)
_DIAGNOSTICS = {
    "flat": (
        "The picture is too flat or too small to show its blur, so no kernel was estimated.",
        "Give the kernel if you know it.",
    ),
    "partial": (
        "Only {:.0%} of the blurred detail was restored; no kernel fits the rest, which stays.",
        "To search one part by itself, give it as region=.",
    ),
    "blurred": (
        "The picture is still blurred: no kernel was found that restores it.",
        "Give the kernel if you know it, or the part that matters as region=.",
    ),
}


def diagnostics_of(findings: Sequence[Finding]) -> list[Diagnostic]:
    return [
        Diagnostic(each.verdict, finding.format(each.strength), remedy, row)
        for row, each in enumerate(findings)
        if each.verdict in _DIAGNOSTICS
        for finding, remedy in [_DIAGNOSTICS[each.verdict]]
    ]


def restored_by(plans: Sequence[BlurPlan], data: Measurement, prior: Prior) -> Restoration:
    """Solve the batch with each picture's main kernel, and then the parts that have others.

    The solution is that of the first solve. Where no kernel wins, the picture stays as it is.
    """
    level = min((plan.level for plan in plans if plan.parts), default=0)
    small = _reduced(data, level)
    if any(plan.finding.linear for plan in plans):
        tone = map_tensors(lambda *x: torch.cat(x).to(data.b), *(plan.tone for plan in plans))
        small = replace(small, tone=tone)
    doubt = data.b.new_tensor([not plan.exact for plan in plans])
    small = replace(small, kernel_uncertainty=KernelUncertainty(doubt))
    parts = [[(_at(level, plan, own), share) for own, share in plan.parts] for plan in plans]
    nothing = Proposal("none", {}, data.b.new_ones(1, 1, 1, 1))
    result = _solved(small, prior, [own[0][0] if own else nothing for own in parts])
    base = small.b
    if not isinstance(data.noise, Gaussian):  # the input would bring its noise back
        base = restore(small.with_values(small.b, small.mask), prior).picture
    elif small.mask is not None:  # a hole has no input to show
        base = torch.where(small.mask, base, result.picture)
    x = base.clone()
    for row, own in enumerate(parts):
        for number, (proposal, coarse) in enumerate(own):
            share = F.interpolate(coarse.to(x), x.shape[2:], mode="bilinear")[0]
            box = _box(share[0] > 0, proposal) if number else np.s_[:, :]
            if box is None:
                continue
            sharp = result.picture[row]
            if number:
                sharp = _solved(_part(small, row, box), prior, [proposal]).picture[0]
            place = np.s_[:, box[0], box[1]]
            x[row][place] += share[place] * (sharp - base[row][place])
    if level:  # the blur has left no detail that the larger size could add
        change = F.interpolate(x - small.b, scale_factor=2**level, mode="bicubic")
        rows, columns = (n - m for n, m in zip(data.b.shape[2:], change.shape[2:], strict=True))
        x = data.b + F.pad(change, (0, columns, 0, rows), "replicate")
    each = [plan.finding for plan in plans]
    kernel = stacked(each, data.b)
    found = {"blur": each, "psf": kernel, "psf_grid": _grids([x.grid for x in each], kernel)}
    return Restoration(x, result.solution, lambda: result.findings() | found)


def _reduced(data: Measurement, level: int) -> Measurement:
    if not level:
        return data

    def halved(x: Tensor) -> Tensor:
        return scales.halved(x, level) if x.shape[2:] == data.b.shape[2:] else x

    mask = None if data.mask is None else halved(data.mask.to(data.b)) > 0.99
    noise = map_tensors(halved, data.noise)
    noise = noise if noise.sigma is None else replace(noise, sigma=noise.sigma / 2**level)
    return replace(data.with_values(halved(data.b), mask), noise=noise)


def _at(level: int, plan: BlurPlan, proposal: Proposal) -> Proposal:
    """The proposal as it is solved. A part must stay in its place, to meet its neighbours."""
    proposal = proposal.enlarged(plan.level - level)
    is_alone = len(plan.parts) == 1 and plan.finding.verdict == "trusted"
    if is_alone or not proposal.is_free:
        return proposal
    return replace(proposal, kernel=batches.exactly_centred(proposal.kernel))


def _box(inside: Tensor, proposal: Proposal) -> tuple[slice, slice] | None:
    """The pixels that a solve for the part `inside` needs; None if that is empty."""
    if not inside.any():
        return None
    if proposal.grid is not None:  # it is laid over the whole picture
        return np.s_[:, :]
    return bounding_box(inside, _RIM + proposal.kernel.shape[-1] // 2)


def _part(data: Measurement, row: int, box: tuple[slice, slice]) -> Measurement:
    def own(x: Tensor) -> Tensor:
        return x[row : row + 1] if x.ndim and len(x) == len(data.b) else x

    b, mask = map_tensors(lambda x: own(x)[..., box[0], box[1]].contiguous(), (data.b, data.mask))
    weight = data.requested.weight
    requested = replace(
        data.requested, weight=None if weight is None else own(torch.as_tensor(weight))
    )
    noise, tone, doubt = map_tensors(
        own, (within(data, box).noise, data.tone, data.kernel_uncertainty)
    )
    part = data.with_values(b, mask)
    return replace(part, noise=noise, tone=tone, requested=requested, kernel_uncertainty=doubt)


def _solved(data: Measurement, prior: Prior, proposals: Sequence[Proposal]) -> Restoration:
    half = max(max(each.kernel.shape[2:]) for each in proposals) // 2
    kernel = torch.cat([batches.framed(each.kernel.to(data.b), half) for each in proposals])
    physics, noise = replace(camera_of(data, "An estimate"), kernel=kernel), data.noise
    if (grid := _grids([each.grid for each in proposals], kernel)) is not None:
        physics = replace(physics, field=BlurField(grid, tuple(data.b.shape[2:])))
    if not half and data.mask is None and isinstance(noise, Gaussian):
        # The input is the result, so spend little.
        physics = replace(physics, kernel=None)
        noise = Gaussian(data.b.new_zeros(len(data.b)))
        prior = TotalVariation()
    return restore(replace(data, physics=physics, noise=noise), prior)


def _grids(grids: Sequence[Tensor | None], kernels: Tensor) -> Tensor | None:
    """A grid of kernels for each sample, if any has its own."""
    if all(grid is None for grid in grids):
        return None
    counts, rows = max(grid.shape[:2] for grid in grids if grid is not None), []
    for kernel, own in zip(kernels, grids, strict=True):
        grid = batches.framed(
            kernel[None] if own is None else own.to(kernel), kernels.shape[-1] // 2
        )
        rows.append(
            F.interpolate(grid.permute(2, 3, 0, 1), counts, mode="bilinear").permute(2, 3, 0, 1)
        )
    return torch.stack(rows)


def stacked(findings: Sequence[Finding], like: Tensor, size: int | None = None) -> Tensor:
    """The kernels as `(N, 1, side, side)`."""
    half = max(max(f.kernel.shape) for f in findings) // 2 if size is None else (size - 1) // 2
    kernels = torch.stack([batches.framed(each.kernel.to(like), half) for each in findings])
    even = size is not None and size % 2 == 0
    return F.pad(kernels, [int(even), 0] * 2)[:, None]


@contextmanager
def stages(show: bool, pictures: int) -> Iterator[Callable[[], object]]:
    """A progress bar for the estimator."""
    if not show:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=pictures * estimation.STAGES, desc="kernel", bar_format=layout) as bar:
        yield bar.update
        bar.update(bar.total - bar.n)
