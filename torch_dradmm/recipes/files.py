"""What a recipe takes from a file: its layout, its source, and the kernel that goes with it."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from .measurement import Source

if TYPE_CHECKING:
    from ..io.picture import Picture


def opened(image: Any) -> Any:
    """Read a path or a PIL image into a `Picture`, and return anything else unchanged."""
    pillow = sys.modules.get("PIL.Image")
    if pillow is not None and isinstance(image, pillow.Image):
        from ..io.formats.bitmap import of_image

        return of_image(image)
    if isinstance(image, str | os.PathLike):
        from ..io.reading import read

        return read(image)
    return image


def kernel_for(image: Any, psf: Any, factor: int = 1) -> Any:
    """Read `psf` if it is a path, resampled to the pixels of `image` if both state their size."""
    if isinstance(psf, str | os.PathLike):
        from ..io.reading import read_psf

        psf = read_psf(psf, like=image if is_picture(image) else None, factor=factor)
    if is_picture(image) and psf is not None:
        require_no_mosaic(image, "A kernel")
    return psf


def is_picture(image: Any) -> bool:
    module = sys.modules.get(f"{__name__.partition('.')[0]}.io.picture")
    return module is not None and isinstance(image, module.Picture)


def source_of(picture: Picture) -> Source:
    return Source(picture.bit_depth, picture.linear, is_file=True)


def spatial_axes(picture: Picture, planar: bool) -> int:
    """The number of axes that are restored together. With `planar` it is at most 2."""
    return 1 if "Y" not in picture.axes else 3 if picture.is_volume and not planar else 2


def kernel_axes(picture: Picture, psf: Any) -> int:
    _, channels, depth = picture.pixels.shape[:3]
    size = np.shape(psf)
    if len(size) == 3 and depth == 1 and size[-1] != channels:
        raise ValueError(
            f"The kernel has shape {size}, but the picture is no stack; give a 2-D one."
        )
    return len(size) - (len(size) == 4 or (len(size) == 3 and depth == 1))


def require_no_mosaic(picture: Picture, what: str) -> None:
    if picture.mosaic is not None:
        raise ValueError(
            f"It is a Bayer mosaic, whose four colours are restored apart at half the size. {what} "
            "does not apply to those; demosaic it first."
        )
