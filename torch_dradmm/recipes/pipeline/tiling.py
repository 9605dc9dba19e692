"""Solving a large image in overlapping tiles."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._checks import require_count
from ..._tensors import region
from ...ops.transforms import along
from ...solver.solution import Solution
from ..measurement import Measurement
from ..physics.camera import Camera, placed
from .findings import TiledSolution

Window = Sequence[slice]  # a tile, along each spatial axis


def solve_tiled(
    solve: Callable[[Tensor, Tensor | None, Window], tuple[Tensor, Solution]],
    camera: Camera,
    b: Tensor,
    mask: Tensor | None,
    tile: int,
    progress: bool,
) -> tuple[Tensor, TiledSolution]:
    """Blend `solve` over tiles of `b` with at most `tile` pixels a side."""
    from tqdm.auto import tqdm

    require_count(tile, "tile")
    if camera.boundary == "periodic":
        raise ValueError('A tile does not wrap around; use boundary="unknown" with tile=.')
    reaches = camera.widths(b)
    axes = [
        _layout(size, tile, overlap_for(reach, camera.factor, b.ndim - 2), camera.factor, b)
        for size, reach in zip(b.shape[2:], reaches, strict=True)
    ]
    result = b.new_zeros((*b.shape[:2], *[camera.factor * size for size in b.shape[2:]]))
    outcomes = []
    for pieces in tqdm(list(itertools.product(*axes)), "tiles", disable=not progress):
        window = [part for part, _ in pieces]
        index = (..., *window)
        if mask is not None and not mask[index].flatten(2).any(2).all():
            raise ValueError(f"The mask hides a whole tile of {tile} pixels; use a larger tile.")
        x, solution = solve(b[index].contiguous(), None if mask is None else mask[index], window)
        for axis, (_, share) in enumerate(pieces, 2 - b.ndim):
            x = x * along(share, axis)
        place = [slice(camera.factor * part.start, camera.factor * part.stop) for part, _ in pieces]
        region(result, place).add_(x)
        outcomes.append(TiledSolution.of(solution))
        del solution  # or two tiles' arrays would be alive at once
    return result, TiledSolution.joined(outcomes)


def overlap_for(kernel_width: int, factor: int, ndim: int = 2) -> int:
    """The pixels that neighbouring tiles share. A stack's kernel is wide, but faint at its rim."""
    return math.ceil((kernel_width + 16 if ndim == 3 else 1.5 * kernel_width + 32) / factor)


def _layout(
    size: int, tile: int, overlap: int, factor: int, like: Tensor
) -> list[tuple[slice, Tensor]]:
    """Equal tiles along one axis, each with its blending weights. These sum to 1 at each pixel."""
    if size <= tile:
        return [(slice(0, size), like.new_ones(factor * size))]
    if tile < 2 * overlap:
        raise ValueError(f"tile={tile} is too small for this kernel; use at least {2 * overlap}.")
    count = math.ceil((size - overlap) / (tile - overlap))
    width = math.ceil((size - overlap) / count) + overlap
    starts = [round(i * (size - width) / (count - 1)) for i in range(count)]
    place = (torch.arange(factor * width, dtype=like.dtype, device=like.device) + 0.5) / factor
    # The outer quarter of an overlap feels the tile's border, and is dropped.
    rise = (2 * place / overlap - 0.5).clamp(0, 1)
    shares = [
        torch.minimum(
            rise if i else torch.ones_like(rise),
            rise.flip(0) if i < count - 1 else torch.ones_like(rise),
        )
        for i in range(count)
    ]
    sums = like.new_zeros(factor * size)
    for start, share in zip(starts, shares, strict=True):
        sums[factor * start : factor * (start + width)] += share
    return [
        (slice(start, start + width), share / sums[factor * start : factor * (start + width)])
        for start, share in zip(starts, shares, strict=True)
    ]


def within(data: Measurement, window: Window) -> Measurement:
    """`data` with its maps and its grid of kernels cut to one tile; itself if it has none."""
    maps: dict[str, Any] = {
        name: region(x, window)
        for name, x in vars(data.noise).items()
        if isinstance(x, Tensor) and x.shape[2:].numel() > 1
    }
    data = replace(data, noise=replace(data.noise, **maps)) if maps else data
    return placed(data, window)
