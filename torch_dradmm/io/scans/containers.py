"""CT scans in HDF5: NeXus and Data Exchange."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..formats.ome import MICROMETRES
from .frames import Frames

_VIEW, _FLAT, _DARK = range(3)  # NeXus's image keys
_ROTATION = re.compile(r"rotation|theta|angle|omega")


@dataclass(frozen=True, eq=False)
class StoredScan:
    """What a scanner's files hold."""

    frames: Frames
    flat: Frames | None = None
    dark: Frames | None = None
    angles: np.ndarray | None = None  # in degrees
    distances: dict[str, float] = field(default_factory=dict)  # in mm, by the names in `Geometry`
    has_axes: bool = True  # the file says which axis counts the views


def read_container(path: Path) -> StoredScan:
    with h5py.File(path) as file:
        if "exchange/data" in file:
            return _data_exchange(file["exchange"])
        detectors = {
            x for x in _groups(file) if "image_key" in x and "data" in x and _class(x) != "NXdata"
        }
        # Beamlines also log counters as detectors, in files that seldom travel along.
        cameras = {x for x in detectors if math.prod(getattr(x.get("data"), "shape", ())[1:]) > 1}
        detectors = cameras or set(list(detectors)[:1])
        if len(detectors) > 1:
            names = ", ".join(sorted(x.name for x in detectors))
            raise ValueError(f"It holds several scans ({names}); save each as a file of its own.")
        if not detectors:
            raise ValueError("It has neither Data Exchange's /exchange/data nor NeXus's image_key.")
        return _nexus(detectors.pop())


def _groups(group: Any, depth: int = 4) -> Iterator[Any]:
    """The groups below `group`. Links to files that are missing are passed over."""
    for name in group if depth else ():
        if isinstance(child := group.get(name), h5py.Group):
            yield child
            yield from _groups(child, depth - 1)


def _text(value: Any) -> str:
    first = np.ravel(value)[0]
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _class(group: Any) -> str:
    return _text(group.attrs.get("NX_class", ""))


def _frames(group: Any, name: str) -> Frames:
    if (item := group.get(name)) is None:
        linked = getattr(group.get(name, getlink=True), "filename", "a file")
        raise ValueError(f"Its frames are in {linked}, which is missing; copy that along with it.")
    if item.ndim not in (2, 3):
        raise ValueError(f"{item.name} has shape {item.shape}, not (views, rows, detectors).")
    path, inner, single = item.file.filename, item.name, item.ndim == 2

    def read(frames: slice, rows: slice) -> np.ndarray:
        with h5py.File(path) as file:
            return file[inner][rows][None] if single else file[inner][frames, rows]

    found = Frames((1, *item.shape)[-3:], item.dtype, read)
    by_row = not single and _text(item.attrs.get("axes", "")).startswith("y:")
    return found.swapped() if by_row else found


def _degrees(item: Any) -> np.ndarray:
    angles = item[()].astype(float).ravel()
    return (
        np.degrees(angles)
        if _text(item.attrs.get("units", "")).lower().startswith("rad")
        else angles
    )


def _data_exchange(group: Any) -> StoredScan:
    """De Carlo et al., "Scientific Data Exchange: A Schema for HDF5-Based Storage"."""
    flat, dark = (
        _frames(group, name) if getattr(group.get(name), "size", name in group) else None
        for name in ("data_white", "data_dark")
    )
    angles = _degrees(group["theta"]) if "theta" in group else None
    frames = _frames(group, "data")
    return StoredScan(frames, flat, dark, angles, has_axes="axes" in group["data"].attrs)


def _nexus(detector: Any) -> StoredScan:
    """Könnecke et al., "The NeXus Data Format". Not every beamline follows its NXtomo."""
    frames, entry = _frames(detector, "data"), detector.parent.parent
    keys = detector.get("image_key_control", detector["image_key"])[()].ravel()
    if len(keys) != frames.shape[0] or _VIEW not in keys:
        raise ValueError(
            f"It is cut short: its {len(keys)} image keys name {np.sum(keys == _VIEW)} views, and "
            f"it has {frames.shape[0]} frames."
        )
    lists = [entry.get("sample/rotation_angle")]
    lists += [x.get(name) for x in _groups(entry, 1) for name in x if _ROTATION.search(name)]
    lists = [x for x in lists if isinstance(x, h5py.Dataset) and x.size == len(keys)]
    angles = next(
        (x[keys == _VIEW] for x in map(_degrees, lists) if np.ptp(x[keys == _VIEW])), None
    )
    flat, dark = (frames.picked(keys == key) if key in keys else None for key in (_FLAT, _DARK))
    to_axis, beyond, pixel = (
        _millimetres(item)
        for item in (
            entry.get("instrument/source/distance"),
            detector.get("distance"),
            detector.get("x_pixel_size"),
        )
    )
    distances = {
        "source_to_axis": to_axis,
        "source_to_detector": to_axis + beyond,
        "detector_pixel": pixel,
    }
    return StoredScan(
        frames.picked(keys == _VIEW),
        flat,
        dark,
        angles,
        distances if to_axis and beyond and pixel else {},
    )


def _millimetres(item: Any) -> float:
    """A length with its unit; 0 if either is missing."""
    if item is None:
        return 0.0
    unit = re.sub("^(um|micron.*|μm)$", "µm", _text(item.attrs.get("units", "")))
    return abs(float(np.ravel(item[()])[0])) * MICROMETRES.get(unit, 0) / 1000
