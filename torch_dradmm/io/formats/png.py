"""PNG's chunks. Pillow reads 16-bit colour as 8 bits, so imagecodecs does the pixels."""

from __future__ import annotations

import struct
import zlib
from typing import Any

import imagecodecs
import numpy as np

from ..picture import Picture
from . import labels

_CARRIED = {
    **dict.fromkeys((b"gAMA", b"cHRM", b"sRGB"), labels.PNG_COLOUR),
    **dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), labels.PNG_TEXT),
}
_XMP = b"XML:com.adobe.xmp\0"
_END_OF_HEADER = 33  # the signature and the IHDR chunk
_INCH = 0.0254


def decoded(content: bytes, size: tuple[int, int]) -> np.ndarray:
    """The pixels of a PNG whose `size` is (width, height)."""
    array = imagecodecs.png_decode(content).reshape(size[1], size[0], -1)
    return array[..., 0] if array.shape[2] == 1 else array


def carried_chunks(content: bytes) -> dict[str, Any]:
    """The chunks that are copied into the output unchanged, by their label."""
    found: dict[str, Any] = {}
    at = _END_OF_HEADER
    while (name := content[at + 4 : at + 8]) not in (b"IEND", b""):
        end = at + 12 + int.from_bytes(content[at : at + 4])
        if name in _CARRIED and not content.startswith(_XMP, at + 8):
            found[_CARRIED[name]] = found.get(_CARRIED[name], b"") + content[at:end]
        if name == b"cICP":
            found[labels.CICP] = content[at + 8], content[at + 9]
        at = end
    return found


def encoded(array: np.ndarray, picture: Picture) -> bytes:
    chunks, metadata = {}, picture.metadata
    if picture.profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.profile)
    if labels.CICP in metadata:
        chunks[b"cICP"] = bytes([*metadata[labels.CICP], 0, 1])  # RGB, at its full range
    if picture.dpi:
        per_metre = (min(round(dots / _INCH), 2**31 - 1) for dots in picture.dpi)
        chunks[b"pHYs"] = struct.pack(">IIB", *per_metre, 1)
    if labels.EXIF in metadata:
        chunks[b"eXIf"] = metadata[labels.EXIF].removeprefix(b"Exif\0\0")
    if labels.XMP in metadata:
        chunks[b"iTXt"] = _XMP + b"\0\0\0\0" + metadata[labels.XMP]
    inserted = [metadata.get(label, b"") for label in (labels.PNG_COLOUR, labels.PNG_TEXT)] + [
        len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)
        for name, body in chunks.items()
    ]
    # imagecodecs drops axes of length 1, and would take the channels for a width.
    content = bytes(imagecodecs.png_encode(array.reshape(*array.shape[:2], -1), level=3))
    return content[:_END_OF_HEADER] + b"".join(inserted) + content[_END_OF_HEADER:]
