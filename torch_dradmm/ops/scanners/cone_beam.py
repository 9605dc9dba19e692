"""Line integrals from a point source on a circular orbit to a flat detector of many rows.

A voxel's shadow is taken as the product of a box along the detector's rows and one along its
columns, as in Long, Fessler and Balter, "3D Forward and Back-Projection for X-Ray CT Using
Separable Footprints" (2010). Voxels at about one distance from the source share their magnification
along the axis. A view is then two sparse products: from the plane to (distance, column), and from
(distance, slice) to rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from ..._checks import as_tensor, require_count, require_finite, require_positive
from ..._tensors import outside_transforms
from ..base import Structured
from ..gram import Gram
from ..linear_map import Apply, LinearMap
from ..space import Space
from .fan_beam import Geometry
from .radon import response_spectrum
from .scan import Model, Products, ScanLayout, sampling_of, scan_products

_CACHED = 2**21  # voxels
_KEPT_BYTES = 2**29  # of the views' matrices; those of further views are built for each product


class ConeBeam(Structured):
    """Line integrals ∫ x dl from a source on a circular orbit to each pixel of a flat detector.

    It maps volumes `(N, C, slices, size, size)` to projections `(N, C, rows, columns, views)`, in
    the unit of length of the `Geometry`. In the source's plane it is `FanBeam`. Slices and rows
    count in the same direction. The adjoint is exact.

    Args:
        angles: `(views,)` in degrees.
        geometry: The scanner's dimensions. The detector's pixels are square.
        detectors: The numbers of rows and of columns, or one number for both.
        center: The row at the source's height and the column of the axis; by default the middle.
        slices: The number of slices in a volume that is solved for; by default `geometry.size`.
        thickness: The distance between slices; by default `geometry.pixel`.
        height: How far the middle of the volume lies from the source's plane, towards later rows.

    >>> scanner = dr.Geometry(size=16, source_to_axis=40, source_to_detector=80, detector_pixel=1)
    >>> views = dr.ops.ConeBeam([0, 90], scanner, (9, 21))(torch.ones(1, 1, 16, 16, 16))
    >>> views[0, 0, 4, 10].round()
    tensor([8., 8.])
    """

    def __init__(
        self,
        angles: Tensor | ArrayLike,
        geometry: Geometry,
        detectors: int | Sequence[int],
        center: Sequence[float] | None = None,
        *,
        slices: int | None = None,
        thickness: float | None = None,
        height: float = 0.0,
    ) -> None:
        super().__init__()
        if not isinstance(geometry, Geometry):
            raise TypeError(f"geometry must be a dr.Geometry, not {type(geometry).__name__}.")
        angles = as_tensor(angles)
        require_finite(angles, "angles")
        if angles.ndim != 1 or angles.requires_grad:
            raise ValueError("angles must be a fixed list in degrees; detach and flatten them.")
        if np.shape(detectors) not in ((), (2,)) or (
            center is not None and np.shape(center) != (2,)
        ):
            raise ValueError("detectors and center are pairs: first the rows, then the columns.")
        self.detectors = tuple(np.broadcast_to(detectors, 2).tolist())
        self.slices = geometry.size if slices is None else slices
        for count in (*self.detectors, self.slices):
            require_count(count, "Each of detectors and slices")
        geometry.require_view_of_slice(self.detectors[1])
        self.angles = tuple(angles.tolist())
        self.geometry = geometry
        self.center = tuple(
            map(float, (np.array(self.detectors) - 1) / 2 if center is None else center)
        )
        self.thickness = float(geometry.pixel if thickness is None else thickness)
        self.height = float(height)
        require_positive(self.thickness, "thickness")
        require_finite(torch.tensor([*self.center, self.height]), "center and height")

    def extra_repr(self) -> str:
        return f"{len(self.angles)} angles, {self.detectors[0]} × {self.detectors[1]} pixels"

    def layout(self, slices: int) -> ScanLayout:
        own = self.geometry
        lengths = own.source_to_axis, own.source_to_detector, own.detector_pixel, own.pixel
        placing = self.thickness, self.height, *self.center
        measured = *self.detectors, len(self.angles)
        return ScanLayout(
            _CONE_BEAM.name, (slices, own.size, own.size), measured, lengths + placing
        )

    def _bind(self, space: Space) -> LinearMap:
        slices, *plane = space.spatial(3, self)
        if plane != [self.geometry.size] * 2:
            raise ValueError(f"The geometry has size={self.geometry.size}, but the slices {plane}.")
        layout = self.layout(slices)
        codomain = space.like((*space.shape[:-3], *layout.measured))
        forward, adjoint = scan_products(sampling_of(self.angles, "angles", space), layout, space)
        symbols: list[Tensor] = []

        def pullback(gram: Gram) -> Gram:
            if not symbols:  # A*A is nearly the same convolution in each slice
                symbols.append(response_spectrum(self._within_a_slice, plane[0], space)[None])
            scalar = Gram("scalar", gram.mean(), exact=False)
            return scalar.diagonal("fourier", space, 3).weighted(symbols[0])

        return LinearMap(space, codomain, forward, adjoint, pullback)

    def _within_a_slice(self, plane: Tensor) -> Tensor:
        """A*A for a volume whose slices all equal `plane`, near the source's height."""
        layout, rows = self.layout(1), self.thickness / self.geometry.row_height
        lengths = (*layout.lengths[:4], self.geometry.row_height, 0.0, 0.0, self.center[1])
        flat = layout._replace(measured=(1, *layout.measured[1:]), lengths=lengths)
        views = Views(np.array(self.angles), flat, plane.real.dtype, plane.device, kept_bytes=0)
        return rows * views.smear(views.project(plane[None]))[0]

    def _domain(self, codomain: Space) -> Space:
        size = self.geometry.size
        return codomain.like((*codomain.shape[:-3], self.slices, size, size))


class Views:
    """The sparse matrices of a scan, and their products."""

    def __init__(
        self,
        angles: np.ndarray,
        layout: ScanLayout,
        dtype: torch.dtype,
        device: torch.device,
        kept_bytes: int = _KEPT_BYTES,
    ) -> None:
        self.radians, self.layout = np.radians(angles), layout
        self.device = device
        self.precision = np.float32 if dtype == torch.float32 else np.float64
        to_axis, to_detector, pitch, pixel, thickness, height, row, column = layout.lengths
        (slices, size, _), (rows, columns, _) = layout.image, layout.measured
        self.places: np.ndarray = ((np.arange(size) - (size - 1) / 2) * pixel).astype(
            self.precision
        )
        heights = height + (np.arange(slices) - (slices - 1) / 2) * thickness
        # Magnifications in rows per unit of length, so close that no shadow errs by half a row.
        reach = min(size * pixel / math.sqrt(2), 0.9 * to_axis)
        self.least, most = (to_detector / pitch / (to_axis + x) for x in (reach, -reach))
        furthest = min(max(abs(row), abs(rows - 1 - row)), most * abs(heights).max())
        self.count = max(math.ceil(math.log(most / self.least) * furthest), 1)
        self.step = math.log(most / self.least) / self.count
        scales = self.least * np.exp((np.arange(self.count) + 0.5) * self.step)
        if self.count == 1:
            scales[:] = to_detector / pitch / to_axis
        # A CPU takes a few slices at a time, which stay in its cache.
        self.part = max(_CACHED // size**2, 16) if device.type == "cpu" else slices
        self.along = [
            self._matrices(
                *_boxes(
                    (row + np.outer(scales, x)).ravel(), np.repeat(scales * thickness, len(x)), rows
                ),
                rows,
            )
            for x in np.split(heights, range(self.part, slices, self.part))
        ]
        offsets = np.hypot(np.arange(rows)[:, None] - row, np.arange(columns) - column)
        lengthening = np.hypot(1, offsets * pitch / to_detector) * pixel**2 * thickness
        with torch.inference_mode(False), outside_transforms():
            self.lengthening = torch.from_numpy(lengthening).to(device, dtype)
        self._room = kept_bytes // ((6 * size**2 + self.count * columns) * (4 + dtype.itemsize))
        # A cached method would form a cycle, and keep the matrices alive until Python collects it.
        self._kept: dict[int, tuple[Apply, Apply]] = {}

    def across(self, view: int) -> tuple[Apply, Apply]:
        products = self._kept.get(view) or self._across(view)
        if view < self._room:
            self._kept[view] = products
        return products

    def _across(self, view: int) -> tuple[Apply, Apply]:
        """The matrix from the plane to (distance, column), and its transpose."""
        to_axis, to_detector, pitch, pixel, *_, column = self.layout.lengths
        cos, sin, columns = (
            math.cos(self.radians[view]),
            math.sin(self.radians[view]),
            self.layout.measured[1],
        )
        x, y = self.places, -self.places[:, None]
        distance = (to_axis + y * cos - x * sin).ravel().clip(0.1 * to_axis)
        scale = to_detector / pitch / distance
        side = np.maximum(abs(x - to_axis * sin), abs(y + to_axis * cos)).ravel()
        shadows = column + scale * (x * cos + y * sin).ravel(), scale * pixel * side / distance
        starts, pixels, shares = _boxes(*shadows, columns)
        bins = (np.log(scale / self.least) / self.step).astype(np.int32).clip(0, self.count - 1)
        taps = np.diff(starts)
        pixels += np.repeat(bins * columns, taps)
        return self._matrices(
            starts, pixels, shares * np.repeat(scale**2, taps), self.count * columns
        )

    def _matrices(
        self, starts: np.ndarray, targets: np.ndarray, values: np.ndarray, count: int
    ) -> tuple[Apply, Apply]:
        """The matrix onto `count` targets whose columns begin at `starts`, and its transpose."""
        from scipy import sparse

        back = sparse.csr_array(
            (values.astype(self.precision), targets, starts), (len(starts) - 1, count)
        )
        return _product(back.T.tocsr(), self.device), _product(back, self.device)

    def project(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self.project(x.real), self.project(x.imag))
        rows, columns, views = self.layout.measured
        volumes = x.reshape(-1, *x.shape[-3:]).flatten(2)
        parts = [part.flatten(0, 1).T.contiguous() for part in volumes.split(self.part, 1)]
        found = x.new_zeros(views, rows, len(volumes) * columns)
        for view in range(views):
            across = self.across(view)[0]
            for pillars, (along, _) in zip(parts, self.along, strict=True):
                layers = across(pillars).view(self.count, columns, len(volumes), -1)
                found[view] += along(layers.permute(0, 3, 2, 1).flatten(2).flatten(0, 1))
        found = found.unflatten(2, (-1, columns)).permute(2, 1, 3, 0) * self.lengthening[..., None]
        return found.reshape(*x.shape[:-3], rows, columns, views).contiguous()

    def smear(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.smear(y.real), self.smear(y.imag))
        (slices, size, _), (rows, columns, views) = self.layout.image, self.layout.measured
        weighted = (y * self.lengthening[..., None]).reshape(-1, rows, columns, views)
        batch = len(weighted)
        counts = [min(self.part, slices - first) for first in range(0, slices, self.part)]
        parts = [y.new_zeros(size * size, batch * count) for count in counts]
        for view, values in enumerate(weighted.permute(3, 1, 0, 2).flatten(2).contiguous()):
            across = self.across(view)[1]
            for pillars, (_, along) in zip(parts, self.along, strict=True):
                layers = along(values).view(self.count, -1, batch, columns)
                pillars += across(layers.permute(0, 3, 2, 1).flatten(2).flatten(0, 1))
        volumes = torch.cat([pillars.T.unflatten(0, (batch, -1)) for pillars in parts], 1)
        return volumes.contiguous().view(*y.shape[:-3], slices, size, size)


def _product(matrix: Any, device: torch.device) -> Apply:
    """The product of a SciPy CSR matrix with a dense one. On a CPU, torch's own is far slower."""
    with torch.inference_mode(False), outside_transforms():
        starts, columns, values = (
            torch.from_numpy(x).to(device) for x in (matrix.indptr, matrix.indices, matrix.data)
        )
    return lambda x: F.embedding_bag(
        columns, x, starts, mode="sum", per_sample_weights=values, include_last_offset=True
    )


def _boxes(
    middles: np.ndarray, widths: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of each box that falls on each of `count` pixels, as the three arrays of CSR."""
    low = (middles - widths / 2 + 0.5)[:, None]
    pixels = np.floor(low) + np.arange(math.ceil(widths.max()) + 1, dtype=low.dtype)
    shares = (np.minimum(pixels + 1, low + widths[:, None]) - np.maximum(pixels, low)) / widths[
        :, None
    ]
    kept = (shares > 0) & (pixels >= 0) & (pixels < count)
    starts = np.concatenate([[0], kept.sum(1).cumsum()]).astype(np.int32)
    return starts, pixels[kept].astype(np.int32), shares[kept]


def _products(
    angles: np.ndarray, layout: ScanLayout, dtype: torch.dtype, device: torch.device
) -> Products:
    views = Views(angles, layout, dtype, device)
    return views.project, views.smear


_CONE_BEAM = Model("cone beam", _products)
