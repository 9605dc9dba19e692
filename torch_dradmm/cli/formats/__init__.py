"""Reading and writing picture files. A file is read by its content, and written by its suffix."""

from __future__ import annotations

from pathlib import Path
from types import ModuleType

from ..picture import Picture, require_within
from . import bitmap, npy, tiff

SUFFIXES = {
    ".png": "png",
    ".jpg": "jpg",
    ".jpeg": "jpg",
    ".bmp": "bmp",
    ".tif": "tif",
    ".tiff": "tif",
    ".npy": "npy",
}
_SIGNATURES = (
    ((b"\x89PNG", b"\xff\xd8", b"BM"), bitmap),
    ((b"II*", b"MM\0*", b"II+", b"MM\0+"), tiff),
    ((b"\x93NUMPY",), npy),
)


def _reader(path: Path) -> ModuleType:
    with path.open("rb") as file:
        start = file.read(8)
    for signatures, module in _SIGNATURES:
        if start.startswith(signatures):
            return module
    raise ValueError("It is not a PNG, JPEG, BMP, TIFF or .npy file, or it is damaged.")


def read_header(path: Path) -> tuple[int, ...]:
    """The sizes of a picture's axes other than the channels, without decoding it."""
    return _reader(path).header(path)


def read_picture(path: Path, max_pixels: int) -> Picture:
    reader, pixels = _reader(path), 1
    for size in reader.header(path):
        pixels *= size
    require_within(pixels, max_pixels)
    return reader.read(path)


def write_picture(path: Path, picture: Picture, kind: str) -> list[str]:
    """Write a file of the format `kind`, and say what that could not keep."""
    if kind in ("tif", "npy"):
        return (tiff if kind == "tif" else npy).write(path, picture)
    return bitmap.write(path, picture, kind)
