"""Reading and writing picture files. A file is read by its content, and written by its suffix."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from ..kinds import MICROSCOPES, SCIENTIFIC, kind_of, require_extra
from ..picture import Picture, joined_mosaic, require_within
from . import bitmap, fits, heic, labels, microscopes, nifti, npy, raw, tiff

_MODULES = {"tif": tiff, "npy": npy, "heic": heic, "raw": raw, "fits": fits, "nii": nifti}
_MODULES |= dict.fromkeys(MICROSCOPES, microscopes)
# These modules read and write a list of pictures, and the others one.
_OF_SEVERAL = (tiff, fits, microscopes)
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
    if named in ("raw", "nii", "nii.gz", "fits.gz", *MICROSCOPES):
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
    """The sizes of a picture's axes other than the channels, without decoding it.

    A file of several images gives the number of all their pixels.
    """
    kind = _kind_of_content(path)
    with _explained(kind):
        return _module(kind).header(path, kind)


def read_pictures(path: Path, max_pixels: int) -> list[Picture]:
    """All images of a file."""
    require_within(math.prod(read_header(path)), max_pixels)
    kind = _kind_of_content(path)
    with _explained(kind):
        found = _module(kind).read(path, kind)
    found = found if _module(kind) in _OF_SEVERAL else [found]
    return [replace(picture, counted=kind in SCIENTIFIC + MICROSCOPES) for picture in found]


def read_picture(path: Path, max_pixels: int) -> Picture:
    """The only image of a file."""
    first, *rest = read_pictures(path, max_pixels)
    if rest:
        raise ValueError(f"It holds {len(rest) + 1} images; save the one that is meant by itself.")
    return first


def require_room(count: int, kind: str) -> None:
    """Refuse a format that cannot hold `count` images."""
    if count > 1 and _module(kind) not in _OF_SEVERAL:
        raise ValueError(f"It holds {count} images, but a {kind} file only one; write tif or fits.")


def write_pictures(path: Path, pictures: Sequence[Picture], kind: str) -> list[str]:
    """Write a file of the format `kind`, and say what that could not keep."""
    require_room(len(pictures), kind)
    whole = [joined_mosaic(picture) for picture in pictures]
    module = _module(kind)
    kept, notes = module.write(path, whole if module in _OF_SEVERAL else whole[0], kind)
    picture = pictures[0]
    present = {
        labels.PROFILE: picture.profile,
        labels.ALPHA: picture.alpha is not None,
        labels.PIXEL_SIZE: picture.dpi or picture.spacing or picture.voxel_size,
        **dict.fromkeys(picture.metadata, True),
    }
    lost = [name for name, there in present.items() if there and name not in kept]
    return notes + [f"The {kind} file does not keep {', '.join(lost)}."] * bool(lost)
