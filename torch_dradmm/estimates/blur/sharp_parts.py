"""The parts of a picture that its kernel did not blur: a caption, or a subject in focus.

Edges that came through the kernel hold only noise at the frequencies that it does not pass.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import magnitude_squared, map_tensors, per_sample, region, sample_mean, sample_sum
from ..._tone import ToneCurve
from ...models.estimator.fits import (
    gradient,
    joined,
    local_maximum,
    local_mean,
    roughness,
    transfer,
)
from ...models.estimator.round import CELL, View
from ...ops.transforms import fast_size
from ..statistics import quantiles, ramp
from . import scales
from .photographs import Photographs

_TILE, _DIP = 1024, 0.01
_NEAR = 5  # cells along a side, over which the evidence is pooled
# Amplitudes in the dips, over that of an edge without any blur: what a kernel's errors may leave,
# and how much more than a blurred part's makes a part sharp.
_ERRORS, _SHARP = 0.35, 0.35


@dataclass(frozen=True, eq=False)
class SharpParts:
    """Both are maps of cells, `(N, 1, rows, columns)`."""

    sharp: Tensor  # from 0 to 1
    edges: Tensor  # their power

    @staticmethod
    def of(photographs: Photographs, tone: ToneCurve, kernel: Tensor) -> SharpParts:
        def of_tile(*index: slice) -> SharpParts:
            mask = None if photographs.mask is None else region(photographs.mask, index)
            view = scales.view_at(region(photographs.values, index), mask, tone, 0)
            return SharpParts(_sharp(view, tone, kernel), cell_contrast(view.values))

        rows, columns = (scales.spans(n, _TILE, CELL) for n in photographs.frame)
        return _side_by_side([_side_by_side([of_tile(r, c) for c in columns], 3) for r in rows], 2)

    def mean(self, x: Tensor) -> Tensor:
        """`(N,)`, over the picture's edges."""
        return sample_sum(self.edges * x) / sample_sum(self.edges)


def cell_contrast(values: Tensor) -> Tensor:
    """The power of the edges in each cell, where a restoration gains or loses."""
    power, mean = (F.avg_pool2d(x, CELL, ceil_mode=True) for x in (values.square(), values))
    return power - mean.square() + 1e-4


def _sharp(view: View, tone: ToneCurve, kernel: Tensor) -> Tensor:
    (height, width), side = view.values.shape[2:], kernel.shape[-1]
    grid = [fast_size(n + side) for n in (height, width)]
    values, rough = joined(view.values, grid), roughness(grid, kernel)
    passes = magnitude_squared(transfer(kernel, grid))
    dips = _DIP * rough / (passes + _DIP * rough + 1e-12)
    # A clipped lamp would ring far into the dark around it.
    lamps = F.pad((view.clipped > 0.3).to(values.dtype), (0, grid[1] - width, 0, grid[0] - height))
    light = tone.to_light(values)
    slopes = gradient(light) * (1 - local_maximum(lamps, max(side // 2, 7)))
    band, spectrum = torch.exp(-0.5 * rough), rfft2(slopes)
    unblurred = sample_mean((dips * band).square()) / band.square().mean()
    # Of all blurred things a point leaves most there, and a thin trail nearly as much as no blur.
    point = passes * rough * band.square()
    trail = (sample_mean(point * dips.square()) / sample_mean(point) / (unblurred + 1e-12)).sqrt()
    # Clipping, gaps and the frame cut edges short, which leaves the same trace.
    cut = ((view.clipped > 0.3) | (view.mask < 0.7)).to(values.dtype)
    cut = F.pad(cut, (0, grid[1] - width, 0, grid[0] - height), value=1)
    # The filters spread a bright edge's trace over its dark surroundings.
    gain = local_maximum(tone.gain(values), side)

    def cells(passed: Tensor, counted: Tensor | float) -> Tensor:
        power = (irfft2(spectrum * passed, grid) / gain).square().sum(1, keepdim=True) * counted
        return F.avg_pool2d(power[..., :height, :width], CELL, ceil_mode=True)

    in_dips, in_all = cells(dips * band, 1 - local_maximum(cut, side)), cells(band, 1)
    noise = per_sample(quantiles(in_dips, [0.3], in_dips > 0)[0], 4) + 1e-8
    expected = per_sample(unblurred, 4) * local_mean(in_all, _NEAR) + 8 * noise
    amplitude = (local_mean((in_dips - 3 * noise).relu(), _NEAR) / expected).sqrt()
    of_points = per_sample(trail, 4) * _glinting(light[..., :height, :width])
    return local_mean(ramp(amplitude - of_points.clamp_min(_ERRORS), (0, _SHARP)), _NEAR)


def _glinting(light: Tensor) -> Tensor:
    """For each cell: near 1 where a few pixels hold all the light, and near 0 where it is even."""
    mean, power = (
        local_mean(F.avg_pool2d(x, CELL, ceil_mode=True), _NEAR) for x in (light, light.square())
    )
    return (1 - mean.square() / (power + 1e-12)).relu().sqrt()


def _side_by_side(parts: list[SharpParts], axis: int) -> SharpParts:
    return map_tensors(lambda *maps: torch.cat(maps, axis), *parts)
