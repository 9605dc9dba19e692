"""Reading and writing picture files. A file is read by its content, and written by its suffix."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ..kinds import kind_of, require_extra
from ..picture import Picture, joined_mosaic, require_within
from . import bitmap, fits, heic, labels, nifti, npy, raw, tiff

_MODULES = {"tif": tiff, "npy": npy, "heic": heic, "raw": raw, "fits": fits, "nii": nifti}
_SIGNATURES = {
    "png": (b"\x89PNG",),
    "jpg": (b"\xff\xd8",),
    "bmp": (b"BM",),
    "gif": (b"GIF8",),
    "tif": (b"II*", b"MM\0*", b"II+", b"MM\0+"),
    "pnm": tuple(b"P%d%c" % (number, gap) for number in range(1, 7) for gap in b"\n\r "),
    "jp2": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
    "npy": (b"\x93NUMPY",),
    "fits": (b"SIMPLE  =",),
}


def _module(kind: str) -> ModuleType:
    require_extra(kind)
    return _MODULES.get(kind.partition(".")[0], bitmap)


def _kind_of_content(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(64)
    if start[8:12] == b"WEBP":
        return "webp"
    named = kind_of(path)
    # Most RAW files begin like a TIFF, and the others with nothing of their own.
    if named in ("raw", "nii", "nii.gz", "fits.gz"):
        return named
    if start[4:8] == b"ftyp":
        return "avif" if b"avif" in start or b"avis" in start else "heic"
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    if named == "tga":
        return named
    raise ValueError("It is damaged, or in none of the formats that --help lists.")


@contextmanager
def _explained(kind: str) -> Iterator[None]:
    """Turn each library's own errors for a damaged file into one `ValueError`."""
    try:
        yield
    except (ValueError, OSError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"It is damaged, or a kind of {kind} file that cannot be read ({error}); save it again."
        ) from error


def read_header(path: Path) -> tuple[int, ...]:
    """The sizes of a picture's axes other than the channels, without decoding it."""
    kind = _kind_of_content(path)
    with _explained(kind):
        return _module(kind).header(path, kind)


def read_picture(path: Path, max_pixels: int) -> Picture:
    require_within(math.prod(read_header(path)), max_pixels)
    kind = _kind_of_content(path)
    with _explained(kind):
        return _module(kind).read(path, kind)


def write_picture(path: Path, picture: Picture, kind: str) -> list[str]:
    """Write a file of the format `kind`, and say what that could not keep."""
    kept, notes = _module(kind).write(path, joined_mosaic(picture), kind)
    present = {
        labels.PROFILE: picture.profile,
        labels.ALPHA: picture.alpha is not None,
        labels.PIXEL_SIZE: picture.dpi or picture.spacing,
        **dict.fromkeys(picture.metadata, True),
    }
    lost = [name for name, there in present.items() if there and name not in kept]
    return notes + [f"The {kind} file does not keep {', '.join(lost)}."] * bool(lost)
