"""A microscope's voxels and objective, as OME and ImageJ files state them. Lengths are in µm."""

from __future__ import annotations

import re
from typing import Any

import tifffile

from . import labels

_MICROMETRES = {"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "Å": 1e-4}
_MICROMETRES |= dict.fromkeys(("µm", "μm", "um", "\\u00B5m", "micron", "microns"), 1.0)
_IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
# ImageJ keeps what Bio-Formats has read as lines of text.
_IN_TEXT = {
    "numerical_aperture": r"LensNA|Numerical ?Aperture",
    "immersion_index": r"Refracti(?:ve|on) ?Index",
    "wavelength": r"Emission ?Wavelength",
}


def voxel_size(
    file: Any, metadata: dict[str, Any], per_x: float, per_y: float
) -> tuple[float, float, float] | None:
    if labels.OME in metadata:
        z, y, x = (_length(metadata[labels.OME], f"PhysicalSize{axis}", "µm") for axis in "ZYX")
    elif file.is_imagej and per_x and per_y:
        own = file.imagej_metadata
        unit = _MICROMETRES.get(own.get("unit"), 0.0)
        z = abs(own.get("spacing", 0)) * _MICROMETRES.get(own.get("zunit"), unit)
        y, x = unit / per_y, unit / per_x
    else:
        return None
    return (z, y, x) if z or y or x else None


def optics(file: Any) -> dict[str, Any]:
    """The objective and wavelengths that a file states. `wavelength` has one entry per channel."""
    if file.is_ome:
        found = _of_ome(tifffile.xml2dict(file.ome_metadata)["OME"])
    else:
        text = str(file.imagej_metadata.get("Info", "")) if file.is_imagej else ""
        lines = {
            name: [float(x) for x in re.findall(rf"(?im)(?:{words})[^=\n]*= *(\d+\.?\d*)", text)]
            for name, words in _IN_TEXT.items()
        }
        found = {name: x[0] for name, x in lines.items() if len(set(x)) == 1}
        found["wavelength"] = tuple(x * 1e-3 for x in lines["wavelength"])
    return {name: x for name, x in found.items() if x}


def _of_ome(root: dict[str, Any]) -> dict[str, Any]:
    image = root["Image"]
    settings = image.get("ObjectiveSettings") or {}
    instruments = _listed(root.get("Instrument"))
    objectives = [x for each in instruments for x in _listed(each.get("Objective"))]
    used = [x for x in objectives if x.get("ID") == settings.get("ID")] or objectives
    objective = used[0] if len(used) == 1 else {}
    channels = _listed(image["Pixels"].get("Channel"))
    wavelengths = tuple(_length(each, "EmissionWavelength", "nm") for each in channels)
    medium = _IMMERSIONS.get(objective.get("Immersion", settings.get("Medium", "")))
    return {
        "numerical_aperture": objective.get("LensNA"),
        "immersion_index": settings.get("RefractiveIndex", medium),
        "wavelength": all(wavelengths) and wavelengths,
    }


def _listed(element: Any) -> list[dict[str, Any]]:
    return [x for x in (element if isinstance(element, list) else [element]) if x]


def _length(element: dict[str, Any], name: str, usual_unit: str) -> float:
    return float(element.get(name, 0)) * _MICROMETRES.get(element.get(f"{name}Unit", usual_unit), 0)
