"""TIFF, with the axes and pixel sizes of ImageJ and OME files."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
    with_voxel_size,
)
from . import imagej, labels, ome
from .tiff_metadata import extra_tags, read_metadata
from .tiff_structure import require_whole

_COLOURS = {0: "inverted", 1: "grey", 2: "rgb", 3: "rgb", 5: "cmyk", 6: "rgb"}
_PHOTOMETRIC = {"inverted": "miniswhite", "grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
_COARSEST = 50.0  # micrometres: a larger pixel in a plain TIFF is meant for a printer
_PREMULTIPLIED, _NO_DATA = 1, 42113  # a kind of extra sample, and GDAL's tag
_KEPT = {labels.PROFILE, labels.ALPHA, labels.PIXEL_SIZE, labels.EXIF, labels.XMP}
_KEPT |= {labels.GEOTIFF, labels.TIFF_IPTC}


def _images(file: Any) -> list[tuple[list[Any], str]]:
    """The series that make up each image of a file, and its axes."""
    if file.is_ome:
        ome.parsed(file.ome_metadata)  # first, since asking for the series may open other files
    require_whole(file)
    full = [series for series in file.series if not series.keyframe.is_reduced]
    if not full:
        raise ValueError("It holds no image, only previews.")
    if len(full) > 1 and not file.is_ome and len({(s.shape, s.dtype) for s in full}) == 1:
        return [(full, "Z" + full[0].axes)]  # a stack that was written page by page
    if file.is_ome and any(page is None for series in full for page in series):
        raise ValueError("It is cut short: planes that its metadata lists are missing.")
    return [([series], _with_depth(series.axes)) for series in full]


def _with_depth(axes: str) -> str:
    """Unlabelled pages are a stack."""
    if "Z" not in axes and sum(axis in "QI" for axis in axes) == 1:
        return axes.replace("Q", "Z").replace("I", "Z")
    return axes


def _shape(parts: list[Any]) -> tuple[int, ...]:
    return (len(parts),) * (len(parts) > 1) + tuple(parts[0].shape)


def header(path: Path, kind: str) -> tuple[int, ...]:
    with tifffile.TiffFile(path) as file:
        shapes = [
            tuple(n for n, axis in zip(_shape(parts), axes, strict=True) if axis != "S" or n > 4)
            for parts, axes in _images(file)
        ]
    return (sum(map(math.prod, shapes)),) if shapes[1:] else shapes[0]


def read(path: Path, kind: str) -> list[Picture]:
    with tifffile.TiffFile(path) as file:
        pictures = [_picture(file, *image) for image in _images(file)]
        if not file.is_ome:
            return pictures
        document = ome.parsed(str(file.ome_metadata))
    return [ome.described(each, document, index) for index, each in enumerate(pictures)]


def _picture(file: Any, parts: list[Any], axes: str) -> Picture:
    page = parts[0].keyframe
    if page.photometric not in _COLOURS or (page.photometric == 6 and page.compression != 7):
        raise ValueError(
            f"Its colour space {page.photometric.name} is not handled; save it as RGB."
        )
    arrays = [series.asarray() for series in parts]
    array = (np.stack(arrays) if arrays[1:] else arrays[0]).reshape(_shape(parts))
    bits = page.bitspersample if array.dtype.kind == "u" else None
    bits = bits if isinstance(bits, int) and bits < 8 * array.itemsize <= 16 else None
    if page.photometric == 3 and not file.is_imagej:  # ImageJ's palettes only tint the display
        array, axes = np.moveaxis(page.colormap[:, array * np.uint8(1)], 0, -1), axes + "S"
        bits = None
    array = array if bits is None else widened_to_type(array, bits)
    orientation = int(page.tags.valueof("Orientation", 1))
    pixels, frames = arranged(upright(array, axes, orientation), axes)
    resolution = page.resolution[:: -1 if orientation >= 5 else 1]
    unit = int(page.resolutionunit)
    extras: dict[str, Any] = {"resolution": resolution, "unit": unit}
    alpha = None
    if page.extrasamples and page.extrasamples[-1] in (1, 2):
        pixels, alpha = pixels[:, :-1], pixels[:, -1:]
        extras["alpha"] = int(page.extrasamples[-1])
    colour = _COLOURS[page.photometric] if "S" in axes or page.photometric == 0 else "grey"
    per_inch = _PER_INCH.get(unit) if "XResolution" in page.tags else None
    dpi = None if per_inch is None else (resolution[0] * per_inch, resolution[1] * per_inch)
    metadata = read_metadata(file, page)
    picture = Picture(
        pixels, axes, frames, alpha, colour, page.iccprofile, dpi, None, metadata, extras, bits=bits
    )
    if file.is_imagej and not file.is_ome:
        picture = imagej.described(picture, file.imagej_metadata, *resolution)
    elif dpi is not None and min(dpi) > ome.MICROMETRES["in"] / _COARSEST:
        x, y = (ome.MICROMETRES["in"] / each for each in dpi)
        picture = with_voxel_size(picture, (0, y, x))
    picture = straightened(picture) if extras.get("alpha") == _PREMULTIPLIED else picture
    return with_missing(picture, float(page.tags.valueof(_NO_DATA, "nan")))


def write(path: Path, pictures: Sequence[Picture], kind: str) -> tuple[set[str], list[str]]:
    first, kept = pictures[0], _KEPT | {labels.OME}
    is_ome = labels.OME in first.metadata
    # A voxel size from another format is stated as ImageJ does.
    foreign = first.voxel_size is not None and "resolution" not in first.extras
    is_imagej = (labels.IMAGEJ in first.metadata or foreign) and not (is_ome or pictures[1:])
    is_imagej &= first.pixels.dtype.char in ("B" if "S" in first.axes else "BHhf")
    if is_imagej:
        kept |= {labels.IMAGEJ, labels.PALETTE}
    elif (first.spacing is not None or foreign) and not is_ome:
        kept -= {labels.PIXEL_SIZE}
    large = sum(picture.pixels.nbytes for picture in pictures) > 2**32 - 2**25
    with tifffile.TiffWriter(path, imagej=is_imagej, ome=is_ome, bigtiff=large) as file:
        for picture in pictures:
            _write_image(file, picture, is_imagej)
    if is_ome:
        tifffile.tiffcomment(path, ome.merged(str(tifffile.tiffcomment(path)), pictures).encode())
    return kept, []


def _write_image(file: Any, picture: Picture, is_imagej: bool) -> None:
    extras, metadata, factor = picture.extras, picture.metadata, picture.magnification
    if picture.alpha is not None and extras.get("alpha") == _PREMULTIPLIED:
        light = to_floats(picture.pixels) * to_floats(picture.alpha)
        picture = replace(picture, pixels=from_floats(light, picture.pixels.dtype)[0])
    axes, array = picture.axes, in_file_order(picture)
    array, own = imagej.to_write(picture, array) if is_imagej else (array, {})
    options: dict[str, Any] = {"photometric": _PHOTOMETRIC[picture.colour]}
    if "S" in axes and array.shape[axes.index("S")] > 1:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    elif "S" in axes:
        array, axes = array.squeeze(axes.index("S")), axes.replace("S", "")
    if picture.alpha is not None:
        further = picture.pixels.shape[1] - {"rgb": 3, "cmyk": 4}.get(picture.colour, 1)
        options["extrasamples"] = [0] * further + [extras.get("alpha", 2)]
    if resolution := extras.get("resolution", picture.dpi):
        options["resolution"] = [factor * x for x in resolution]
        options["resolutionunit"] = extras.get("unit", 2)
    elif is_imagej and picture.voxel_size is not None:
        options["resolution"] = [factor / (size or 1) for size in picture.voxel_size[:0:-1]]
    if is_imagej and labels.PALETTE in metadata:
        options["colormap"] = metadata[labels.PALETTE]
        del options["photometric"]
    if "Y" not in axes:
        array, axes = array[None], "YX"
    file.write(
        array,
        metadata={"axes": axes, **own},
        iccprofile=picture.profile,
        compression="zlib",
        compressionargs={"level": 2},
        extratags=extra_tags(metadata, factor),
        **options,
    )
