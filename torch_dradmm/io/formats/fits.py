"""FITS, through Astropy. The first image is the picture; all else in the file is carried over."""

from __future__ import annotations

import gzip
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..picture import Picture, arranged, in_file_order, split_mosaic, with_missing
from . import labels

_OF_THE_OLD_VALUES = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
_OTHER_DISTORTIONS = re.compile(r"C[PQ]DIS\d|D2IM|PLTRAH|WAT\d_")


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
        stored_as = file[index].header["BITPIX"]
        array, own = np.array(file[index].data), file[index].header.copy()
        others = [None if i == index else unit.copy() for i, unit in enumerate(file)]
    if array.ndim > 4:
        raise ValueError(f"Its image has {array.ndim} axes; save up to four.")
    axes = "SYX" if array.ndim == 3 and len(array) <= 4 else "TZYX"[-array.ndim :]
    pixels, frames = arranged(array, axes)
    images = sum(unit is not None and unit.is_image and unit.data is not None for unit in others)
    notes = (f"Only the first of its {images + 1} images was restored.",) * bool(images)
    if stored_as > 0 and array.dtype.kind == "f":
        notes += (f"Its scaled {stored_as}-bit integers became {array.dtype.name}.",)
    colour, metadata = "rgb" if pixels.shape[1] == 3 else "grey", {labels.FITS: (own, others)}
    picture = Picture(pixels, axes, frames, colour=colour, metadata=metadata, notes=notes)
    is_mosaic = str(own.get("BAYERPAT", "")).strip() not in ("", "NONE") and array.ndim == 2
    return with_missing(split_mosaic(picture) if is_mosaic else picture, kept=False)


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    from astropy.io import fits

    own, others = picture.metadata.get(labels.FITS, (fits.Header(), [None]))
    own, array = _magnified(own.copy(), picture.magnification), in_file_order(picture)
    for key in _OF_THE_OLD_VALUES:
        own.remove(key, ignore_missing=True)
    if picture.axes.endswith("S"):
        array = np.moveaxis(array, -1, -3)
    image = (fits.PrimaryHDU if others[0] is None else fits.ImageHDU)(array, own)
    with (
        path.open("wb") as raw,
        gzip.GzipFile("", "wb", 3, raw) if kind == "fits.gz" else raw as file,
    ):
        units = fits.HDUList([image if unit is None else unit for unit in others])
        units.writeto(file, output_verify="silentfix+ignore")
    unscaled = picture.magnification > 1 and any(map(_OTHER_DISTORTIONS.match, own))
    note = "Its table or plate solution for the sky's distortion was not enlarged; solve it again."
    return {labels.FITS, labels.ALPHA}, [note] * unscaled


def _magnified(own: Any, factor: int) -> Any:
    """Update the header for pixels `factor` times finer, so that sky coordinates stay right."""
    if factor == 1:
        return own
    for key in [key for key in own if re.fullmatch(r"CTYPE[12][A-Z]?", key)]:
        number, version = key[5], key[6:]  # each has a default, which is then no longer right
        own.setdefault(f"CRPIX{number}{version}", 0.0)
        if not any(re.fullmatch(rf"CD\d_\d{version}", other) for other in own):
            own.setdefault(f"CDELT{number}{version}", 1.0)
    for key in list(own):
        if re.fullmatch(r"CRPIX[12][A-Z]?", key):
            own[key] = (own[key] - 0.5) * factor + 0.5
        elif re.fullmatch(r"(CDELT|CD\d_)[12][A-Z]?|[XY]PIXSZ", key):
            own[key] /= factor
        elif powers := re.fullmatch(r"[AB]P?_(\d)_(\d)", key):  # the SIP convention's polynomials
            own[key] *= float(factor) ** (1 - int(powers[1]) - int(powers[2]))
    return own
