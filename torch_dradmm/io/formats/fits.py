"""FITS, through Astropy. The first image is the picture; all else in the file is carried over."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..picture import Picture, arranged, in_file_order
from . import labels

_OF_THE_OLD_VALUES = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def _first_image(file: Any) -> int:
    for index, unit in enumerate(file):
        if unit.is_image and unit.shape:
            return index
    raise ValueError("It holds no image, only headers or tables.")


def header(path: Path, kind: str) -> tuple[int, ...]:
    from astropy.io import fits

    with fits.open(path) as file:
        return tuple(file[_first_image(file)].shape)


def read(path: Path, kind: str) -> Picture:
    from astropy.io import fits

    with fits.open(path, memmap=False) as file:
        index = _first_image(file)
        array, own = np.array(file[index].data), file[index].header.copy()
        others = [None if i == index else unit.copy() for i, unit in enumerate(file)]
    if array.ndim > 4:
        raise ValueError(f"Its image has {array.ndim} axes; save up to four.")
    axes = "SYX" if array.ndim == 3 and len(array) <= 4 else "TZYX"[-array.ndim :]
    pixels, frames = arranged(array, axes)
    images = sum(unit is not None and unit.is_image and unit.data is not None for unit in others)
    notes = (f"Only the first of its {images + 1} images was restored.",) * bool(images)
    missing = np.isnan(pixels) if pixels.dtype.kind == "f" and np.isnan(pixels).any() else None
    if missing is not None:
        notes += (f"{np.count_nonzero(missing):,} undefined pixels (NaN) were filled in.",)
    colour, metadata = "rgb" if pixels.shape[1] == 3 else "grey", {labels.FITS: (own, others)}
    return Picture(
        pixels, axes, frames, colour=colour, metadata=metadata, notes=notes, missing=missing
    )


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    from astropy.io import fits

    own, others = picture.metadata.get(labels.FITS, (fits.Header(), [None]))
    own, array = _magnified(own.copy(), picture.magnification), in_file_order(picture)
    for key in _OF_THE_OLD_VALUES:
        own.remove(key, ignore_missing=True)
    if picture.axes.endswith("S"):
        array = np.moveaxis(array, -1, -3)
    image = (fits.PrimaryHDU if others[0] is None else fits.ImageHDU)(array, own)
    with path.open("wb") as file:
        units = fits.HDUList([image if unit is None else unit for unit in others])
        units.writeto(file, output_verify="silentfix+ignore")
    return {labels.FITS, labels.ALPHA}, []


def _magnified(own: Any, factor: int) -> Any:
    """Keep each place on the sky where it was."""
    for key in list(own) if factor > 1 else ():
        if re.fullmatch(r"CRPIX[12][A-Z]?", key):
            own[key] = (own[key] - 0.5) * factor + 0.5
        elif re.fullmatch(r"(CDELT|CD\d_)[12][A-Z]?", key):
            own[key] /= factor
    return own
