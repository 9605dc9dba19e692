"""The tables of `fft.h`, and spectra in the order in which `system.h` meets them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .arrays import LARGEST_RADIX, AxisLayout


def radices(length: int) -> list[int] | None:
    """The prime factors of `length`, with pairs of 2 joined; None if one is too large for a
    butterfly.
    """
    found = []
    for radix in (4, 2, *range(3, LARGEST_RADIX + 1, 2)):
        while length % radix == 0:
            found.append(radix)
            length //= radix
        if length == 1:
            return found[::-1]
    return None


@dataclass(frozen=True, eq=False)
class AxisTables:
    layout: AxisLayout
    arrays: Sequence[np.ndarray]  # keeps alive the arrays that the layout points at
    frequencies: np.ndarray  # the frequency stored at each position


@functools.lru_cache(maxsize=32)
def tables(length: int, dtype: torch.dtype) -> AxisTables:
    factors = radices(length)
    assert factors is not None
    place = np.arange(length).reshape(factors).T.astype(np.int64).ravel()
    pairs = np.complex64 if dtype == torch.float32 else np.complex128
    roots, quarters = (
        np.exp(1j * np.pi * turn * np.arange(length) / length).astype(pairs) for turn in (2, 0.5)
    )
    arrays = place, roots, quarters
    layout = AxisLayout(length, tuple(factors), *(x.ctypes.data for x in arrays))
    return AxisTables(layout, arrays, place.argsort())


def in_strips(x: Tensor, axes: Sequence[AxisTables], cosine: bool, lanes: int) -> Tensor:
    """Rearrange a spectrum `(N or 1, C or 1, z, y, x)` from `Basis.analyse` into `(…, strips, rows,
    …)`.
    """
    depth, height, width = (axis.layout.length for axis in axes)
    columns, strip = (width, 2 * lanes) if cosine else (width // 2 + 1, lanes)
    x = x.resolve_conj().expand(-1, -1, depth, height, columns).flatten(2, 3)
    if not cosine:
        rows = np.add.outer(np.multiply(axes[0].frequencies, height), axes[1].frequencies)
        x = x.index_select(2, torch.from_numpy(rows.ravel()))
    x = F.pad(x, (0, -columns % strip)).unflatten(3, (-1, strip)).transpose(2, 3)
    x = torch.view_as_real(x).mT if x.is_complex() else x
    return x.clone(memory_format=torch.contiguous_format)  # torch aligns fresh memory to 64 bytes
