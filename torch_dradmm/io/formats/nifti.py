"""NIfTI, through NiBabel. Its axes run x, y, z, t, which is the reverse of ours."""

from __future__ import annotations

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from ..picture import Picture, arranged, in_file_order
from . import labels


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
    return Picture(pixels, axes, frames, spacing=spacing, metadata=metadata)


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    import nibabel

    if picture.pixels.shape[1] > 1 or picture.alpha is not None:
        raise ValueError("A NIfTI file is written with one channel; write this as tif or npy.")
    plain = nibabel.Nifti1Image, None, np.diag([*(picture.spacing or (1, 1, 1))[::-1], 1.0])
    image_type, own, affine = picture.metadata.get(labels.NIFTI, plain)
    step = 1 / picture.magnification
    finer = nibabel.affines.from_matvec(np.diag([step, step, 1]), [(step - 1) / 2] * 2 + [0])
    array = in_file_order(picture).T
    content = image_type(array, affine @ finer, own, dtype=array.dtype).to_bytes()
    path.write_bytes(gzip.compress(content, 3) if kind == "nii.gz" else content)
    return {labels.NIFTI, *[labels.PIXEL_SIZE] * (picture.dpi is None)}, []
