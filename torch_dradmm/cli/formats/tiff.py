"""TIFF, with the axes and pixel sizes of ImageJ and OME files."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..picture import Picture, arranged, in_file_order, upright

_COLOURS = {0: "inverted", 1: "grey", 2: "rgb", 3: "rgb", 5: "cmyk", 6: "rgb"}
_PHOTOMETRIC = {"inverted": "miniswhite", "grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
_IMAGEJ_KEYS = ("spacing", "unit", "finterval", "mode")


def _series(file: Any) -> tuple[Any, str]:
    full = [series for series in file.series if not series.keyframe.is_reduced]
    if len(full) > 1 and not file.is_ome and len({(s.shape, s.dtype) for s in full}) == 1:
        return full, "Z" + full[0].axes  # a stack that was written page by page
    if len(full) != 1:
        raise ValueError(f"It holds {len(full)} separate images; save each as a file of its own.")
    axes = full[0].axes
    if "Z" not in axes and sum(axis in "QI" for axis in axes) == 1:
        axes = axes.replace("Q", "Z").replace("I", "Z")  # unlabelled pages are a stack
    return full, axes


def _shape(full: list[Any]) -> tuple[int, ...]:
    return (len(full),) * (len(full) > 1) + tuple(full[0].shape)


def header(path: Path) -> tuple[int, ...]:
    with tifffile.TiffFile(path) as file:
        full, axes = _series(file)
        return tuple(
            size for size, axis in zip(_shape(full), axes, strict=True) if axis != "S" or size > 4
        )


def read(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        full, axes = _series(file)
        page = full[0].keyframe
        if page.photometric not in _COLOURS or (page.photometric == 6 and page.compression != 7):
            raise ValueError(
                f"Its colour space {page.photometric.name} is not handled; save it as RGB."
            )
        array = np.stack([series.asarray() for series in full]).reshape(_shape(full))
        if page.photometric == 3 and not file.is_imagej:  # ImageJ's palettes only tint the display
            array, axes = np.moveaxis(page.colormap[:, array], 0, -1), axes + "S"
        orientation = int(page.tags.valueof("Orientation", 1))
        pixels, frames = arranged(upright(array, axes, orientation), axes)
        resolution = page.resolution[:: -1 if orientation >= 5 else 1]
        unit, extras = int(page.resolutionunit), _metadata(file)
        extras["resolution"], extras["unit"] = resolution, unit
        alpha = None
        if page.extrasamples and page.extrasamples[-1] in (1, 2):
            pixels, alpha, extras["alpha"] = (
                pixels[:, :-1],
                pixels[:, -1:],
                int(page.extrasamples[-1]),
            )
        colour = _COLOURS[page.photometric] if "S" in axes or page.photometric == 0 else "grey"
        per_inch = _PER_INCH.get(unit) if "XResolution" in page.tags else None
        dpi = None if per_inch is None else (resolution[0] * per_inch, resolution[1] * per_inch)
        return Picture(
            pixels, axes, frames, alpha, colour, page.iccprofile, dpi, _spacing(extras), extras
        )


def _metadata(file: Any) -> dict[str, Any]:
    if file.is_ome:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        return {
            "ome": {
                key: x for key, x in image.items() if key.startswith(("PhysicalSize", "TimeIncr"))
            }
        }
    if file.is_imagej:
        return {
            "imagej": {key: x for key, x in file.imagej_metadata.items() if key in _IMAGEJ_KEYS}
        }
    return {}


def _spacing(extras: dict[str, Any]) -> tuple[float, float, float] | None:
    ome, (per_x, per_y) = extras.get("ome", {}), extras["resolution"]
    sizes = [ome.get(f"PhysicalSize{axis}") for axis in "ZYX"]
    if all(sizes) and len({ome.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"}) == 1:
        return sizes[0] / sizes[2], sizes[1] / sizes[2], 1.0
    step = abs(extras.get("imagej", {}).get("spacing", 0))
    return (step * per_x, per_x / per_y, 1.0) if step and per_x and per_y else None


def magnified(picture: Picture, factor: int) -> Picture:
    """The picture's description with pixels `factor` times smaller along x and y."""
    extras = dict(picture.extras)
    if "resolution" in extras:
        extras["resolution"] = tuple(factor * x for x in extras["resolution"])
    if "ome" in extras:
        finer = ("PhysicalSizeX", "PhysicalSizeY")
        extras["ome"] = {key: x / factor if key in finer else x for key, x in extras["ome"].items()}
    dpi = picture.dpi and (factor * picture.dpi[0], factor * picture.dpi[1])
    return replace(picture, dpi=dpi, extras=extras)


def write(path: Path, picture: Picture) -> list[str]:
    extras, axes, array = picture.extras, picture.axes, in_file_order(picture)
    imagej = "imagej" in extras and array.dtype.char in ("B" if "S" in axes else "BHhf")
    ome = "ome" in extras
    own = extras["ome"] if ome else extras.get("imagej", {})
    options: dict[str, Any] = {"photometric": _PHOTOMETRIC[picture.colour]}
    if "S" in axes and array.shape[axes.index("S")] > 1:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    elif "S" in axes:
        array, axes = array.squeeze(axes.index("S")), axes.replace("S", "")
    if picture.alpha is not None:
        colours = {"rgb": 3, "cmyk": 4}.get(picture.colour, 1)
        options["extrasamples"] = [0] * (picture.pixels.shape[1] - colours) + [
            extras.get("alpha", 2)
        ]
    if "resolution" in extras or picture.dpi:
        options["resolution"] = extras.get("resolution", picture.dpi)
        options["resolutionunit"] = extras.get("unit", 2)
    if "Y" not in axes:
        array, axes = array[None], "YX"
    with tifffile.TiffWriter(
        path, imagej=imagej, ome=ome, bigtiff=array.nbytes > 2**32 - 2**25
    ) as file:
        file.write(
            array,
            metadata={"axes": axes, **own},
            iccprofile=picture.profile,
            compression="zlib",
            **options,
        )
    return []
