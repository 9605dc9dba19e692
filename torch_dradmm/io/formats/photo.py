"""What the formats of photographs share: one grey or colour picture, with EXIF and XMP."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from ..picture import Picture, arranged, in_file_order, upright
from . import labels

_SUBDIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)


def photograph(
    array: np.ndarray, exif: Image.Exif, info: Mapping[str, Any], cmyk: bool = False
) -> Picture:
    """`array` is `(H, W[, channels])`, and is turned as `exif` says. `info` is like Pillow's."""
    orientation, axes = exif.pop(ExifTags.Base.Orientation, 1), "YXS"[: array.ndim]
    orientation = orientation if isinstance(orientation, int) else 1
    pixels, _ = arranged(upright(array, axes, orientation), axes)
    alpha = None
    if pixels.shape[1] in (2, 4) and not cmyk:
        pixels, alpha = pixels[:, :-1], pixels[:, -1:]
    across, down = map(float, info.get("dpi") or (0, 0))
    dpi = (down, across) if 5 <= orientation <= 8 else (across, down)
    colour = "cmyk" if cmyk else "rgb" if pixels.shape[1] == 3 else "grey"
    metadata: dict[str, Any] = {labels.EXIF: exif.tobytes()} if exif else {}
    if any(tag in exif for tag in _SUBDIRECTORIES):
        metadata[labels.EXPOSURE] = None  # they are inside the EXIF
    if xmp := info.get("xmp"):
        metadata[labels.XMP] = without_orientation(xmp.encode() if isinstance(xmp, str) else xmp)
    profile = info.get("icc_profile") or None
    return Picture(
        pixels, axes, (), alpha, colour, profile, dpi if min(dpi) > 0 else None, metadata=metadata
    )


def colour_tags(points: tuple[int, int] | None) -> dict[str, Any]:
    """The metadata for code points of ITU-T H.273, unless they mean what no tag would: sRGB."""
    usual = points is None or (points[0] in (0, 1, 2) and points[1] in (0, 1, 2, 6, 13))
    return {} if usual else {labels.CICP: points}


def without_orientation(xmp: bytes) -> bytes:
    """Reset the orientation in XMP, since the picture has been turned upright."""
    return re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", xmp)


def require_plain(picture: Picture, kind: str) -> None:
    """Refuse a picture that such a format cannot hold at all."""
    frames, channels, depth = picture.pixels.shape[:3]
    if frames * depth > 1 or (channels not in (1, 3) and picture.colour != "cmyk"):
        raise ValueError(f"A {kind} file holds one grey or RGB picture; write this as tif or npy.")


def flattened(picture: Picture, kind: str, alpha: bool) -> tuple[np.ndarray, Picture, list[str]]:
    """The array `(H, W[, channels])` for such a file, what is left of the picture, and notes."""
    require_plain(picture, kind)
    notes, pixels = [], picture.pixels
    top = np.iinfo(pixels.dtype).max
    if picture.colour == "inverted":
        pixels = top - pixels
    if picture.colour == "cmyk" and kind != "jpg":
        pixels = ((top - pixels[:, :3]) * (1 - pixels[:, 3:] / top)).round().astype(pixels.dtype)
        picture = replace(picture, colour="rgb", profile=None)
        notes.append(f"CMYK became RGB, without its profile, since {kind} has no CMYK.")
    picture = replace(picture, alpha=picture.alpha if alpha else None)
    array = in_file_order(replace(picture, pixels=pixels, axes="YXS", frame_shape=()))
    return np.ascontiguousarray(array[..., 0] if array.shape[-1] == 1 else array), picture, notes


def details(picture: Picture) -> dict[str, Any]:
    """The keywords by which Pillow and its plugins store metadata."""
    exif, xmp = (picture.metadata.get(label) for label in (labels.EXIF, labels.XMP))
    found = {"dpi": picture.dpi, "icc_profile": picture.profile, "exif": exif, "xmp": xmp}
    return {name: value for name, value in found.items() if value}
