"""Kernel files. A kernel is read as `(channels, depth, height, width)`."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from .._files import atomic_path
from ..kernels.measured import resampled
from .formats import read_pictures
from .kernel_text import decoded, parse_kernel
from .kinds import kind_of
from .picture import Picture, require_within

_LONGEST_NUMBER = 64  # bytes, in UTF-16
# Pixel sizes count as equal within this share, and as wrong beyond this factor.
_SAME_SIZE, _MOST_CHANGE = 0.01, 20
_DETECTOR = "detector pixels"
PixelSizes = dict[str, tuple[float, ...]]  # along z, y and x by their unit; 0 is unknown


def save_kernel(kernel: np.ndarray, path: Path) -> None:
    """Write `(channels, *size)` so that `read_kernel` reads it back."""
    suffix, array = (
        path.suffix.lower(),
        kernel[0] if len(kernel) == 1 else np.moveaxis(kernel, 0, -1),
    )
    if suffix != ".npy" and (array.ndim != 2 or (suffix == ".png" and array.min() < 0)):
        raise ValueError(f"A {suffix} file cannot hold this kernel; use .npy with --save-psf.")
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npy":
            np.save(file, array)
        elif suffix in (".txt", ".csv"):
            np.savetxt(file, array, "%.8e", "," if suffix == ".csv" else " ")
        elif suffix == ".png":
            Image.fromarray(np.rint(array / array.max() * 65535).astype("uint16")).save(file, "PNG")
        else:
            Image.fromarray(array.astype("float32")).save(file, "TIFF")


def read_grid(path: Path, max_pixels: int) -> np.ndarray | None:
    """The PSFs `(rows, columns, h, w)` in an .npy file; None for any other file.

    A last axis of up to four entries holds the channels of a stack's kernel instead.
    """
    if path.suffix.lower() != ".npy":
        return None
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError):  # `read_kernel` explains that
        return None
    if not (isinstance(array, np.ndarray) and array.dtype.kind in "biuf"):
        return None
    if array.ndim != 4 or array.shape[-1] <= 4:
        return None
    require_within(array.size, max_pixels)
    return np.array(array, float)


def read_kernel(path: Path, key: str | None, max_pixels: int) -> tuple[np.ndarray, PixelSizes]:
    """The kernel in a file, and the size of its pixels if the file states that."""
    suffix = path.suffix.lower()
    if suffix == ".npz" or (suffix == ".mat" and _is_binary_mat(path)):
        arrays = _npz(path, max_pixels) if suffix == ".npz" else _mat(path, max_pixels)
        arrays = {name: x for name, x in arrays.items() if x.dtype.kind in "biuf" and x.size > 1}
        return as_planes(_pick(arrays, key)), {}
    if kind_of(path) is None:
        if key is not None:
            raise ValueError("--psf-key is for files that can hold several kernels.")
        require_within(path.stat().st_size // _LONGEST_NUMBER, max_pixels)
        array = parse_kernel(path.read_bytes())
        require_within(array.size, max_pixels)
        return as_planes(array, channels_last=False), {}
    pictures = read_pictures(path, max_pixels)
    on_detector = [each for each in pictures if each.oversampling == 1]
    if key is None and len(on_detector) == 1:
        pictures = on_detector
    names = [each.name or f"image {number}" for number, each in enumerate(pictures, 1)]
    names = [x if names.count(x) == 1 else f"{x} {n}" for n, x in enumerate(names, 1)]
    picture = _pick(dict(zip(names, pictures, strict=True)), key)
    if len(picture.pixels) > 1:
        raise ValueError(
            f"It holds {len(picture.pixels)} frames; save one kernel as a file of its own."
        )
    if picture.alpha is not None and picture.alpha.min() != picture.alpha.max():
        raise ValueError(
            "The kernel may be its colours or its alpha channel; save it without alpha."
        )
    kernel = picture.pixels[0]
    if picture.colour == "inverted" and kernel.mean() > kernel.max() / 2:
        raise ValueError(
            "It is stored with 0 as white, and so upside down; save it with 0 as black."
        )
    return kernel[:1] if (kernel == kernel[:1]).all() else kernel, _pixel_sizes(picture)


def _pixel_sizes(picture: Picture) -> PixelSizes:
    sizes = {
        "µm": picture.voxel_size,
        "arcsec": picture.sky_pixel and (0, *picture.sky_pixel),
        _DETECTOR: picture.oversampling and (0, *[1 / picture.oversampling] * 2),
    }
    return {unit: each for unit, each in sizes.items() if isinstance(each, tuple)}


def fitted_kernel(
    kernel: np.ndarray, own: PixelSizes, picture: Picture | None, factor: int = 1
) -> tuple[np.ndarray, list[str]]:
    """Resample `kernel` from its `own` pixels to those of `picture`, divided by `factor`.

    Also returns a note. An axis is left as it is unless both sizes are known in one unit.
    """
    wanted = {} if picture is None else {_DETECTOR: (0, 1, 1), **_pixel_sizes(picture)}
    unit = next((unit for unit in own if unit in wanted), None)
    if unit is None:
        return kernel, []
    changes = []
    sizes = zip("zyx", own[unit], np.divide(wanted[unit], (1, factor, factor)), strict=True)
    for axis, (name, old, new) in enumerate(sizes, 1):
        if old and new and kernel.shape[axis] > 1 and abs(math.log(new / old)) > _SAME_SIZE:
            if abs(math.log(new / old)) > math.log(_MOST_CHANGE):
                raise ValueError(
                    f"The PSF's file states a pixel size of {old:g} {unit} along {name}, and the "
                    f"picture's {new:g}. Correct the one that is wrong."
                )
            kernel = resampled(kernel, axis, new / old, integrated=name != "z")
            changes.append(f"from {old:.4g} to {new:.4g} {unit} along {name}")
    return kernel, [f"The PSF was resampled {' and '.join(changes)}."] * bool(changes)


def as_planes(array: np.ndarray, channels_last: bool = True) -> np.ndarray:
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 4 or not array.size:
        raise ValueError(
            f"A kernel is a real array with 1 to 4 axes, not {array.dtype} {array.shape}."
        )
    if channels_last and (array.ndim == 4 or (array.ndim == 3 and array.shape[-1] <= 4)):
        return np.moveaxis(array, -1, 0).reshape(array.shape[-1], -1, *array.shape[-3:-1])
    return array.reshape((1,) * (4 - array.ndim) + array.shape)


def _pick(arrays: dict[str, Any], key: str | None) -> Any:
    names = list(arrays)
    if key in arrays or (key is None and len(names) == 1):
        return arrays[key or names[0]]
    if key is not None and key.isdigit() and 1 <= int(key) <= len(names):
        return arrays[names[int(key) - 1]]
    if not names:
        raise ValueError("It holds no array of numbers.")
    listing = ", ".join(f"{i}: {name} {arrays[name].shape}" for i, name in enumerate(names, 1))
    raise ValueError(f"It holds {len(names)} kernels; pick one with --psf-key ({listing}).")


def _npz(path: Path, max_pixels: int) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        require_within(sum(entry.file_size for entry in archive.infolist()) // 8, max_pixels)
    with np.load(path, allow_pickle=False) as file:
        return {name: file[name] for name in file}


def _is_binary_mat(path: Path) -> bool:
    """Whether a .mat file is binary. MATLAB's `save -ascii` and Octave write text by that name."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise ValueError("It is in Octave's own binary or zipped format; save it with -v7.")
    return start.startswith(b"MATLAB") or "\0" in decoded(start)


def _mat(path: Path, max_pixels: int) -> dict[str, np.ndarray]:
    import h5py
    from scipy import io

    found: dict[str, np.ndarray] = {}

    def collect(name: str, item: Any, file: Any = None) -> None:
        if isinstance(item, h5py.Reference):
            collect(name, file[item], file)
        elif isinstance(item, h5py.Dataset):
            require_within(math.prod(item.shape), max_pixels)
            if item.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in item.attrs:
                collect(name, np.asarray(item).T, file)  # MATLAB stores columns first
        elif isinstance(item, h5py.Group | dict):
            for key in item:
                if not key.startswith(("#", "__")):
                    collect(f"{name}.{key}".lstrip("."), item[key], file)
        elif isinstance(item, np.ndarray) and item.dtype.names:
            collect(name, {key: item[key] for key in item.dtype.names})
        elif isinstance(item, np.ndarray) and item.dtype == object:
            for index, cell in enumerate(item.ravel("F"), 1):
                collect(f"{name}{{{index}}}" if item.size > 1 else name, cell, file)
        elif isinstance(item, np.ndarray):
            found[name] = item

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            collect("", file, file)
    else:
        require_within(sum(math.prod(shape) for _, shape, _ in io.whosmat(path)), max_pixels)
        collect("", io.loadmat(path))
    return found
