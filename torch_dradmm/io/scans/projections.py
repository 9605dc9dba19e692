"""From a CT scanner's files to line integrals, with what the files leave unsaid found out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from .containers import StoredScan, read_container
from .folders import sorted_folder, tiffs_in
from .frames import Frames, frames_in
from .limits import CT_SIDE, CT_SINOGRAM, SLICES, require_at_most

_LEAST_LIGHT = 1e-5  # of the open beam
_DEAD = 0.02  # of the median open beam: a pixel that gets less tells nothing
_BRIGHTEST = 1.5  # no transmission is higher
Field = Path | float | None  # a flat or dark field as the user gives it


@dataclass(frozen=True, eq=False)
class ProjectionStack:
    frames: Frames
    flat: Frames | float | None  # the open beam; None if the frames are line integrals already
    dark: Frames | float
    angles: np.ndarray | None  # in degrees
    distances: dict[str, float]
    notes: tuple[str, ...] = ()

    def sinogram(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals `(detectors, views)`, and where they are known."""
        values = self.frames.row(row)
        if self.flat is None:
            return np.nan_to_num(values, posinf=0, neginf=0).T, np.isfinite(values).T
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
    path: Path,
    flat: Field,
    dark: Field,
    views: int | None = None,
    sinograms: bool | None = None,
    line_integrals: bool = False,
) -> ProjectionStack:
    """Open a scan. What is given overrules the files; `views` is the length of a list of angles."""
    scan = _stored(
        path, [x for each in (flat, dark) if isinstance(each, Path) for x in tiffs_in(each)]
    )
    frames, notes = scan.frames, list[str]()
    _require_size(frames)
    views = views or (None if scan.angles is None else len(scan.angles))
    if sinograms is None and not scan.has_axes:
        sinograms = _holds_sinograms(frames, views, path)
        notes += ["Each page was taken as a sinogram; --no-sinograms takes it as a view."] * (
            sinograms and frames.shape[0] > 1
        )
    if sinograms and not scan.has_axes:
        frames = frames.swapped()
    require_at_most(frames.shape[0] * frames.shape[2], CT_SINOGRAM, "values in a sinogram")
    flats = _field("flat", scan.flat if flat is None else flat, frames)
    darks = _field("dark", scan.dark if dark is None else dark, frames)
    stack = ProjectionStack(frames, flats, darks or 0.0, scan.angles, scan.distances, tuple(notes))
    if line_integrals:
        return replace(stack, flat=None)
    return stack if flats is not None else _without_flats(stack, darks is not None)


def _stored(path: Path, fields: list[Path]) -> StoredScan:
    if path.is_file() and h5py.is_hdf5(path):
        return read_container(path)
    if path.is_file():
        return StoredScan(frames_in([path]), has_axes=False)
    folder = sorted_folder(path, fields)
    frames = frames_in(folder.views)
    flat, dark = (frames_in(files) if files else None for files in (folder.flats, folder.darks))
    angles = folder.angles if len(folder.views) == frames.shape[0] else None
    return StoredScan(frames, flat, dark, angles, has_axes=False)


def _require_size(frames: Frames) -> None:
    require_at_most(frames.shape[2], CT_SIDE, "detector pixels in a row")
    require_at_most(max(frames.shape[:2]), SLICES, "views or rows")
    require_at_most(max(frames.shape[:2]) * frames.shape[2], CT_SINOGRAM, "values in a sinogram")
    if not min(frames.shape):
        raise ValueError("It holds no views.")


def _field(name: str, given: Frames | Field, frames: Frames) -> Frames | float | None:
    found = frames_in(tiffs_in(given)) if isinstance(given, Path) else given
    if isinstance(found, Frames) and found.shape[1:] != frames.shape[1:]:
        if found.swapped().shape[1:] != frames.shape[1:]:
            raise ValueError(
                f"The {name} field has {found.shape[1:]} pixels, but a view {frames.shape[1:]}."
            )
        return found.swapped()
    return found


def _holds_sinograms(frames: Frames, views: int | None, path: Path) -> bool:
    """Whether the second axis counts the views, and not the first."""
    count, rows, _ = frames.shape
    if views in (count, rows) and count != rows:
        return views == rows
    if count == 1 or min(count, rows) < 4:
        return count < rows
    if "sinogram" in path.name.lower():
        return True
    # From view to view, the shadows move while their sum stays.
    across, within = (
        _changes(x)
        for x in (
            frames.row(rows // 2),
            frames.read(slice(count // 2, count // 2 + 1), slice(None))[0],
        )
    )
    return (
        within[0] < 0.1 * within[1]
        and within[1] > 0.5 * across[1]
        and (across[0] > 0.3 * across[1] or within[1] > 3 * across[1])
    )


def _changes(plane: np.ndarray) -> tuple[float, float]:
    """How much the sum of a plane's lines changes from line to line, and how much their shape."""
    plane = np.nan_to_num(plane.astype(float), posinf=0, neginf=0)
    if plane.min() > 0 and _is_light(plane):
        plane = -np.log(plane)
    parts = np.stack(
        [part.mean(1) for part in np.array_split(plane, min(16, plane.shape[1]), 1)], 1
    )
    return float(parts.mean(1).std()), float(parts.std(0).mean())


def _is_light(sinogram: np.ndarray) -> bool:
    """Whether the values fall behind the sample, as counts do, where line integrals rise."""
    profile = np.nanmedian(sinogram, 0)
    rim = max(len(profile) // 16, 1)
    ends = np.median(profile[:rim]), np.median(profile[-rim:])
    middle = profile[len(profile) // 4 : len(profile) - len(profile) // 4].mean()
    # With the axis to one side, line integrals are high at one end, but zero at the other.
    return bool(max(ends) > middle and (min(ends) > 0.02 * max(ends) or abs(max(ends) - 1) < 0.03))


def _without_flats(stack: ProjectionStack, has_dark: bool) -> ProjectionStack:
    """Tell line integrals from transmissions, and refuse counts."""
    frames = stack.frames
    if frames.dtype.kind == "f" and not has_dark:
        rows = [frames.row(frames.shape[1] * n // 6) for n in range(1, 6)]
        sinogram = max(rows, key=lambda x: np.ptp(np.nan_to_num(np.nanmedian(x, 0))))
        sinogram = sinogram[np.ptp(np.nan_to_num(sinogram), axis=1) > 0]
        if not len(sinogram) or not _is_light(sinogram):
            return stack
        if np.nanquantile(sinogram, 0.9) < _BRIGHTEST:
            note = "Its values were taken as transmissions; if they are not, add --line-integrals."
            return replace(stack, flat=1.0, notes=(*stack.notes, note))
    raise ValueError(
        "Its values are counts, and there is no flat field; give --flat as a TIFF, or as the "
        "counts of the open beam. If they are −log(counts / open beam), add --line-integrals."
    )
