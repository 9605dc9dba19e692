"""The kinds of files, by their names. This module imports nothing heavy, for `--help`."""

from __future__ import annotations

import importlib.util
from pathlib import Path

_RAW = "dng arw cr2 cr3 crw nef nrw orf pef raf rw2 srw"
_NAMES = {
    "png": "png",
    "jpg": "jpg jpeg jfif jpe",
    "webp": "webp",
    "avif": "avif",
    "heic": "heic heif hif",
    "bmp": "bmp",
    "gif": "gif",
    "pnm": "pbm pgm ppm pnm",
    "tga": "tga",
    "jp2": "jp2 j2k jpf jpx",
    "tif": "tif tiff btf tf2 tf8",
    "npy": "npy",
    "fits": "fits fit fts",
    "fits.gz": "fits.gz fit.gz fts.gz",
    "fits.fz": "fz",
    "nii.gz": "nii.gz",
    "nii": "nii",
    "raw": _RAW,
    "dv": "dv r3d",
    "czi": "czi",
    "nd2": "nd2",
    "lif": "lif",
}
_KINDS = {f".{suffix}": kind for kind, names in _NAMES.items() for suffix in names.split()}
# Formats that are only read ↦ the format that is written in their place.
READ_ONLY = dict.fromkeys(("gif", "pnm", "tga", "jp2"), "png") | {"raw": "tif", "fits.fz": "fits"}
MICROSCOPES = ("dv", "czi", "nd2", "lif")
READ_ONLY |= dict.fromkeys(MICROSCOPES, "ome.tif")
WRITTEN = tuple(kind for kind in _NAMES if kind not in READ_ONLY)
SCIENTIFIC = ("tif", "npy", "fits", "fits.gz", "nii", "nii.gz")  # these hold any values and stacks
MAX_PIXELS = 500_000_000
# kind ↦ (the module that it needs, the extra that installs that, its name on PyPI)
_EXTRAS = {
    "heic": ("pillow_heif", "heic", "pillow-heif"),
    "raw": ("rawpy", "raw", "rawpy"),
    "fits": ("astropy", "fits", "astropy"),
    "nii": ("nibabel", "nifti", "nibabel"),
    "dv": ("mrc", "microscopes", "mrc"),
    "czi": ("pylibCZIrw", "microscopes", "pylibCZIrw"),
    "nd2": ("nd2", "microscopes", "nd2"),
    "lif": ("liffile", "microscopes", "liffile"),
}
HELP = """formats:
  read and written  PNG, JPEG, WebP, AVIF, BMP, TIFF (also ImageJ, OME and GeoTIFF), .npy
  with an extra     HEIC [heic], FITS [fits], NIfTI [nifti]
  only read         still GIF, PNM, TGA, JPEG 2000; camera RAW [raw], in linear light;
                    DeltaVision, CZI, ND2 and LIF [microscopes]"""


def kind_of(path: Path) -> str | None:
    name = path.name.lower()
    return next((kind for suffix, kind in _KINDS.items() if name.endswith(suffix)), None)


def require_extra(kind: str) -> None:
    module, extra, package = _EXTRAS.get(kind.partition(".")[0], (None, "", ""))
    if module is not None and importlib.util.find_spec(module) is None:
        raise ValueError(
            f"A {kind} file needs the extra [{extra}]; install it with `pip install {package}`."
        )
