"""A picture's spectrum at any frequencies, interpolated from an oversampled FFT.

The kernel is Kaiser and Bessel's, as in Beatty et al.'s "Rapid Gridding Reconstruction with a
Minimal Oversampling Ratio".
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..._checks import as_tensor
from ..._tensors import outside_transforms
from ..matrix import csr_matrix
from ..space import Space
from ..transforms import fast_size, last_axes

# The most entries of one matrix, at 16 bytes each with its transpose. A larger one is built in
# parts, and is not kept.
_MOST_ENTRIES = 2**27


class Gridding:
    """x ↦ Σ x[n]·exp(−2πi·f·(n − shape // 2)), for `(M, axes)` frequencies f in cycles a pixel.

    The defaults err by about 2e-4.
    """

    def __init__(
        self,
        frequencies: np.ndarray,
        shape: Sequence[int],
        space: Space,
        oversampling: float = 1.5,
        taps: int = 5,
    ) -> None:
        self.frequencies, self.shape, self.taps = frequencies, tuple(shape), taps
        self.grid = [fast_size(max(math.ceil(oversampling * n), taps)) for n in shape]
        self.width = math.pi * math.sqrt((taps * (1 - 0.5 / oversampling)) ** 2 - 0.8)
        self.axes, self.real, self.device = last_axes(len(shape)), space.real, space.device
        self.count = max(_MOST_ENTRIES // taps ** len(shape), 1)
        self.kept = self._matrices(frequencies) if len(frequencies) <= self.count else None
        roots = (
            np.sqrt(self.width**2 - (np.pi * taps * (np.arange(n) - n // 2) / size) ** 2)
            for n, size in zip(shape, self.grid, strict=True)
        )
        tapers = [z / np.sinh(z) / taps * np.i0(self.width) for z in roots]
        self.taper = constant(functools.reduce(np.multiply.outer, tapers), space)

    def sample(self, x: Tensor) -> Tensor:
        """The spectrum at the M frequencies: `(…, *shape)` to `(…, M)`."""
        pairs = list(zip(self.shape, self.grid, strict=True))
        padded = F.pad(x * self.taper, [pad for n, size in pairs[::-1] for pad in (0, size - n)])
        centred = padded.roll([-(n // 2) for n in self.shape], self.axes)
        spectrum = torch.fft.fftn(centred, dim=self.axes).flatten(self.axes[0])
        return torch.cat([_times(gather, spectrum) for gather, _ in self._parts()], -1)

    def spread(self, y: Tensor) -> Tensor:
        """The adjoint of `sample`."""
        parts = zip(self._parts(), y.split(self.count, -1), strict=True)
        spectrum = functools.reduce(torch.add, (_times(own[1], part) for own, part in parts))
        x = torch.fft.ifftn(spectrum.unflatten(-1, self.grid), dim=self.axes, norm="forward")
        x = x.roll([n // 2 for n in self.shape], self.axes)
        return x[(..., *map(slice, self.shape))] * self.taper

    def _parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        for first in range(0, len(self.frequencies), self.count):
            yield self.kept or self._matrices(self.frequencies[first : first + self.count])

    def _matrices(self, frequencies: np.ndarray) -> tuple[Tensor, Tensor]:
        from scipy import special

        places, weights = [], []
        for frequency, size in zip(frequencies.T, self.grid, strict=True):
            at = size * frequency[:, None]
            near = np.ceil(at - self.taps / 2) + np.arange(self.taps)
            inside = (1 - (2 * (near - at) / self.taps) ** 2).clip(0)
            places.append(near % size)
            weights.append(special.i0(self.width * np.sqrt(inside)) / special.i0(self.width))
        return interpolation(places, weights, self.grid, self.real, self.device)


def interpolation(
    places: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    grid: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """The matrix, and its transpose, whose rows are products of `(M, taps)` along each axis."""
    from scipy import sparse

    count, precision = len(places[0]), np.float32 if dtype == torch.float32 else np.float64
    index = np.int32 if math.prod(grid) < 2**31 else np.int64
    columns: Any = np.zeros((count, 1), index)
    values: Any = np.ones((count, 1), precision)
    for place, weight, size in zip(places, weights, grid, strict=True):
        columns = (size * columns[..., None] + place.astype(index)[:, None]).reshape(count, -1)
        values = (values[..., None] * weight.astype(precision)[:, None]).reshape(count, -1)
    starts = np.arange(0, values.size + 1, values.shape[1]).astype(index)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, math.prod(grid)))
    matrix.sum_duplicates()
    with torch.inference_mode(False), outside_transforms():
        first, second = (
            csr_matrix(
                as_tensor(m.indptr), as_tensor(m.indices), torch.from_numpy(m.data), m.shape
            ).to(device)
            for m in (matrix, matrix.T.tocsr())
        )
    return first, second


def constant(values: np.ndarray, space: Space) -> Tensor:
    """Convert `values` to a tensor that can be cached, even in inference mode or under
    `torch.func`.
    """
    with torch.inference_mode(False), outside_transforms():
        x = as_tensor(values)
        return x.to(space.device, space.complex if x.is_complex() else space.real)


def _times(matrix: Tensor, z: Tensor) -> Tensor:
    """A real sparse matrix times the last axis of complex values."""
    rows = z.reshape(-1, z.shape[-1]).resolve_conj()
    if len(rows) == 1:  # two products with vectors are quicker than one with a matrix
        parts = (matrix @ x.contiguous() for x in (rows[0].real, rows[0].imag))
        return torch.complex(*parts).reshape(*z.shape[:-1], -1)
    product = matrix @ torch.view_as_real(rows.T.contiguous()).flatten(1)
    return torch.view_as_complex(product.unflatten(1, (-1, 2))).T.reshape(*z.shape[:-1], -1)
