"""From a CT scan's files and the flags to `reconstruct_ct`, or to the slabs of a cone beam."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._diagnostics import collecting
from ...estimates.faulty import lost_views, stray_photons
from ...io.scans.angles import read_angles
from ...io.scans.limits import CT_SIDE, require_at_most
from ...io.scans.projections import open_projections
from ...ops.scanners.fan_beam import Geometry
from ...recipes.cone import ConeScan
from ...recipes.ct import LEAST_SPAN, reconstruct_ct
from ...recipes.measurement import Requested
from ...recipes.physics.sinograms import axis_of, require_enough
from ...recipes.physics.slabs import Cone
from ..batch.outcomes import Outcome, SolvedBatch
from .scanner import Scanner

_DISTANCES = ("source_to_axis", "source_to_detector", "detector_pixel")
_SURVEYED = 7  # rows, from which the lost views and the axis are found
_PARALLEL = 0.5  # pixels, by which the rays of a parallel beam may fan out across the sample


class CTScanner(Scanner):
    def __init__(self, path: Path, options: Namespace, device: torch.device) -> None:
        super().__init__(path, options, device)
        listed = read_angles(Path(options.angles)) if Path(options.angles or "").is_file() else None
        flags = listed if listed is None else len(listed), options.sinograms, options.line_integrals
        self.stack = open_projections(path, options.flat, options.dark, *flags)
        self.warnings += [f"{path}: {note}" for note in self.stack.notes]
        frames, rows, detectors = self.stack.frames.shape
        self.labels = [{"slice": row} for row in range(rows)]
        self.values = detectors * max(frames, detectors)
        geometry = _geometry(options, self.stack.distances, detectors)
        self.views = np.ones(frames, bool)
        b, known = self._survey()
        listed = self.stack.angles if options.angles is None else listed
        angles = self._kept_angles(path, b, known, listed, options.angles, geometry)
        center = options.center
        if center == "auto":  # one axis for all slices, so that they line up
            center = float(
                np.median(axis_of(b[..., self.views], known[..., self.views], angles, geometry))
            )
        if not 0 <= center <= detectors - 1:
            raise ValueError(f"--center is a position on the detector, from 0 to {detectors - 1}.")
        self.keywords |= {"angles": angles, "center": center, "geometry": geometry}
        self.keywords["nonnegative"] = not options.no_nonnegative
        self.cone: ConeScan | None = None
        middle = (rows - 1) / 2 if options.center_row is None else options.center_row
        if (
            geometry
            and not (cone := Cone(geometry, (rows, detectors, len(angles)), middle)).is_flat
        ):
            self._plan_slabs(cone, range(rows)[options.slices])

    def _survey(self) -> tuple[Tensor, Tensor]:
        """Of some rows, the half with most contrast, as a batch."""
        rows = np.unique(((np.arange(_SURVEYED) + 0.5) / _SURVEYED * len(self.labels)).astype(int))
        scans = [self._sinogram(row) for row in rows]
        scans.sort(key=lambda scan: -np.median(scan[0], 1).std())
        b, known = _stacked(scans[: (len(scans) + 1) // 2])
        if not known.any() or not np.ptp(b[known].numpy()):
            raise ValueError(
                "All of its views are blank or dark, so there is nothing to reconstruct."
            )
        return b, known

    def _kept_angles(
        self,
        path: Path,
        b: Tensor,
        known: Tensor,
        listed: np.ndarray | None,
        text: str | None,
        geometry: Geometry | None,
    ) -> np.ndarray:
        """Set `views` to the frames that show the sample, and return their angles."""
        b, known = b.transpose(0, 1), known.transpose(0, 1)
        lost = lost_views(b, known & ~stray_photons(b, known))[0].numpy()
        # Scanners take their flats and darks before and after the views; those have no angle.
        leading = np.logical_and.accumulate(lost)
        trailing = np.logical_and.accumulate(lost[::-1])[::-1]
        level = (b * known).sum((0, 1, 2)).numpy() / known.sum((0, 1, 2)).numpy().clip(1)
        is_open = (abs(level) < 0.2 * abs(np.median(level[~lost]))) & (
            b.std(2).mean(1)[0] > 0
        ).numpy()
        fields = leading | (trailing & (leading.any() or is_open[trailing].any()))
        if listed is not None:
            fields = next(
                (x for x in (lost & False, fields, lost) if (~x).sum() == len(listed)), lost & False
            )
        elif (text or "").count(":") == 2 and _fits(text or "", len(lost)):
            fields[:] = False
        angles = _angles(text, listed, int((~fields).sum()), geometry)
        require_enough(angles, lost[~fields])
        for frames, what in (
            (fields, "flats or darks, with no angle"),
            (lost & ~fields, "blank or dark"),
        ):
            if frames.any():
                self.warnings.append(
                    f"{path}: {frames.sum()} of its frames are {what}, and were left out."
                )
        self.views = ~lost
        return angles[~lost[~fields]]

    def _plan_slabs(self, cone: Cone, wanted: range) -> None:
        own = dict(self.keywords)
        angles, center, prior, noise = (
            own.pop(x, None) for x in ("angles", "center", "prior", "noise")
        )
        del own["geometry"]
        requested = Requested(own.pop("weight", None), own.pop("nonnegative"), options=own)
        sigma = None if noise is None else torch.tensor([noise], device=self.device)

        def read(rows: range) -> tuple[Tensor, Tensor]:
            b, known = (
                x.transpose(0, 1)[None].to(self.device)
                for x in _stacked([self._sinogram(row) for row in rows])
            )
            return b, known

        self.cone = ConeScan.of(
            read, cone, torch.from_numpy(angles), center, sigma, requested, prior
        )
        spanned = range(min(wanted, default=0), max(wanted, default=0) + 1)
        self.slabs = self.cone.cone.slabs(spanned, self.device)
        self.solved: tuple[int, Outcome] | None = None

    def _sinogram(self, row: int) -> tuple[np.ndarray, ...]:
        return tuple(x[:, self.views] for x in self.stack.sinogram(row))

    def slab(self, index: int) -> int | None:
        if self.cone is None:
            return None
        return next(number for number, slab in enumerate(self.slabs) if index in slab.kept)

    def load(self, index: int) -> Any:
        return self._sinogram(index) if self.cone is None else index

    def batch(self, loaded: Sequence[Any]) -> Any:
        return _stacked(loaded) if self.cone is None else torch.empty(0)

    def solve(self, batch: Any, loaded: Sequence[Any]) -> Callable[[], list[Outcome]]:
        if self.cone is not None:
            outcomes = [self._slice_of_cone(index) for index in loaded]
            return lambda: outcomes
        b, mask = batch
        with collecting() as said:
            x, solution = reconstruct_ct(
                b, mask=None if mask.all() else mask, return_solution=True, **self.keywords
            )
        return SolvedBatch(x, solution, said).outcomes

    def _slice_of_cone(self, index: int) -> Outcome:
        number = self.slab(index)
        assert self.cone is not None
        assert number is not None
        if self.solved is None or self.solved[0] != number:
            with collecting() as said:
                x, solution = self.cone.restored(self.slabs[number]).delivered(lambda x: x, True)
            self.solved = number, SolvedBatch(x, solution, said).outcomes()[0]
        whole = self.solved[1]
        facts = whole.facts | {"certificate": "per slab"}
        return replace(
            whole, image=whole.image[:, index - self.slabs[number].kept.start], facts=facts
        )


def _stacked(sinograms: Sequence[Any]) -> tuple[Tensor, Tensor]:
    b, mask = (torch.from_numpy(np.stack(x))[:, None] for x in zip(*sinograms, strict=True))
    return b, mask


def _geometry(options: Namespace, stated: dict[str, float], detectors: int) -> Geometry | None:
    """The scanner's dimensions from the flags, or else from the file; None for parallel rays."""
    flags = {
        n: x for n in (*_DISTANCES, "image_pixel", "size") if (x := getattr(options, n)) is not None
    }
    if not flags and options.center_row is None:
        fanning = (
            stated and detectors**2 / 4 * stated["detector_pixel"] / stated["source_to_detector"]
        )
        if not fanning or fanning < _PARALLEL:
            return None
    given: dict[str, Any] = {"size": detectors} | stated | flags
    if missing := [f"--{name.replace('_', '-')}" for name in _DISTANCES if name not in given]:
        raise ValueError(f"A point source also needs {' and '.join(missing)}.")
    geometry = Geometry(**given)
    require_at_most(geometry.size, CT_SIDE, "pixels along a slice")
    geometry.require_view_of_slice(detectors)
    return geometry


def _range(text: str) -> list[float]:
    try:
        start, stop, *step = map(float, text.split(":"))
    except ValueError:
        raise ValueError(f"--angles {text} is no file, and not START:STOP in degrees.") from None
    return [start, stop, *step]


def _fits(text: str, views: int) -> bool:
    """Whether START:STOP:STEP has that many angles, with or without STOP."""
    start, stop, step = _range(text)
    return math.isclose(start + (views - 1) * step, stop, abs_tol=1.01 * abs(step))


def _angles(
    text: str | None, listed: np.ndarray | None, views: int, geometry: Geometry | None
) -> np.ndarray:
    if listed is None:
        text = text or ("0:180" if geometry is None else "0:360")
        start, stop, *step = _range(text)
        if step and not _fits(text, views):
            raise ValueError(f"--angles {text} does not have one angle for each of {views} views.")
        listed = start + np.arange(views) * (step[0] if step else (stop - start) / views)
    if len(listed) != views or not np.isfinite(listed).all():
        raise ValueError(f"There are {len(listed)} angles for {views} views; give --angles.")
    if views > 3 and np.ptp(listed) < LEAST_SPAN:
        raise ValueError(
            f"The angles span only {np.ptp(listed):.2f}, but must be in degrees; give --angles."
        )
    return listed.astype(float)
