"""What a TIFF says beside its pixels: GeoTIFF, EXIF, XMP and IPTC."""

from __future__ import annotations

from typing import Any

import numpy as np
from PIL import Image

from . import labels
from .photo import without_orientation

_XMP, _DESCRIPTION, _SUBDIRECTORIES = 700, 270, (34665, 34853)
_EXIF_TEXTS = (271, 272, 306, 315, 33432)  # make, model, date, artist and copyright
_SCALE, _TIE_POINTS, _TRANSFORM = 33550, 33922, 34264
_RAW_TAGS = {
    labels.GEOTIFF: (_SCALE, _TIE_POINTS, _TRANSFORM, 34735, 34736, 34737, 42112, 42113),
    labels.TIFF_IPTC: (33723, 34377),
}
Tag = tuple[int, Any, int, Any, bool]


def read_metadata(file: Any, page: Any) -> dict[str, Any]:
    tags = page.tags
    found: dict[str, Any] = {}
    if file.is_imagej and page.colormap is not None:
        found[labels.PALETTE] = page.colormap
    for label, codes in _RAW_TAGS.items():
        if own := [_raw(file, tags[code]) for code in codes if code in tags]:
            found[label] = own
    exif = Image.Exif()
    for code in (
        *_EXIF_TEXTS,
        *[_DESCRIPTION] * (not (file.is_ome or file.is_imagej or file.is_shaped)),
    ):
        if isinstance(text := tags.valueof(code), str) and text:
            exif[code] = text
    if exif:
        found[labels.EXIF] = exif.tobytes()
    if any(code in tags for code in _SUBDIRECTORIES):
        found[labels.TIFF_EXPOSURE] = None
    if _XMP in tags:
        found[labels.XMP] = without_orientation(_raw(file, tags[_XMP])[3])
    return found


def _raw(file: Any, tag: Any) -> Tag:
    if tag.code in _RAW_TAGS[labels.GEOTIFF]:
        return tag.code, tag.dtype, tag.count, tag.value, True
    file.filehandle.seek(tag.valueoffset)
    content = file.filehandle.read(tag.valuebytecount)
    return tag.code, "B", len(content), content, True


def extra_tags(metadata: dict[str, Any], factor: int) -> list[Tag]:
    """The TIFF tags that store `metadata`, for pixels that are `factor` times smaller."""
    tags = [_magnified(tag, factor) for label in _RAW_TAGS for tag in metadata.get(label, ())]
    if labels.XMP in metadata:
        tags.append((_XMP, "B", len(metadata[labels.XMP]), metadata[labels.XMP], True))
    exif = Image.Exif()
    exif.load(metadata.get(labels.EXIF, b""))
    texts = {code: exif[code] for code in (_DESCRIPTION, *_EXIF_TEXTS) if code in exif}
    return tags + [(code, "s", 0, _bytes(text), True) for code, text in texts.items()]


def _bytes(text: Any) -> bytes:
    """Pillow reads EXIF's bytes as Latin-1."""
    return text if isinstance(text, bytes) else str(text).encode("latin-1", "replace")


def _magnified(tag: Tag, factor: int) -> Tag:
    code, dtype, count, value, _ = tag
    scales: dict[int, list[float]] = {
        _SCALE: [1 / factor, 1 / factor, 1],
        _TIE_POINTS: [factor, factor, 1, 1, 1, 1],
        _TRANSFORM: [1 / factor, 1 / factor, 1, 1],
    }
    if code not in scales:
        return tag
    return code, dtype, count, tuple(np.ravel(value) * np.resize(scales[code], count)), True
