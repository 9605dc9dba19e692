"""A photograph that was restored place by place, and how that is reported."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ... import kernels
from ...models.estimator.fits import local_mean
from ...ops.varying_blur import middle_of
from ..statistics import ramp
from . import scales, shapes
from .finding import Finding

_CELLS = 60  # of the grid that is reported, about
# The root mean square of a change, from which it is made. A sharp photograph's soft background
# changes by less, and was meant to be so.
_WORTH = (0.006, 0.008)
# The spread of the logarithm of the map's sizes. With one simulated disk it is mostly under 0.1.
_DEPTH = (0.1, 0.15)


@dataclass(frozen=True, eq=False)
class LocalBlurs:
    """All but the picture are coarse maps, `(rows, columns)`."""

    picture: Tensor  # (C, H, W)
    strength: Tensor
    size: Tensor  # a disk's diameter or a motion's length, in the picture's pixels
    angle: Tensor  # a motion's in degrees, and NaN for a disk

    def finding(self, old: Finding) -> Finding:
        restored, grid = self.strength > 0, self._grid()
        typical = float((self.size * self.strength).sum() / self.strength.sum())
        return replace(
            old,
            model="map",
            parameters={"size": typical},
            verdict="trusted",
            linear=False,
            kernel=middle_of(grid),
            strength=round(float(self.strength.mean()), 3),
            grid=grid,
            map=torch.stack([self.size * restored, self.angle.where(restored, torch.nan)]),
        )

    def share_by_depth(self) -> Tensor:
        """The share of a result that is the map's, where one defocus fits the picture too.

        That kernel is the more exact at its own depth and rings at others. So where the blur of the
        edges varies, the mean of the two is better than either.
        """
        slopes = torch.stack(torch.gradient(self.picture.mean(0))).square().sum(0, keepdim=True)
        rows, columns = self.size.shape
        weights = self.strength * F.adaptive_avg_pool2d(slopes, (rows, columns))[0]
        weights, sizes = weights / weights.sum(), self.size.log()
        variance = (weights * (sizes - (weights * sizes).sum()).square()).sum()
        return ramp(variance.sqrt(), _DEPTH) / 2

    def _grid(self) -> Tensor:
        """For each cell with much to restore, the kernel deepest inside that part."""
        counts, strength = scales.cell_counts(self.size.shape, _CELLS), self.strength[None, None]
        depth = strength * local_mean(strength, 9)
        places = F.adaptive_max_pool2d(depth, counts, return_indices=True)[1].flatten()
        shares = F.adaptive_avg_pool2d(strength, counts).flatten()
        cells = torch.stack([shares, self.size.flatten()[places], self.angle.flatten()[places]], 1)
        each = [
            _kernel(*blur) if share > 0.25 else torch.ones(1, 1) for share, *blur in cells.tolist()
        ]
        half = max(max(kernel.shape) for kernel in each) // 2
        grid = torch.stack([shapes.framed(kernel.to(self.size), half) for kernel in each])
        return grid.unflatten(0, counts)


def _kernel(size: float, angle: float) -> Tensor:
    return kernels.disk(size / 2) if math.isnan(angle) else kernels.motion(size, angle)


def worth_of(change: Tensor) -> Tensor:
    """The share of it to make."""
    return ramp(change.square().mean().sqrt(), _WORTH)


def half_angle(cosine: Tensor, sine: Tensor) -> Tensor:
    """In degrees. Directions are averaged at twice their angle, since a motion has no sign."""
    return torch.atan2(sine, cosine).rad2deg() / 2 % 180
