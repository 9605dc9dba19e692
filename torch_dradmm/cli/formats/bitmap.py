"""PNG, JPEG and BMP. Pillow reads 16-bit colour as 8 bits, so imagecodecs does PNG's pixels."""

from __future__ import annotations

import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, JpegImagePlugin, PngImagePlugin

from ..picture import Picture, arranged, in_file_order, upright

_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_END_OF_HEADER = 33  # a PNG's signature and IHDR chunk
_INCH = 0.0254


def _open(path: Path) -> Any:
    """Not `Image.open`, whose own limit on pixels would overrule ours."""
    with path.open("rb") as file:
        start = file.read(2)
    if start == b"BM":
        return BmpImagePlugin.BmpImageFile(path)
    return (JpegImagePlugin.JpegImageFile if start == b"\xff\xd8" else PngImagePlugin.PngImageFile)(
        path
    )


def header(path: Path) -> tuple[int, ...]:
    with _open(path) as image:
        return image.size[::-1]


def read(path: Path) -> Picture:
    with _open(path) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("It is an animation; save its frames as files, or as a TIFF stack.")
        extras: dict[str, Any] = {}
        if image.format == "PNG":
            content = path.read_bytes()
            image.load()  # it refuses a truncated file
            array, extras["png"] = imagecodecs.png_decode(content), _colour_chunks(content)
        else:
            array = np.asarray(image.convert({"1": "L", "P": "RGB"}.get(image.mode, image.mode)))
        exif, dpi = image.getexif(), image.info.get("dpi")
        orientation = exif.pop(ExifTags.Base.Orientation, 1)
        if exif:
            extras["exif"] = exif.tobytes()
        cmyk, profile = image.mode == "CMYK", image.info.get("icc_profile")
    axes = "YXS"[: array.ndim]
    pixels, _ = arranged(upright(array, axes, orientation), axes)
    alpha = None
    if pixels.shape[1] in (2, 4) and not cmyk:
        pixels, alpha = pixels[:, :-1], pixels[:, -1:]
    if dpi and min(dpi) > 0:
        dpi = (float(dpi[1]), float(dpi[0])) if orientation >= 5 else (float(dpi[0]), float(dpi[1]))
    colour = "cmyk" if cmyk else "rgb" if pixels.shape[1] == 3 else "grey"
    return Picture(
        pixels,
        axes,
        (),
        alpha,
        colour,
        profile,
        dpi if dpi and min(dpi) > 0 else None,
        extras=extras,
    )


def _colour_chunks(content: bytes) -> bytes:
    kept, at = b"", _END_OF_HEADER
    while content[at + 4 : at + 8] not in (b"IDAT", b""):
        end = at + 12 + int.from_bytes(content[at : at + 4])
        kept += content[at:end] if content[at + 4 : at + 8] in _COLOUR_CHUNKS else b""
        at = end
    return kept


def require_plain(picture: Picture, kind: str) -> None:
    """Refuse a picture that this format cannot hold at all."""
    frames, channels, depth = picture.pixels.shape[:3]
    if frames * depth > 1 or (channels not in (1, 3) and picture.colour != "cmyk"):
        raise ValueError(f"A {kind} file holds one grey or RGB picture; write this as tif or npy.")


def write(path: Path, picture: Picture, kind: str) -> list[str]:
    require_plain(picture, kind)
    notes, pixels = [], picture.pixels
    top = np.iinfo(pixels.dtype).max
    if picture.colour == "inverted":
        pixels = top - pixels
    if picture.colour == "cmyk" and kind != "jpg":
        pixels = ((top - pixels[:, :3]) * (1 - pixels[:, 3:] / top)).round().astype(pixels.dtype)
        picture = replace(picture, colour="rgb", profile=None)
        notes.append(f"CMYK became RGB, without its profile, since {kind} has no CMYK.")
    if picture.alpha is not None and kind != "png":
        picture = replace(picture, alpha=None)
        notes.append(f"The alpha channel was dropped, since {kind} has none.")
    if picture.profile and kind == "bmp":
        notes.append("The colour profile was dropped, since bmp has none.")
    array = in_file_order(replace(picture, pixels=pixels, axes="YXS", frame_shape=()))
    array = np.ascontiguousarray(array[..., 0] if array.shape[-1] == 1 else array)
    if kind == "png":
        path.write_bytes(_png(array, picture))
        return notes
    mode = "CMYK" if picture.colour == "cmyk" else "RGB" if array.ndim == 3 else "L"
    image = Image.frombytes(mode, array.shape[1::-1], array.tobytes())
    details = {
        "dpi": picture.dpi,
        "icc_profile": picture.profile,
        "exif": picture.extras.get("exif"),
    }
    details = {name: value for name, value in details.items() if value}
    image.save(path, "JPEG" if kind == "jpg" else "BMP", quality=95, subsampling=0, **details)
    return notes


def _png(array: np.ndarray, picture: Picture) -> bytes:
    chunks = {}
    if picture.profile:
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.profile)
    if picture.dpi:
        chunks[b"pHYs"] = struct.pack(
            ">IIB", *(min(round(d / _INCH), 2**31 - 1) for d in picture.dpi), 1
        )
    if "exif" in picture.extras:
        chunks[b"eXIf"] = picture.extras["exif"].removeprefix(b"Exif\0\0")
    inserted = picture.extras.get("png", b"") + b"".join(
        len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)
        for name, body in chunks.items()
    )
    encoded = bytes(imagecodecs.png_encode(array, level=3))
    return encoded[:_END_OF_HEADER] + inserted + encoded[_END_OF_HEADER:]
