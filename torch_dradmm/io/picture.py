"""A picture with what its file says about it, and the conversions of its values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from .._floats import as_floats
from .._tone import to_linear, to_srgb


@dataclass(frozen=True, eq=False)
class Picture:
    """`pixels` is `(frames, channels, depth, height, width)`, in the file's dtype."""

    pixels: np.ndarray
    axes: str  # the file's own order, in tifffile's letters
    frame_shape: tuple[int, ...] = ()  # of the axes that are neither channels nor space
    alpha: np.ndarray | None = None
    colour: str = "grey"  # or "rgb", "cmyk", or "inverted" for a grey scale in which 0 is white
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None  # along x and y
    spacing: tuple[float, float, float] | None = None  # of z, y and x, relative to x
    metadata: dict[str, Any] = field(default_factory=dict)  # by the names in `formats.labels`
    extras: dict[str, Any] = field(default_factory=dict)  # how its own format stored the above
    notes: tuple[str, ...] = ()  # what reading it has passed over or changed
    missing: np.ndarray | None = None  # pixels that the file itself marks as undefined
    linear: bool = False  # it is known to be in linear light
    bits: int | None = None  # of its counts, if they were stretched to fill the type
    magnification: int = 1  # along x and y, against the picture that the rest describes


def _order(axes: str) -> list[int]:
    """Frames first, then channels, depth, rows and columns."""
    channel = "S" if "S" in axes else "C"
    return sorted(range(len(axes)), key=lambda i: (channel + "ZYX").find(axes[i]))


def arranged(array: np.ndarray, axes: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """`array` as `Picture.pixels`, and the shape of its frames."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"Its values have the type {array.dtype}; save real numbers instead.")
    sizes = dict(zip(axes, array.shape, strict=True))
    inner = [sizes.get("S", sizes.get("C", 1)), *(sizes.get(axis, 1) for axis in "ZYX")]
    array = array.transpose(_order(axes)).astype(array.dtype.newbyteorder("="), copy=False)
    known = len(set(axes) & set("ZYX")) + ("S" in axes or "C" in axes)
    if array.size == 0:
        raise ValueError("It holds no pixels.")
    return array.reshape(-1, *inner), array.shape[: array.ndim - known]


def in_file_order(picture: Picture) -> np.ndarray:
    """Undo `arranged`, with the alpha channel last."""
    pixels, axes = picture.pixels, picture.axes
    if picture.alpha is not None:
        pixels = np.concatenate([pixels, picture.alpha], 1)
    present = ["S" in axes or "C" in axes, *(axis in axes for axis in "ZYX")]
    inner = [size for size, there in zip(pixels.shape[1:], present, strict=True) if there]
    return pixels.reshape(*picture.frame_shape, *inner).transpose(np.argsort(_order(axes)))


def upright(array: np.ndarray, axes: str, orientation: int) -> np.ndarray:
    """Apply an EXIF or TIFF orientation, so that kernels refer to the picture as shown."""
    y, x = axes.index("Y"), axes.index("X")
    if 5 <= orientation <= 8:
        array = array.swapaxes(y, x)
    flips = {2: (x,), 3: (y, x), 4: (y,), 6: (x,), 7: (y, x), 8: (y,)}
    return np.flip(array, flips.get(orientation, ()))


def widened_to_type(array: np.ndarray, bits: int) -> np.ndarray:
    """Values of so many bits, stretched so that white is the largest of their type."""
    return np.rint(array * (np.iinfo(array.dtype).max / (2**bits - 1))).astype(array.dtype)


def to_floats(pixels: np.ndarray, linear: bool = False) -> Tensor:
    x = as_floats(pixels)
    return to_linear(x) if linear else x


def from_floats(x: Tensor, dtype: np.dtype, linear: bool = False) -> tuple[np.ndarray, int]:
    """Undo `to_floats`; also count the values that `dtype` cannot hold."""
    if linear:
        x = to_srgb(x)
    if dtype.kind == "f":
        low, high = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        x = (x * (high if dtype.itemsize <= 2 else 1)).round_()
    values = x.numpy(force=True)
    clipped = np.count_nonzero(values < low) + np.count_nonzero(values > high)
    return (values.clip(low, high) if clipped else values).astype(dtype, copy=False), int(clipped)


def require_within(pixels: int, limit: int) -> None:
    if pixels > limit:
        raise ValueError(
            f"It has {pixels:,} pixels, above the limit of {limit:,}; raise --max-pixels."
        )
