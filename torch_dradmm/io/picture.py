"""A picture with what its file says about it, and the conversions of its values."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from .._floats import as_floats, bits_of, full_scale
from .._tone import to_linear

_LEAST_DEPTH = 5  # slices; fewer are restored one by one


@dataclass(frozen=True, eq=False, repr=False)
class Picture:
    """A picture with what its file says about it. Any recipe takes one in place of an array.

    | attribute | is |
    |---|---|
    | `values`, `shape` | the upright pixels in the file's type, as `([frames,] [Z,] Y, X[, C])` |
    | `channel_axis` | -1, or None for a single channel |
    | `mask` | like `values`, and False where they are transparent or undefined; or None |
    | `bit_depth` | that of its counts; None for floats and wide integers |
    | `linear` | whether the file says that it is in linear light |
    | `spacing` | the distances along z, y and x, relative to x; or None |
    | `voxel_size` | those in micrometres, each 0 if it is unknown; or None |
    | `notes` | what reading has passed over or changed |

    Its other attributes are for `write`, and may change.

    >>> dr.io.write("ramp.png", np.linspace(0, 1, 12).reshape(3, 4))
    >>> dr.io.read("ramp.png")
    Picture(shape=(3, 4), dtype=uint8)
    """

    # (frames, channels, depth, height, width), in the file's dtype
    pixels: np.ndarray
    axes: str  # the file's own order, in tifffile's letters
    frame_shape: tuple[int, ...] = ()  # of the axes that are neither channels nor space
    alpha: np.ndarray | None = None
    colour: str = "grey"  # or "rgb", "cmyk", or "inverted" for a grey scale in which 0 is white
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None  # along x and y
    spacing: tuple[float, float, float] | None = None  # of z, y and x, relative to x
    metadata: dict[str, Any] = field(default_factory=dict)  # by the names in `formats.labels`
    # Details of how the source format stored the fields above.
    extras: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what reading it has passed over or changed
    missing: np.ndarray | None = None  # pixels that the file itself marks as undefined
    linear: bool = False  # the values are known to be proportional to light
    bits: int | None = None  # the true bit depth, if the counts were stretched to fill the type
    magnification: int = 1  # how many times finer the pixels are than the metadata say
    voxel_size: tuple[float, float, float] | None = None
    optics: dict[str, Any] = field(default_factory=dict)  # by the keywords of `kernels.widefield`
    sky_pixel: tuple[float, float] | None = None  # arcseconds along y and x
    oversampling: float | None = None  # a model PSF's pixels for each of the detector's
    # The size of the Bayer mosaic whose sites are its channels.
    mosaic: tuple[int, int] | None = None
    counted: bool = False  # its format is for measurements, so that even 8 bits are counts
    name: str = ""  # within a file of several images

    def __repr__(self) -> str:
        return f"Picture(shape={self.shape}, dtype={self.pixels.dtype})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.values.astype(dtype or self.pixels.dtype, copy=bool(copy))

    @property
    def values(self) -> np.ndarray:
        return np.moveaxis(self.pixels, 1, -1).reshape(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        frames, channels, depth, height, width = self.pixels.shape
        outer = [size for size in (frames, depth) if size > 1]
        return (*outer, *[height] * ("Y" in self.axes), width, *[channels] * (channels > 1))

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.pixels.shape[1] > 1 else None

    @property
    def bit_depth(self) -> int | None:
        return self.bits or bits_of(self.pixels)

    @property
    def is_volume(self) -> bool:
        return self.pixels.shape[2] >= _LEAST_DEPTH

    @property
    def transparent(self) -> np.ndarray | None:
        """True where alpha is 0.

        None if that is nowhere, or in a whole slice, where alpha means something else.
        """
        if self.alpha is None or self.alpha.all() or not self.alpha.any((3, 4)).all():
            return None
        return np.broadcast_to(self.alpha == 0, self.pixels.shape)

    @property
    def known(self) -> np.ndarray | None:
        """`mask`, laid out as `pixels`."""
        hidden = [x for x in (self.missing, self.transparent) if x is not None]
        return ~np.logical_or.reduce(hidden) if hidden else None

    @property
    def mask(self) -> np.ndarray | None:
        known = self.known
        return None if known is None else np.moveaxis(known, 1, -1).reshape(self.shape)


def with_missing(picture: Picture, marker: float | None = None) -> Picture:
    """Mark NaN, and the file's own `marker` value, as missing pixels."""
    missing = picture.pixels != picture.pixels
    missing = missing if marker is None else missing | (picture.pixels == marker)
    return replace(picture, missing=missing) if missing.any() else picture


def with_voxel_size(picture: Picture, size: tuple[float, float, float]) -> Picture:
    """Set the `voxel_size`, in which 0 is unknown, and the `spacing` that follows from it."""
    z, y, x = map(float, size)
    spacing = (z / x, y / x, 1.0) if z and y and x else picture.spacing
    return replace(picture, voxel_size=(z, y, x) if z or y or x else None, spacing=spacing)


def straightened(picture: Picture) -> Picture:
    """Divide premultiplied colours by their alpha."""
    assert picture.alpha is not None
    pixels, share = picture.pixels, to_floats(picture.alpha).numpy()
    colours = to_floats(pixels) / as_floats(np.where(share > 0, share, 1))
    return replace(picture, pixels=from_floats(colours, pixels.dtype)[0])


def split_mosaic(picture: Picture) -> Picture:
    """Split a Bayer mosaic into four channels of half the size."""
    size = picture.pixels.shape[3:]
    even = np.pad(picture.pixels, [(0, 0)] * 3 + [(0, n % 2) for n in size], "reflect")
    sites = [even[..., row::2, column::2] for row, column in np.ndindex(2, 2)]
    return replace(picture, pixels=np.concatenate(sites, 1), mosaic=(size[0], size[1]))


def joined_mosaic(picture: Picture) -> Picture:
    if picture.mosaic is None:
        return picture
    frames, _, depth, height, width = picture.pixels.shape
    sites = picture.pixels.reshape(frames, 2, 2, depth, height, width).transpose(0, 3, 4, 1, 5, 2)
    whole = sites.reshape(frames, 1, depth, 2 * height, 2 * width)
    return replace(
        picture, pixels=whole[..., : picture.mosaic[0], : picture.mosaic[1]], mosaic=None
    )


def _order(axes: str) -> list[int]:
    """The permutation that puts frames first, then channels, depth, rows and columns."""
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
    """Stretch values of so many `bits`, so that white is the largest value of their type."""
    return np.rint(array * (np.iinfo(array.dtype).max / (2**bits - 1))).astype(array.dtype)


def to_floats(pixels: np.ndarray, linear: bool = False) -> Tensor:
    x = as_floats(pixels)
    return to_linear(x) if linear else x


def from_floats(x: Tensor, dtype: np.dtype, scale: float | None = None) -> tuple[np.ndarray, int]:
    """Undo `to_floats`, or multiply by `scale`. Also count the values that `dtype` cannot hold."""
    scale = full_scale(np.empty(0, dtype)) if scale is None else scale
    if dtype.kind == "f":
        x = x if scale == 1 else x * scale
        low, high = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        x = (x * scale).round_()
    values = x.numpy(force=True)
    clipped = np.count_nonzero(values < low) + np.count_nonzero(values > high)
    return (values.clip(low, high) if clipped else values).astype(dtype, copy=False), int(clipped)


def require_within(pixels: int, limit: int) -> None:
    if pixels > limit:
        raise ValueError(
            f"It has {pixels:,} pixels, above the limit of {limit:,}; raise --max-pixels."
        )
