"""FITS, through Astropy. Each science image is a picture, and all else is carried over."""

from __future__ import annotations

import gzip
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..picture import Picture, arranged, in_file_order, split_mosaic, with_missing
from . import labels

_OF_THE_OLD_VALUES = ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
_OTHER_DISTORTIONS = re.compile(r"C[PQ]DIS\d|D2IM|PLTRAH|WAT\d_")
# Words in the names of images that describe another one: its errors, quality, weights or PSF.
_AUXILIARY = re.compile(
    r"(?<![A-Z])(ERR(ORS?)?|SIGMA|RMS|NOISE|UNCERT\w*|I?VAR(IANCE)?|STAT|DQ|QUAL(ITY)?|FLAGS?"
    r"|(BAD|BIT|PIX)?(MASK|MSK)|BPM|WHT|WEIGHTS?|CON|CTX|EXP(MAP|OSURE)|AREA|PSF|WCSDVARR|D2IMARR)"
    r"(?![A-Z])"
)
_SKY_SCALES = ("PIXELSCL", "PIXSCALE", "SECPIX")  # in arcseconds
_BLOCK = 2880  # bytes


def _science_images(file: Any) -> list[int]:
    """The images named SCI if there are any, and else all that are not auxiliary."""
    images = [index for index, unit in enumerate(file) if unit.is_image and unit.shape]
    if not images:
        raise ValueError("It holds no image, only headers or tables.")
    named = [index for index in images if file[index].name == "SCI"]
    return named or [i for i in images if not _AUXILIARY.search(file[i].name)] or images


def header(path: Path, kind: str) -> tuple[int, ...]:
    from astropy.io import fits

    with fits.open(path) as file:
        shapes = [tuple(file[index].shape) for index in _science_images(file)]
    return (sum(map(math.prod, shapes)),) if shapes[1:] else shapes[0]


def read(path: Path, kind: str) -> list[Picture]:
    from astropy.io import fits

    _require_whole(path, kind)
    with fits.open(path, memmap=False) as file:
        indices = _science_images(file)
        others = [None if index in indices else unit.copy() for index, unit in enumerate(file)]
        # The header is copied first, since reading scaled values changes it.
        images = {i: (file[i].header.copy(), np.array(file[i].data)) for i in indices}
        primary = file[0].header
    return [_picture(index, images, others, primary) for index in indices]


def _require_whole(path: Path, kind: str) -> None:
    """Refuse a file that ends within an extension, which Astropy would pass over."""
    from astropy.io import fits

    with fits.open(path, disable_image_compression=True) as file:
        last = file.fileinfo(len(file) - 1)
        end = last["datLoc"] + file[-1].size
    with gzip.open(path) if kind == "fits.gz" else path.open("rb") as raw:
        raw.seek(end - 1)
        rest = raw.read(2 * _BLOCK)
    if not rest or rest[1 + -end % _BLOCK :].startswith(b"XT"):
        raise ValueError("It is cut short; copy it again.")


def _picture(index: int, images: dict[int, Any], others: list[Any], primary: Any) -> Picture:
    own, array = images[index]
    if array.ndim > 4:
        raise ValueError(f"Its image has {array.ndim} axes; save up to four.")
    axes = "SYX" if array.ndim == 3 and len(array) <= 4 else "TZYX"[-array.ndim :]
    pixels, frames = arranged(array, axes)
    scaled = own["BITPIX"] > 0 and array.dtype.kind == "f"
    picture = Picture(
        pixels,
        axes,
        frames,
        colour="rgb" if pixels.shape[1] == 3 else "grey",
        metadata={labels.FITS: (index, images, others)},
        notes=(f"Its scaled {own['BITPIX']}-bit integers became {array.dtype.name}.",) * scaled,
        sky_pixel=_sky_pixel(own) or _sky_pixel(primary),
        oversampling=_number(own, "DET_SAMP") or _number(own, "OVERSAMP"),
        name=str(own.get("EXTNAME", "")),
    )
    is_mosaic = str(own.get("BAYERPAT", "")).strip() not in ("", "NONE") and array.ndim == 2
    marker = own["BLANK"] + own.get("BZERO", 0) if "BLANK" in own and not scaled else None
    return with_missing(split_mosaic(picture) if is_mosaic else picture, marker)


def _number(own: Any, key: str) -> float | None:
    value = own.get(key)
    return float(value) if isinstance(value, int | float) and value > 0 else None


def _sky_pixel(own: Any) -> tuple[float, float] | None:
    """The size of a pixel on the sky in arcseconds, along y and x, if the header states it."""
    from astropy import wcs

    if "CTYPE1" in own:
        with warnings.catch_warnings(action="ignore"), suppress(Exception):  # many are incomplete
            sky = wcs.WCS(own, naxis=2)
            if sky.is_celestial:
                x, y = 3600 * wcs.utils.proj_plane_pixel_scales(sky)
                return float(y), float(x)
    size = next(filter(None, (_number(own, key) for key in _SKY_SCALES)), None)
    return None if size is None else (size, size)


def write(path: Path, pictures: Sequence[Picture], kind: str) -> tuple[set[str], list[str]]:
    from astropy.io import fits

    _, images, others = pictures[0].metadata.get(labels.FITS, (0, {}, [None] * len(pictures)))
    images, unscaled = dict(images), False
    for number, picture in enumerate(pictures):
        index = picture.metadata.get(labels.FITS, [number])[0]
        own = images[index][0].copy() if index in images else fits.Header()
        array = in_file_order(picture)
        array = np.moveaxis(array, -1, -3) if picture.axes.endswith("S") else array
        images[index] = _magnified(own, picture.magnification), array
        unscaled |= picture.magnification > 1 and any(map(_OTHER_DISTORTIONS.match, own))
    units = [_unit(i, *images[i]) if unit is None else unit for i, unit in enumerate(others)]
    with (
        path.open("wb") as raw,
        gzip.GzipFile("", "wb", 3, raw) if kind == "fits.gz" else raw as file,
    ):
        fits.HDUList(units).writeto(file, output_verify="silentfix+ignore")
    note = "Its table or plate solution for the sky's distortion was not enlarged; solve it again."
    return {labels.FITS, labels.ALPHA}, [note] * unscaled


def _unit(index: int, own: Any, array: np.ndarray) -> Any:
    from astropy.io import fits

    own = own.copy()
    same_type = array.dtype.kind != "f" and own.get("BITPIX") == 8 * array.itemsize
    for key in (*_OF_THE_OLD_VALUES, *["BLANK"] * (not same_type)):
        own.remove(key, ignore_missing=True)
    return (fits.ImageHDU if index else fits.PrimaryHDU)(array, own)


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
        elif re.fullmatch(r"(CDELT|CD\d_)[12][A-Z]?|[XY]PIXSZ|" + "|".join(_SKY_SCALES), key):
            own[key] /= factor
        elif powers := re.fullmatch(r"[AB]P?_(\d)_(\d)", key):  # the SIP convention's polynomials
            own[key] *= float(factor) ** (1 - int(powers[1]) - int(powers[2]))
    return own
