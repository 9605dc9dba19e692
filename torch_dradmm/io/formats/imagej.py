"""What ImageJ says about a TIFF: its units, its calibration, and the optics in its notes."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..picture import Picture, with_voxel_size
from . import labels
from .ome import MICROMETRES

_UNITS = MICROMETRES | {"inch": 25400.0, "meter": 1e6, "\\u00C5": 1e-4}
_UNITS |= dict.fromkeys(("μm", "um", "\\u00B5m", "\\u03BCm", "micron", "microns"), 1.0)
# tifffile writes the keys of the layout itself. The regions would not follow an enlargement.
_NOT_KEPT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
_OVERLAYS = ("ROI", "Overlays")
# ImageJ keeps what Bio-Formats has read as lines of text.
_IN_TEXT = {
    "numerical_aperture": r"LensNA|Numerical ?Aperture",
    "immersion_index": r"Refracti(?:ve|on) ?Index",
    "wavelength": r"Emission ?Wavelength",
}


def described(picture: Picture, own: dict[str, Any], per_x: float, per_y: float) -> Picture:
    """`picture` with ImageJ's metadata `own`, for that many pixels to a unit of length."""
    kept = {key: value for key, value in own.items() if key not in _NOT_KEPT + _OVERLAYS}
    metadata = {**picture.metadata, labels.IMAGEJ: kept}
    metadata |= {labels.OVERLAYS: {}} if own.keys() & set(_OVERLAYS) else {}
    picture = replace(picture, metadata=metadata, optics=_optics(str(own.get("Info", ""))))
    if not (per_x and per_y):
        return picture
    # ImageJ leaves out a step of 1 unit.
    is_calibrated_stack = "unit" in own and picture.pixels.shape[2] > 1
    step = abs(own.get("spacing", float(is_calibrated_stack)))
    picture = replace(picture, spacing=(step * per_x, per_x / per_y, 1.0) if step else None)
    z, y, x = (_UNITS.get(own.get(f"{axis}unit", own.get("unit", "")), 0.0) for axis in "zyx")
    return with_voxel_size(picture, (step * z, y / per_y, x / per_x))


def _optics(text: str) -> dict[str, Any]:
    lines = {
        name: [float(x) for x in re.findall(rf"(?im)(?:{words})[^=\n]*= *(\d+\.?\d*)", text)]
        for name, words in _IN_TEXT.items()
    }
    found: dict[str, Any] = {name: x[0] for name, x in lines.items() if len(set(x)) == 1}
    found["wavelength"] = tuple(x * 1e-3 for x in lines["wavelength"])
    return {name: x for name, x in found.items() if x}


def to_write(picture: Picture, array: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """The values and the metadata of an ImageJ file for `picture`."""
    if labels.IMAGEJ not in picture.metadata:  # the voxel size came from another format
        assert picture.voxel_size is not None
        return array, {"unit": "um", "spacing": picture.voxel_size[0] or 1}
    own = dict(picture.metadata[labels.IMAGEJ])
    if array.dtype.kind == "f" and own.get("cf") == 0:
        # ImageJ applies a calibration only to integers. Function 0 is a straight line.
        del own["cf"]
        array = np.float32(own.pop("c0", 0)) + np.float32(own.pop("c1", 1)) * array
    own |= {key: picture.magnification * own[key] for key in ("xorigin", "yorigin") if key in own}
    return array, own
