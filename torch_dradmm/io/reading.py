"""`read` and `read_psf`: pictures and kernels from files."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._diagnostics import Diagnostic, emit
from ..ops import VaryingBlur
from .formats import read_pictures
from .kernel_files import fitted_kernel, read_grid, read_kernel
from .kinds import MAX_PIXELS
from .picture import Picture

File = str | os.PathLike[str]


def read(path: File, *, image: int | None = None, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read a picture in any format that `dradmm --help` lists.

    A warning says what was skipped or changed in reading.

    Args:
        path: The file. Its content decides the format.
        image: The number, from 0, of one of several images in the file, such as a FITS extension
            or a stage position. Without it the first is read, with a warning.
        max_pixels: A file with more pixels is refused before it is decoded.

    Returns:
        A `Picture` with values `([frames,] [Z,] Y, X[, C])`, which every recipe takes.

    >>> dr.io.write("grey.tif", np.full((4, 6), 0.5))
    >>> dr.denoise(dr.io.read("grey.tif")).shape
    (4, 6)
    """
    with naming(path):
        pictures = read_pictures(Path(path), max_pixels)
        if image is not None and image not in range(len(pictures)):
            raise ValueError(
                f"image must be a number from 0 to {len(pictures) - 1}, not {image!r}."
            )
    picture = pictures[image or 0]
    note = f"This is the first of its {len(pictures)} images; pass image= for another."
    say(path, [*picture.notes, *[note] * (image is None and len(pictures) > 1)])
    return picture


def read_psf(
    path: File, *, key: str | None = None, like: Picture | None = None, factor: int = 1
) -> np.ndarray | VaryingBlur:
    """Read a kernel from a picture, a text file, or a `.npy`, `.npz` or `.mat` file.

    Args:
        path: The file.
        key: The name, or the number from 1, of one of several kernels in the file.
        like: The picture that the kernel is for. If the two files state different pixel sizes, the
            kernel is resampled, with a warning.
        factor: The kernel is for pixels that many times finer than those of `like`.

    Returns:
        An array `([Z,] Y, X[, C])`, or an `ops.VaryingBlur` for a `.npy` file with a grid of
        kernels.

    >>> np.savetxt("psf.txt", [[0, 1, 0], [1, 4, 1]])
    >>> dr.io.read_psf("psf.txt").shape
    (2, 3)
    """
    with naming(path):
        if (grid := read_grid(Path(path), MAX_PIXELS)) is not None:
            return VaryingBlur(grid)
        kernel, sizes = read_kernel(Path(path), None if key is None else str(key), MAX_PIXELS)
        kernel, notes = fitted_kernel(kernel.astype(float), sizes, like, factor)
    say(path, notes)
    ones = [axis for axis in (0, -1) if np.moveaxis(kernel, 0, -1).shape[axis] == 1]
    return np.moveaxis(kernel, 0, -1).squeeze(tuple(ones))


def say(path: File, notes: Any) -> None:
    if notes:
        emit([Diagnostic("file", f"{os.fspath(path)}:", " ".join(notes))], category=UserWarning)


@contextmanager
def naming(path: File) -> Iterator[None]:
    """Make the errors in this context name the file, and use keywords in place of flags."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        text = str(error).replace("--max-pixels", "max_pixels").replace("--psf-key", "key=")
        raise ValueError(f"{os.fspath(path)}: {text.replace('--help', 'dradmm --help')}") from error
