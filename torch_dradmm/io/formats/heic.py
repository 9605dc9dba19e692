"""HEIC, through pillow-heif, which turns a picture upright itself."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from ..picture import Picture, straightened
from . import labels
from .photo import colour_tags, details, flattened, photograph


def _open(path: Path) -> Any:
    import pillow_heif

    return pillow_heif.open_heif(path, convert_hdr_to_8bit=False)


def header(path: Path, kind: str) -> tuple[int, ...]:
    return _open(path).size[::-1]


def read(path: Path, kind: str) -> Picture:
    file, exif = _open(path), Image.Exif()
    exif.load(file.info.get("exif") or b"")
    exif.pop(ExifTags.Base.Orientation, None)
    others = len(file) - 1 + len(file.info.get("depth_images", ())) + len(file.info.get("aux", ()))
    notes = ("Only its main picture was restored and kept, without depth or gain maps.",)
    picture, own = photograph(np.array(file), exif, file.info), file.info.get("nclx_profile")
    tags = colour_tags(own and (own["color_primaries"], own["transfer_characteristics"]))
    picture = replace(picture, metadata=picture.metadata | tags, notes=notes * bool(others))
    return straightened(picture) if file.premultiplied_alpha else picture


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    import pillow_heif

    array, picture, notes = flattened(picture, kind, alpha=True)
    mode = ("L", "LA", "RGB", "RGBA")[array.size // array.shape[0] // array.shape[1] - 1]
    mode += ";16" * (array.dtype == np.uint16)  # which is stored with 10 bits
    file, options = (
        pillow_heif.from_bytes(mode, array.shape[1::-1], array.tobytes()),
        details(picture),
    )
    if points := picture.metadata.get(labels.CICP):
        options |= {"color_primaries": points[0], "transfer_characteristics": points[1]}
        options |= {"matrix_coefficients": 6, "full_range_flag": 1}
    file.save(path, quality=95, chroma=444, **options)
    return {
        labels.PROFILE,
        labels.ALPHA,
        labels.EXIF,
        labels.EXPOSURE,
        labels.XMP,
        labels.CICP,
    }, notes
