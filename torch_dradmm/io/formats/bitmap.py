"""The formats that Pillow knows: PNG, JPEG, WebP, AVIF, BMP, GIF, PNM, TGA and JPEG 2000."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from ..picture import Picture, widened_to_type
from . import boxes, labels, png
from .photo import colour_tags, details, flattened, photograph

_PLUGINS = {"png": "PNG", "jpg": "JPEG", "webp": "WEBP", "avif": "AVIF", "bmp": "BMP", "gif": "GIF"}
_PLUGINS |= {"pnm": "PPM", "tga": "TGA", "jp2": "JPEG2000"}
_MODES = {"1": "L", "La": "LA", "RGBa": "RGBA", "PA": "RGBA"}
_MODES |= dict.fromkeys(("RGBX", "YCbCr", "HSV", "LAB"), "RGB")
_OPTIONS: dict[str, dict[str, Any]] = {
    "jpg": {"quality": 95, "subsampling": 0},
    "webp": {"lossless": True, "exact": True, "quality": 25},
    "avif": {"quality": 95, "subsampling": "4:4:4"},
}
_COMMON = {labels.PROFILE, labels.EXIF, labels.EXPOSURE, labels.XMP}
_KEPT = {
    "png": {
        *_COMMON,
        labels.ALPHA,
        labels.PIXEL_SIZE,
        labels.PNG_TEXT,
        labels.PNG_COLOUR,
        labels.CICP,
    },
    "jpg": {*_COMMON, labels.PIXEL_SIZE, labels.IPTC, labels.COMMENT},
    "webp": {*_COMMON, labels.ALPHA},
    "avif": {*_COMMON, labels.ALPHA},
    "bmp": {labels.PIXEL_SIZE},
}
_IPTC_SEGMENT = b"\xff\xed"


def _open(path: Path, kind: str) -> Any:
    """Open with Pillow's plugin directly, since `Image.open` has its own limit on pixels."""
    Image.init()
    return Image.OPEN[_PLUGINS[kind]][0](path, None)  # type: ignore[arg-type]


def header(path: Path, kind: str) -> tuple[int, ...]:
    with _open(path, kind) as image:
        return image.size[::-1]


def read(path: Path, kind: str) -> Picture:
    with _open(path, kind) as image:
        count, own = getattr(image, "n_frames", 1), {}
        if count > 1 and kind != "jpg":
            raise ValueError("It is an animation; save its frames as files, or as a TIFF stack.")
        image.load()  # it refuses a truncated file
        content, notes = b"" if kind == "jpg" else path.read_bytes(), list[str]()
        if kind == "png":
            array, own = png.decoded(content, image.size), png.carried_chunks(content)
        elif kind == "avif":
            array, own, notes = _avif(image, content)
        else:
            deep = _deep(content, kind, image.size)
            array = _array(image) if deep is None else deep
        if segments := [x for name, x in getattr(image, "applist", ()) if name == "APP13"]:
            own[labels.IPTC] = b"".join(
                _IPTC_SEGMENT + (len(x) + 2).to_bytes(2) + x for x in segments
            )
        if kind != "png" and image.info.get("comment"):
            own[labels.COMMENT] = image.info["comment"]
        picture = photograph(array, image.getexif(), image.info, image.mode == "CMYK")
    notes += [f"Only the first of its {count} pictures was restored and kept."] * (count > 1)
    return replace(picture, metadata=picture.metadata | own, notes=tuple(notes))


def of_image(image: Any) -> Picture:
    """The `Picture` of a PIL image.

    It is not rotated by EXIF, so that the result lines up with it.
    """
    exif = Image.Exif()
    exif.load(image.getexif().tobytes())
    exif.pop(ExifTags.Base.Orientation, None)
    picture = photograph(_array(image), exif, image.info, image.mode == "CMYK")
    return replace(picture, extras={"in memory": True})


def _array(image: Any) -> np.ndarray:
    palette = "RGBA" if "transparency" in image.info or image.has_transparency_data else "RGB"
    mode = palette if image.mode == "P" else _MODES.get(image.mode, image.mode)
    return np.asarray(image if mode == image.mode else image.convert(mode))


def _avif(image: Any, content: bytes) -> tuple[np.ndarray, dict[str, Any], list[str]]:
    """The pixels, colour tags and notes of an AVIF. Pillow alone keeps 8 bits and ignores crops."""
    found = boxes.properties(content)
    bits = boxes.bit_depth(content, found)
    array = widened_to_type(imagecodecs.avif_decode(content), bits) if bits > 8 else _array(image)
    notes = ["Its pixels are not square, and the output does not say so."]
    notes *= not boxes.has_square_pixels(content, found)
    notes += ["Its HDR gain map was not kept."] * (b"tmap" in content[:64])
    return (
        boxes.cropped(array, content, found),
        colour_tags(boxes.code_points(content, found)),
        notes,
    )


def _deep(content: bytes, kind: str, size: tuple[int, int]) -> np.ndarray | None:
    """The pixels if they have more than 8 bits, which Pillow would drop; else None."""
    if kind == "jp2" and (bits := content[content.index(b"\xff\x4f\xff\x51") + 42] + 1) > 8:
        if bits > 16:
            raise ValueError("Its values are signed or have over 16 bits; save it as TIFF.")
        return widened_to_type(imagecodecs.jpeg2k_decode(content), bits)
    header = re.match(rb"P([2356])(?:(?:\s|#.*\n)+(\d+)){3}\s", content) if kind == "pnm" else None
    if header is None or (top := int(header[2])) < 256:
        return None
    body, shape = content[header.end() :], (*size[::-1], *[3] * (header[1] in b"36"))
    values = (
        np.array(body.split(), int)
        if header[1] in b"23"
        else np.frombuffer(body, ">u2", np.prod(shape))
    )
    return np.rint(values.reshape(shape) * (65535 / top)).astype("uint16")


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    array, picture, notes = flattened(picture, kind, alpha=labels.ALPHA in _KEPT[kind])
    if kind == "png":
        path.write_bytes(png.encoded(array, picture))
        return _KEPT[kind], notes
    points = picture.metadata.get(labels.CICP)
    if array.dtype == np.uint16:
        if picture.profile is None and labels.EXIF not in picture.metadata:
            tags: Any = dict(zip(("primaries", "transfer"), points or (1, 13), strict=True))
            deep = np.rint(array * (1023 / 65535)).astype("uint16")
            path.write_bytes(
                imagecodecs.avif_encode(deep, 95, bitspersample=10, pixelformat="yuv444", **tags)
            )
            return {labels.ALPHA, labels.CICP}, notes
        array = np.rint(array / 257).astype("uint8")
        notes.append("uint16 became uint8, which avif can hold together with a profile or EXIF.")
    channels = array.shape[2] if array.ndim == 3 else 1
    mode = "CMYK" if picture.colour == "cmyk" else ("L", "LA", "RGB", "RGBA")[channels - 1]
    options = _OPTIONS.get(kind, {}) | details(picture)
    if kind == "jpg":
        options["extra"] = picture.metadata.get(labels.IPTC, b"")
        options["comment"] = picture.metadata.get(labels.COMMENT)
    Image.frombytes(mode, array.shape[1::-1], array.tobytes()).save(path, _PLUGINS[kind], **options)
    tagged = points and kind == "avif" and boxes.with_code_points(path.read_bytes(), points)
    if tagged:
        path.write_bytes(tagged)
    return _KEPT[kind] | ({labels.CICP} if tagged else set()), notes
