"""From a CT scan's file and the flags to `reconstruct_ct`."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...io.kernel_text import parse_kernel
from ...io.scans.projections import open_projections
from ...ops.scanners.fan_beam import Geometry
from ...recipes.ct import LEAST_SPAN, reconstruct_ct
from ...recipes.physics.sinograms import axis_of
from .scanner import Scanner

_DISTANCES = ("source_to_axis", "source_to_detector", "detector_pixel")
_ROWS_FOR_THE_AXIS = 7
_FLAT_CONE = 2.0  # pixels, by which a ray may leave its slice


class CTScanner(Scanner):
    def __init__(self, path: Path, options: Namespace) -> None:
        super().__init__(path, options)
        self.stack = open_projections(path, options.flat, options.dark)
        views, self.count, detectors = self.stack.frames.shape
        geometry = _geometry(options, detectors)
        angles = _angles(options.angles, self.stack.angles, views, geometry)
        center = self._axis(angles, geometry) if options.center == "auto" else options.center
        if not 0 <= center <= detectors - 1:
            raise ValueError(f"--center is a position on the detector, from 0 to {detectors - 1}.")
        self.keywords |= {"angles": angles, "center": center, "geometry": geometry}
        self.keywords["nonnegative"] = not options.no_nonnegative
        if geometry and (drift := geometry.tilts(self.count / 2) * geometry.size / 2) > _FLAT_CONE:
            self.warnings.append(
                f"{path}: each row is solved as a flat fan, but the outer rows' rays leave their "
                f"slice by {drift:.0f} pixels. Only those near the middle are sharp."
            )

    def _axis(self, angles: np.ndarray, geometry: Geometry | None) -> float:
        """One axis for all slices, so that they line up.

        It comes from the rows with most contrast.
        """
        rows = np.unique(
            ((np.arange(_ROWS_FOR_THE_AXIS) + 0.5) / _ROWS_FOR_THE_AXIS * self.count).astype(int)
        )
        scans = [self.stack.sinogram(row) for row in rows]
        scans = sorted(scans, key=lambda scan: -scan[0][scan[1]].std() if scan[1].any() else 0)
        b, mask = self.batch(scans[: (len(scans) + 1) // 2])
        return float(np.median(axis_of(b, mask, angles, geometry)))

    def batch(self, loaded: Sequence[Any]) -> tuple[Tensor, Tensor]:
        b, mask = (torch.from_numpy(np.stack(x))[:, None] for x in zip(*loaded, strict=True))
        return torch.where(mask, b, 0), mask

    def load(self, index: int) -> Any:
        return self.stack.sinogram(index)

    def solve(self, batch: Any, first: Any) -> tuple[Tensor, Any]:
        b, mask = batch
        return reconstruct_ct(
            b, mask=None if mask.all() else mask, return_solution=True, **self.keywords
        )


def _geometry(options: Namespace, detectors: int) -> Geometry | None:
    given = {name: getattr(options, name) for name in (*_DISTANCES, "image_pixel", "size")}
    if all(value is None for value in given.values()):
        return None
    if missing := [f"--{name.replace('_', '-')}" for name in _DISTANCES if given[name] is None]:
        raise ValueError(f"A fan beam also needs {' and '.join(missing)}.")
    geometry = Geometry(**given | {"size": options.size or detectors})
    geometry.require_view_of_slice(detectors)
    return geometry


def _angles(
    text: str | None, own: np.ndarray | None, views: int, geometry: Geometry | None
) -> np.ndarray:
    if text is None and own is not None:
        angles = own.ravel()
    elif text is not None and Path(text).is_file():
        angles = (
            np.load(text) if text.endswith(".npy") else parse_kernel(Path(text).read_bytes())
        ).ravel()
    else:
        ends = (text or ("0:180" if geometry is None else "0:360")).split(":")
        try:
            start, stop, *step = map(float, ends)
            angles = start + np.arange(views) * (step[0] if step else (stop - start) / views)
        except ValueError:
            raise ValueError(
                f"--angles {text} is no file, and not START:STOP in degrees."
            ) from None
        if step and not math.isclose(angles[-1], stop, abs_tol=1.01 * abs(step[0])):
            raise ValueError(f"--angles {text} does not have one angle for each of {views} views.")
    if len(angles) != views or not np.isfinite(angles).all():
        raise ValueError(f"There are {len(angles)} angles for {views} views; give --angles.")
    if views > 3 and np.ptp(angles) < LEAST_SPAN:
        raise ValueError(
            f"The angles span only {np.ptp(angles):.2f}, but must be in degrees; give --angles."
        )
    return angles.astype(float)
