"""The formats that Pillow knows: PNG, JPEG, WebP, AVIF, BMP and GIF."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from ..picture import Picture, widened_to_type
from . import labels, png
from .photo import details, flattened, photograph

_PLUGINS = {"png": "PNG", "jpg": "JPEG", "webp": "WEBP", "avif": "AVIF", "bmp": "BMP", "gif": "GIF"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "jpg": {"quality": 95, "subsampling": 0},
    "webp": {"lossless": True, "exact": True, "quality": 25},
    "avif": {"quality": 95, "subsampling": "4:4:4"},
}
_COMMON = {labels.PROFILE, labels.EXIF, labels.EXPOSURE, labels.XMP}
_KEPT = {
    "png": {*_COMMON, labels.ALPHA, labels.PIXEL_SIZE, labels.PNG_TEXT, labels.PNG_COLOUR},
    "jpg": {*_COMMON, labels.PIXEL_SIZE, labels.IPTC, labels.COMMENT},
    "webp": {*_COMMON, labels.ALPHA},
    "avif": {*_COMMON, labels.ALPHA},
    "bmp": {labels.PIXEL_SIZE},
}
_IPTC_SEGMENT = b"\xff\xed"


def _open(path: Path, kind: str) -> Any:
    """Not `Image.open`, whose own limit on pixels would overrule ours."""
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
        if kind == "png":
            content = path.read_bytes()
            array, own = png.decoded(content, image.size), png.carried_chunks(content)
        elif kind == "avif" and (bits := _bits_of_avif(content := path.read_bytes())) > 8:
            array = widened_to_type(imagecodecs.avif_decode(content), bits)  # Pillow keeps only 8
        else:
            palette = "RGBA" if "transparency" in image.info else "RGB"
            array = np.asarray(image.convert({"1": "L", "P": palette}.get(image.mode, image.mode)))
        if segments := [x for name, x in getattr(image, "applist", ()) if name == "APP13"]:
            own[labels.IPTC] = b"".join(
                _IPTC_SEGMENT + (len(x) + 2).to_bytes(2) + x for x in segments
            )
        if kind != "png" and image.info.get("comment"):
            own[labels.COMMENT] = image.info["comment"]
        picture = photograph(array, image.getexif(), image.info, image.mode == "CMYK")
    notes = (f"Only the first of its {count} pictures was restored and kept.",) * (count > 1)
    return replace(picture, metadata=picture.metadata | own, notes=notes)


def _bits_of_avif(content: bytes) -> int:
    """From the flags of its AV1 configuration."""
    flags = content[content.index(b"av1C") + 6]
    return 8 if not flags & 0x40 else 12 if flags & 0x20 else 10


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    array, picture, notes = flattened(picture, kind, alpha=labels.ALPHA in _KEPT[kind])
    if kind == "png":
        path.write_bytes(png.encoded(array, picture))
        return _KEPT[kind], notes
    channels = array.shape[2] if array.ndim == 3 else 1
    mode = "CMYK" if picture.colour == "cmyk" else ("L", "LA", "RGB", "RGBA")[channels - 1]
    options = _OPTIONS.get(kind, {}) | details(picture)
    if kind == "jpg":
        options["extra"] = picture.metadata.get(labels.IPTC, b"")
        options["comment"] = picture.metadata.get(labels.COMMENT)
    Image.frombytes(mode, array.shape[1::-1], array.tobytes()).save(path, _PLUGINS[kind], **options)
    return _KEPT[kind], notes
