"""TIFF, with the axes and pixel sizes of ImageJ and OME files."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..picture import (
    Picture,
    arranged,
    from_floats,
    in_file_order,
    straightened,
    to_floats,
    upright,
    widened_to_type,
    with_missing,
)
from . import labels
from .microscopes import optics, voxel_size
from .tiff_metadata import extra_tags, read_metadata

_COLOURS = {0: "inverted", 1: "grey", 2: "rgb", 3: "rgb", 5: "cmyk", 6: "rgb"}
_PHOTOMETRIC = {"inverted": "miniswhite", "grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
_PREMULTIPLIED, _NO_DATA = 1, 42113  # a kind of extra sample, and GDAL's tag
_KEPT = {labels.PROFILE, labels.ALPHA, labels.PIXEL_SIZE, labels.EXIF, labels.XMP}
_KEPT |= {labels.GEOTIFF, labels.TIFF_IPTC}


def _series(file: Any) -> tuple[Any, str]:
    if file.is_ome:
        _require_one_image(file)
    full = [series for series in file.series if not series.keyframe.is_reduced]
    if len(full) > 1 and not file.is_ome and len({(s.shape, s.dtype) for s in full}) == 1:
        return full, "Z" + full[0].axes  # a stack that was written page by page
    if len(full) != 1:
        raise ValueError(f"It holds {len(full)} separate images; save each as a file of its own.")
    axes = full[0].axes
    if "Z" not in axes and sum(axis in "QI" for axis in axes) == 1:
        axes = axes.replace("Q", "Z").replace("I", "Z")  # unlabelled pages are a stack
    return full, axes


def _require_one_image(file: Any) -> None:
    """Refuse an OME-TIFF of several files or positions.

    Only the XML is read, since asking for the series would open the other files.
    """
    root = tifffile.xml2dict(file.ome_metadata)["OME"]
    remedy = "export each position as a file of its own, as Bio-Formats' bfconvert does."
    others = set(re.findall(r'(?:FileName|MetadataFile)="([^"]*)"', file.ome_metadata))
    if "Image" not in root or len(others) > 1:
        names = ", ".join(sorted(others - {file.filename})[:3])
        raise ValueError(f"It is one part of a multi-file OME-TIFF, with {names}; {remedy}")
    if isinstance(root["Image"], list):
        raise ValueError(
            f"It is a multi-position OME-TIFF of {len(root['Image'])} images; {remedy}"
        )


def _shape(full: list[Any]) -> tuple[int, ...]:
    return (len(full),) * (len(full) > 1) + tuple(full[0].shape)


def header(path: Path, kind: str) -> tuple[int, ...]:
    with tifffile.TiffFile(path) as file:
        full, axes = _series(file)
        return tuple(
            size for size, axis in zip(_shape(full), axes, strict=True) if axis != "S" or size > 4
        )


def read(path: Path, kind: str) -> Picture:
    with tifffile.TiffFile(path) as file:
        full, axes = _series(file)
        page = full[0].keyframe
        if page.photometric not in _COLOURS or (page.photometric == 6 and page.compression != 7):
            raise ValueError(
                f"Its colour space {page.photometric.name} is not handled; save it as RGB."
            )
        array = np.stack([series.asarray() for series in full]).reshape(_shape(full))
        bits = page.bitspersample if array.dtype.kind == "u" else None
        bits = bits if isinstance(bits, int) and bits < 8 * array.itemsize <= 16 else None
        if page.photometric == 3 and not file.is_imagej:  # ImageJ's palettes only tint the display
            array, axes = np.moveaxis(page.colormap[:, array * np.uint8(1)], 0, -1), axes + "S"
            bits = None
        array = array if bits is None else widened_to_type(array, bits)
        orientation = int(page.tags.valueof("Orientation", 1))
        pixels, frames = arranged(upright(array, axes, orientation), axes)
        resolution = page.resolution[:: -1 if orientation >= 5 else 1]
        unit, metadata = int(page.resolutionunit), read_metadata(file, page)
        extras: dict[str, Any] = {"resolution": resolution, "unit": unit}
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
        voxel, profile = voxel_size(file, metadata, *resolution), page.iccprofile
        picture = Picture(
            pixels,
            axes,
            frames,
            alpha,
            colour,
            profile,
            dpi,
            _spacing(metadata, voxel, *resolution),
            metadata,
            extras,
            bits=bits,
            voxel_size=voxel,
            optics=optics(file),
        )
        picture = straightened(picture) if extras.get("alpha") == _PREMULTIPLIED else picture
        return with_missing(picture, float(page.tags.valueof(_NO_DATA, "nan")))


def _spacing(
    metadata: dict[str, Any], voxel: tuple[float, float, float] | None, per_x: float, per_y: float
) -> tuple[float, float, float] | None:
    if voxel is not None and all(voxel):
        return voxel[0] / voxel[2], voxel[1] / voxel[2], 1.0
    step = abs(metadata.get(labels.IMAGEJ, {}).get("spacing", 0))
    return (step * per_x, per_x / per_y, 1.0) if step and per_x and per_y else None


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    extras, metadata, factor = picture.extras, picture.metadata, picture.magnification
    if picture.alpha is not None and extras.get("alpha") == _PREMULTIPLIED:
        light = to_floats(picture.pixels) * to_floats(picture.alpha)
        picture = replace(picture, pixels=from_floats(light, picture.pixels.dtype)[0])
    axes, array = picture.axes, in_file_order(picture)
    imagej = labels.IMAGEJ in metadata and array.dtype.char in ("B" if "S" in axes else "BHhf")
    ome, finer = labels.OME in metadata, ("PhysicalSizeX", "PhysicalSizeY")
    own = metadata[labels.OME if ome else labels.IMAGEJ] if ome or imagej else {}
    own = {key: x / factor if key in finer else x for key, x in own.items()}
    kept = _KEPT | {labels.OME} | ({labels.IMAGEJ} if imagej else set())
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
    if resolution := extras.get("resolution", picture.dpi):
        options["resolution"] = [factor * x for x in resolution]
        options["resolutionunit"] = extras.get("unit", 2)
    if imagej and labels.PALETTE in metadata:
        options["colormap"], kept = metadata[labels.PALETTE], kept | {labels.PALETTE}
        del options["photometric"]
    if picture.spacing is not None and not (ome or imagej):
        kept = kept - {labels.PIXEL_SIZE}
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
            compressionargs={"level": 2},
            extratags=extra_tags(metadata, factor),
            **options,
        )
    return kept, []
