"""NIfTI, through NiBabel. Its axes run x, y, z, t, which is the reverse of ours."""

from __future__ import annotations

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from ..picture import Picture, arranged, in_file_order, with_missing, with_voxel_size
from . import labels

_MICROMETRES = {"meter": 1e6, "mm": 1e3, "micron": 1.0}


def _open(path: Path) -> Any:
    import nibabel

    return nibabel.load(path)


def header(path: Path, kind: str) -> tuple[int, ...]:
    return tuple(_open(path).shape[::-1])


def read(path: Path, kind: str) -> Picture:
    image = _open(path)
    if len(image.shape) > 4:
        raise ValueError(f"It has {len(image.shape)} axes; save up to four.")
    axes = "TZYX"[-len(image.shape) :]
    pixels, frames = arranged(np.asarray(image.dataobj).T.copy(), axes)
    x, y, z = (*map(float, image.header.get_zooms()), 0, 0)[:3]
    spacing = (z / x, y / x, 1.0) if min(x, y, z) > 0 else None
    metadata = {labels.NIFTI: (type(image), image.header.copy(), image.affine)}
    scaling = float(image.dataobj.slope), float(image.dataobj.inter)
    extras = {"scaled": (pixels.dtype, *scaling)} if scaling != (1, 0) else {}
    picture = Picture(pixels, axes, frames, spacing=spacing, metadata=metadata, extras=extras)
    # Steps without a unit are millimetres by convention, unless they are an identity's.
    unit = _MICROMETRES.get(image.header.get_xyzt_units()[0], 1e3 * (not {x, y, z} <= {0, 1}))
    return with_missing(with_voxel_size(picture, (unit * z, unit * y, unit * x)))


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    import nibabel

    if picture.pixels.shape[1] > 1 or picture.alpha is not None:
        raise ValueError("A NIfTI file is written with one channel; write this as tif or npy.")
    steps: Any = picture.spacing or (1, 1, 1)
    if picture.voxel_size is not None:
        steps = [size / _MICROMETRES["mm"] or 1 for size in picture.voxel_size]
    plain = nibabel.Nifti1Image, None, np.diag([*steps[::-1], 1.0])
    image_type, own, affine = picture.metadata.get(labels.NIFTI, plain)
    step = 1 / picture.magnification
    finer = nibabel.affines.from_matvec(np.diag([step, step, 1]), [(step - 1) / 2] * 2 + [0])
    array = in_file_order(picture).T
    dtype, slope, level = picture.extras.get("scaled", (None, 1, 0))
    scaled = own is not None and dtype is not None and dtype == array.dtype
    stored = own.get_data_dtype() if scaled else array.dtype
    if fits := scaled and stored.kind in "iu":
        counts, limits = np.rint((array - level) / slope), np.iinfo(stored)
        fits = limits.min <= counts.min() and counts.max() <= limits.max
    array = counts.astype(stored) if fits else array
    image = image_type(array, affine @ finer, own, dtype=array.dtype)
    if own is None and picture.voxel_size is not None:
        image.header.set_xyzt_units("mm")
    if fits:
        image.header.set_slope_inter(slope, level)
    if own is not None and picture.magnification > 1:  # a new affine resets both spaces
        image.set_qform(own.get_qform() @ finer, int(own["qform_code"]))
        image.set_sform(own.get_sform() @ finer, int(own["sform_code"]))
    content = image.to_bytes()
    path.write_bytes(gzip.compress(content, 3) if kind == "nii.gz" else content)
    return {labels.NIFTI, *[labels.PIXEL_SIZE] * (picture.dpi is None)}, []
