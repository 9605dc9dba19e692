"""A CT scan's projections: Data Exchange HDF5, a TIFF stack, or a folder of TIFFs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..kinds import kind_of

_SLAB = 2**28  # values that are read at once, since every read visits all projections
_LEAST_LIGHT = 1e-5  # of the open beam
_DEAD = 0.02  # of the median open beam: a pixel that gets less tells nothing


@dataclass(eq=False)
class Frames:
    """An array `(frames, rows, detectors)` that stays on the disk."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[slice], np.ndarray]  # those rows of all frames
    _rows: range = range(0)
    _slab: np.ndarray = field(default_factory=lambda: np.empty(0))

    def row(self, index: int) -> np.ndarray:
        if index not in self._rows:
            count = max(_SLAB // (self.shape[0] * self.shape[2]), 1)
            self._rows = range(
                index // count * count, min((index // count + 1) * count, self.shape[1])
            )
            self._slab = self.read(slice(self._rows.start, self._rows.stop))
        return self._slab[:, index - self._rows.start].astype("float32")


@dataclass(frozen=True, eq=False)
class ProjectionStack:
    frames: Frames
    flat: Frames | float | None  # the open beam; None if the frames are line integrals already
    dark: Frames | float
    angles: np.ndarray | None  # in degrees

    def sinogram(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals `(detectors, views)`, and where they are known."""
        values = self.frames.row(row)
        if self.flat is None:
            return values.T, np.isfinite(values).T
        flat, dark = (
            np.median(x.row(row), 0) if isinstance(x, Frames) else x for x in (self.flat, self.dark)
        )
        beam = np.broadcast_to(flat - dark, values.shape[1:])
        if not np.nanmedian(beam) > 0:
            raise ValueError("The flat field is no brighter than the dark one; are they swapped?")
        alive = beam > _DEAD * np.nanmedian(beam)
        light = (values - dark) / np.where(alive, beam, 1)
        known = alive & (light > _LEAST_LIGHT) & np.isfinite(light)
        return -np.log(np.where(known, light, 1)).T.astype("float32"), known.T


def open_projections(
    path: Path, flat: Path | float | None, dark: Path | float | None
) -> ProjectionStack:
    """A `flat` or `dark` that is given overrules the file's own."""
    import h5py

    own: dict[str, Frames] = {}
    if path.is_file() and h5py.is_hdf5(path):
        own, angles = _data_exchange(path)
        frames = own["data"]
    else:
        frames, angles = _tiffs(path, of_views=True), None
    flats, darks = (
        own.get(name)
        if x is None
        else _tiffs(x, of_views=frames.shape[1] == 1)
        if isinstance(x, Path)
        else x
        for name, x in (("data_white", flat), ("data_dark", dark))
    )
    for name, each in (("flat", flats), ("dark", darks)):
        if isinstance(each, Frames) and each.shape[1:] != frames.shape[1:]:
            raise ValueError(
                f"The {name} field has {each.shape[1:]} pixels, but a view {frames.shape[1:]}."
            )
    if flats is None and (frames.dtype.kind != "f" or darks is not None):
        raise ValueError(
            "Its values are counts, and there is no flat field; give --flat as a TIFF, or as the "
            "counts of the open beam."
        )
    return ProjectionStack(frames, flats, darks or 0.0, angles)


def _data_exchange(path: Path) -> tuple[dict[str, Frames], np.ndarray | None]:
    """De Carlo et al., "Scientific Data Exchange: A Schema for HDF5-Based Storage"."""
    import h5py

    def frames(item: h5py.Dataset) -> Frames:
        name, axes = item.name, _text(item.attrs.get("axes", "theta:y:x"))
        if item.ndim not in (2, 3):
            raise ValueError(f"{name} has shape {item.shape}, not (views, rows, detectors).")
        single, by_row = item.ndim == 2, axes.startswith("y:") and item.ndim == 3

        def read(rows: slice) -> np.ndarray:
            with h5py.File(path) as file:
                if single or by_row:
                    return file[name][rows][None] if single else file[name][rows].swapaxes(0, 1)
                return file[name][:, rows]

        first, second, width = (1, *item.shape)[-3:]
        return Frames(
            (second, first, width) if by_row else (first, second, width), item.dtype, read
        )

    with h5py.File(path) as file:
        if "exchange/data" not in file:
            raise ValueError("It has no /exchange/data, so it is not a Data Exchange file.")
        group = file["exchange"]
        found = {
            name: frames(group[name])
            for name in ("data", "data_white", "data_dark")
            if name in group and group[name].size
        }
        if "theta" not in group:
            return found, None
        angles, unit = (
            group["theta"][()].astype(float),
            _text(group["theta"].attrs.get("units", "")),
        )
        return found, np.degrees(angles) if unit.lower().startswith("rad") else angles


def _text(value: Any) -> str:
    return str(np.ravel(value).astype(str)[0])


def _tiffs(path: Path, of_views: bool) -> Frames:
    """The pages of a TIFF or a folder of them. With `of_views`, a single page is a sinogram."""

    if not path.exists():
        raise ValueError(f"There is no file or folder {path}; check its name.")
    files = [path]
    if path.is_dir():
        names = [p.name for p in path.iterdir() if kind_of(p) == "tif" and p.name[0] != "."]
        files = [path / name for name in tifffile.natural_sorted(names)]
    if not files:
        raise ValueError(f"There is no TIFF in {path}.")

    def pages() -> Iterator[tifffile.TiffPage]:
        for name in files:
            with tifffile.TiffFile(name) as file:
                yield from file.pages  # type: ignore[misc]

    kinds = [(page.shape, page.dtype) for page in pages()]
    if len(set(kinds)) > 1 or len(kinds[0][0]) != 2:
        raise ValueError(f"The pages of {path} must all be grey, and of one size and type.")
    (rows, width), dtype = kinds[0][0], np.dtype(kinds[0][1])
    if len(kinds) == 1 and of_views:
        return Frames((rows, 1, width), dtype, lambda _: tifffile.imread(files[0])[:, None])
    return Frames(
        (len(kinds), rows, width),
        dtype,
        lambda own: np.stack([page.asarray()[own].copy() for page in pages()]),
    )
