"""A detector's frames, which stay on the disk, and those in TIFF and `.npy` files."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..formats.tiff_structure import require_whole

_SLAB = 2**28  # values that are read at once, since every read visits all projections


@dataclass(eq=False)
class Frames:
    """An array `(frames, rows, detectors)`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[slice, slice], np.ndarray]  # those frames, and those rows of them
    _rows: range = range(0)
    _slab: np.ndarray = field(default_factory=lambda: np.empty(0))

    def row(self, index: int) -> np.ndarray:
        if index not in self._rows:
            count = max(_SLAB // (self.shape[0] * self.shape[2]), 1)
            self._rows = range(self.shape[1])[index // count * count :][:count]
            self._slab = self.read(slice(None), slice(self._rows.start, self._rows.stop))
        return self._slab[:, index - self._rows.start].astype("float32")

    def swapped(self) -> Frames:
        """The frames of an array that is stored as sinograms, `(rows, frames, detectors)`."""
        rows, count, width = self.shape
        return Frames((count, rows, width), self.dtype, lambda a, b: self.read(b, a).swapaxes(0, 1))

    def picked(self, chosen: np.ndarray) -> Frames:
        """The frames where `chosen` is True."""
        indices = np.flatnonzero(chosen)

        def read(frames: slice, rows: slice) -> np.ndarray:
            own = indices[frames]
            return self.read(slice(own[0], own[-1] + 1), rows)[own - own[0]]

        return Frames((len(indices), *self.shape[1:]), self.dtype, read)


def frames_in(files: Sequence[Path]) -> Frames:
    """The planes of TIFF or `.npy` files, one after another."""
    kinds = [_kind(path) for path in files]
    if len({(shape[1:], dtype) for shape, dtype in kinds}) > 1:
        odd = next(
            x
            for x, kind in zip(files, kinds, strict=True)
            if (kind[0][1:], kind[1]) != (kinds[0][0][1:], kinds[0][1])
        )
        raise ValueError(f"{odd.name} differs from {files[0].name} in size or type; move it away.")
    starts = np.cumsum([0, *(shape[0] for shape, _ in kinds)])

    def read(frames: slice, rows: slice) -> np.ndarray:
        wanted = range(starts[-1])[frames]
        owns = [
            range(max(wanted.start, a) - a, min(wanted.stop, b) - a)
            for a, b in itertools.pairwise(starts)
        ]
        return np.concatenate(
            [_planes(x, own, rows) for x, own in zip(files, owns, strict=True) if own]
        )

    return Frames((int(starts[-1]), *kinds[0][0][1:]), kinds[0][1], read)


def _kind(path: Path) -> tuple[tuple[int, ...], np.dtype]:
    """The shape `(planes, rows, columns)` and the type of a file."""
    try:
        if path.suffix.lower() == ".npy":
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            if array.ndim not in (2, 3) or array.dtype.kind not in "iuf":
                raise ValueError(f"It must be a real array with 2 or 3 axes, not {array.shape}.")
            return (1, *array.shape)[-3:], array.dtype
        with tifffile.TiffFile(path) as file:
            require_whole(file)
            pages: Any = file.pages
            if len({(page.shape, page.dtype) for page in pages}) > 1 or pages[0].ndim != 2:
                raise ValueError("Its pages must all be grey, and of one size and type.")
            # ImageJ writes one directory for all planes of a stack of over 4 GB.
            count = len(pages) if len(pages) > 1 else math.prod(file.series[0].shape[:-2])
            return (count, *pages[0].shape), pages[0].dtype
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error


def _planes(path: Path, planes: range, rows: slice) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        array = np.load(path, mmap_mode="r")
    else:
        with tifffile.TiffFile(path) as file:
            if len(file.pages) > 1 or file.series[0].ndim == 2:
                return np.stack([file.pages[n].asarray()[rows].copy() for n in planes])
        array = tifffile.memmap(path, mode="r")
    return np.array(array.reshape(-1, *array.shape[-2:])[planes.start : planes.stop, rows])
