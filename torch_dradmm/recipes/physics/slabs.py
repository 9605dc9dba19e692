"""Cutting a cone-beam scan into slabs along the axis, each of which fits the memory.

Slice k lies at the height that row k sees on the axis. Heights here count such slices from the
source's plane. A ray crosses several slices, so a slab is solved with the further ones that its
rays cross.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from ...ops import ConeBeam
from ...ops.scanners.fan_beam import Geometry

_CPU_MEMORY = 2.4e9  # bytes
_BYTES_PER_VOXEL, _BYTES_PER_RAY = 480, 60
_RIM = 3  # slices beyond those that are kept, so that the prior's border is not among them
_FLAT = 0.5  # slices, by which the rays of a fan may leave their own


@dataclass(frozen=True)
class Slab:
    kept: range  # the slices that are returned
    rows: range  # the detector's rows that see them
    crossed: range  # the slices that those rows see
    solved: range  # as many of those as fit the memory; the rest are taken from FDK


@dataclass(frozen=True)
class Cone:
    geometry: Geometry
    shape: tuple[int, ...]  # rows, columns and views
    center_row: float

    @property
    def depth(self) -> float:
        """The radius of the slices, as a share of the source's distance."""
        return min(self.geometry.size * self.geometry.pixel / 2 / self.geometry.source_to_axis, 0.8)

    @property
    def is_flat(self) -> bool:
        """Whether each row stays in its own slice, so that it is a fan beam."""
        return (
            self.depth * max(abs(self.center_row), abs(self.shape[0] - 1 - self.center_row))
            <= _FLAT
        )

    def _widened(self, lines: range, factors: tuple[float, float], rim: int) -> range:
        ends = [(end - self.center_row) * k for end in (lines[0], lines[-1]) for k in factors]
        low, high = (self.center_row + x for x in (min(ends), max(ends)))
        return range(math.floor(low) - rim, math.ceil(high) + rim + 1)

    def rows_for(self, slices: range, rim: int = 1) -> range:
        rows = self._widened(slices, (1 / (1 + self.depth), 1 / (1 - self.depth)), rim)
        return range(
            min(max(rows.start, 0), self.shape[0] - 1), max(min(rows.stop, self.shape[0]), 1)
        )

    def _slab(self, kept: range) -> Slab:
        rows = self.rows_for(kept, _RIM)
        crossed = self._widened(rows, (1 - self.depth, 1 + self.depth), 1)
        return Slab(kept, rows, crossed, crossed)

    def slabs(self, wanted: range, device: torch.device, samples: int = 1) -> list[Slab]:
        """The fewest slabs of equal height that hold the `wanted` slices."""
        memory = 0.6 * torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else _CPU_MEMORY
        per_slice = _BYTES_PER_VOXEL * self.geometry.size**2 + _BYTES_PER_RAY * math.prod(
            self.shape[1:]
        )
        most = max(int(memory / samples / per_slice), 4 * _RIM)
        for count in range(1, len(wanted) + 1):
            ends = [wanted.start + len(wanted) * n // count for n in range(count + 1)]
            slabs = [self._slab(range(*pair)) for pair in itertools.pairwise(ends)]
            if max(len(slab.crossed) for slab in slabs) <= most or 2 * len(slabs[0].kept) <= most:
                break
        return [replace(slab, solved=_around(slab.kept, slab.crossed, most)) for slab in slabs]

    def scanner(self, angles: Any, center: float, rows: range, slices: range) -> ConeBeam:
        """The projector from those slices to those rows."""
        thickness = self.geometry.row_height
        return ConeBeam(
            angles,
            self.geometry,
            (len(rows), self.shape[1]),
            (self.center_row - rows.start, center),
            slices=len(slices),
            thickness=thickness,
            height=((slices[0] + slices[-1]) / 2 - self.center_row) * thickness,
        )


def _around(inner: range, outer: range, most: int) -> range:
    """At most `most` slices of `outer`, with `inner` as near their middle as can be."""
    start = max(min(inner.start - (most - len(inner)) // 2, outer.stop - most), outer.start)
    return range(start, min(start + most, outer.stop))
