"""`read` and `read_psf`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._diagnostics import Diagnostic, emit
from ..ops import VaryingBlur
from .formats import read_picture
from .kernel_files import fitted_kernel, read_grid, read_kernel
from .kinds import MAX_PIXELS
from .picture import Picture

File = str | os.PathLike[str]


def read(path: File, *, max_pixels: int = MAX_PIXELS) -> Picture:
    """The picture in a file of any format that `dradmm --help` lists, for a recipe or `write`.

    A warning says what reading has passed over or changed. A file with more than `max_pixels` is
    refused before it is decoded.

    >>> dr.io.write("grey.tif", np.full((4, 6), 0.5))
    >>> dr.denoise(dr.io.read("grey.tif")).shape
    (4, 6)
    """
    with naming(path):
        picture = read_picture(Path(path), max_pixels)
    say(path, picture.notes)
    return picture


def read_psf(
    path: File, *, key: str | None = None, like: Picture | None = None
) -> np.ndarray | VaryingBlur:
    """The kernel in a picture, text, `.npy`, `.npz` or `.mat` file, as `([Z,] Y, X[, C])`.

    `key` picks one of a file's kernels by its name, or its number from 1. If the file states other
    pixel sizes than the picture `like` has, the kernel is resampled, with a warning. A `.npy` file
    with a grid of PSFs gives their `ops.VaryingBlur`.

    >>> np.savetxt("psf.txt", [[0, 1, 0], [1, 4, 1]])
    >>> dr.io.read_psf("psf.txt").shape
    (2, 3)
    """
    with naming(path):
        if (grid := read_grid(Path(path), MAX_PIXELS)) is not None:
            return VaryingBlur(grid)
        kernel, voxel_size = read_kernel(Path(path), None if key is None else str(key), MAX_PIXELS)
    kernel, notes = fitted_kernel(
        kernel.astype(float), voxel_size, like.voxel_size if like else None
    )
    say(path, notes)
    ones = [axis for axis in (0, -1) if np.moveaxis(kernel, 0, -1).shape[axis] == 1]
    return np.moveaxis(kernel, 0, -1).squeeze(tuple(ones))


def say(path: File, notes: Any) -> None:
    if notes:
        emit([Diagnostic("file", f"{os.fspath(path)}:", " ".join(notes))], category=UserWarning)


@contextmanager
def naming(path: File) -> Iterator[None]:
    """Errors name the file, and the keywords in place of the command's flags."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        text = str(error).replace("--max-pixels", "max_pixels").replace("--psf-key", "key=")
        raise ValueError(f"{os.fspath(path)}: {text.replace('--help', 'dradmm --help')}") from error
