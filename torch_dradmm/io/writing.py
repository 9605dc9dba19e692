"""`write`, and the way from a recipe's floats to the values that a file stores."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._checks import require_choice, require_finite
from .._files import atomic_path
from .._floats import as_floats
from .formats import write_picture
from .kinds import SCIENTIFIC, WRITTEN, kind_of
from .picture import Picture, arranged, from_floats, to_floats
from .reading import File, naming, say

_DEPTHS = {"8": "uint8", "16": "uint16", "float": "float32"}
_DEEP = ("png", "avif", "heic")  # these hold more than 8 bits
_NOTICEABLE = 0.15  # of the contrast
_OVERSHOOT = 1.02  # times the top of a 16-bit file, whose values are measurements


def write(
    path: File,
    values: Any,
    *,
    like: Picture | None = None,
    depth: Literal[8, 16, "float"] | None = None,
) -> None:
    """Write a recipe's result in the format of the path's suffix. No partial file is left.

    A warning says what the format cannot keep, and whether values were clipped.

    Args:
        path: The file to write.
        values: An array shaped like `like.values`, or a whole factor larger. Without `like` it is
            `([Z,] Y, X[, C])` with up to four channels, and floats go from 0 to 1.
        like: The picture whose type, alpha channel and metadata the file gets.
        depth: 8, 16 or `"float"`, to store another type than that of `like`.

    >>> dr.io.write("a.png", np.random.default_rng(0).random((8, 8, 3)))
    >>> picture = dr.io.read("a.png")
    >>> dr.io.write("b.tif", dr.denoise(picture), like=picture, depth="float")
    """
    if (kind := kind_of(Path(path))) not in WRITTEN:
        raise ValueError(f"{path} must end in one of {', '.join(WRITTEN)}.")
    if depth is not None:
        require_choice(str(depth), "depth", _DEPTHS)
    if not isinstance(like, Picture | None):
        raise TypeError(f"like must be what dr.io.read returns, not {type(like).__name__}.")
    if isinstance(values, Picture):
        like, values = like or values, values.values
    with naming(path):
        x = as_floats(values).detach().cpu()
        own = like or _plain(values, kind)
        x = _as_pixels(x, own)
        picture, _, notes = stored(x, own, kind, depth and str(depth))
        with atomic_path(Path(path)) as temporary:
            notes += write_picture(temporary, picture, kind)
    say(path, [note.replace("--depth float", 'depth="float"') for note in notes])


def _plain(values: Any, kind: str) -> Picture:
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    channels = "S" if array.ndim > 2 and array.shape[-1] <= 4 else ""
    if not 1 <= array.ndim - len(channels) <= 3:
        raise ValueError(f"The shape {array.shape} is not ([Z,] Y, X) with up to 4 channels last.")
    axes = "ZYX"[len(channels) - array.ndim :] + channels
    shown = array.dtype.kind == "f" and kind not in SCIENTIFIC
    pixels, _ = arranged(np.zeros(array.shape, "uint8") if shown else array, axes)
    return Picture(pixels, axes, colour="rgb" if pixels.shape[1] == 3 else "grey")


def _as_pixels(x: Tensor, like: Picture) -> Tensor:
    frames, channels, depth, _, width = like.pixels.shape
    shape, last = tuple(x.shape), len(like.shape) - (channels > 1)
    factor = max(round((x.numel() / like.pixels.size) ** (1 / min(last, 2))), 1)
    expected = [n * factor if last - 2 <= axis < last else n for axis, n in enumerate(like.shape)]
    if [n for n in shape if n > 1] != [n for n in expected if n > 1]:
        raise ValueError(
            f"The values have shape {shape}, which is not that of like, {like.shape}, or a whole "
            "factor larger along its rows and columns."
        )
    return x.reshape(frames, depth, -1, width * factor, channels).movedim(-1, 1)


def output_dtype(own: np.dtype, kind: str, depth: str | None) -> np.dtype:
    """The input's type, or `depth`, as far as the format allows."""
    wanted = np.dtype(_DEPTHS.get(depth or "", own))
    if wanted.kind == "b":
        return np.dtype("uint8")
    if kind in SCIENTIFIC or wanted == np.uint8:
        return wanted
    held = np.dtype("uint16" if kind in _DEEP else "uint8")
    if depth is not None and (wanted != held or kind != "png"):
        raise ValueError(f"A {kind} file cannot hold --depth {depth}; write tif or npy.")
    return held if kind == "png" or wanted == held else np.dtype("uint8")


def stored(
    x: Tensor, like: Picture, kind: str, depth: str | None, curved: bool = False
) -> tuple[Picture, int, list[str]]:
    """Convert floats, laid out as `pixels`, to the picture to write.

    Also returns the number of clipped values, and notes. With `curved`, the floats are linear light
    for an sRGB file.
    """
    dtype, factor = (
        output_dtype(like.pixels.dtype, kind, depth),
        x.shape[-1] // like.pixels.shape[-1],
    )
    if dtype.kind != "f":
        require_finite(x, "The picture", remedy="write floats, as tif or npy")
    hidden = like.transparent if factor == 1 else None
    if like.missing is not None and like.keeps_missing and dtype == like.pixels.dtype:
        hidden = like.missing
    # A RAW file's light stays linear only where a format can hold it so.
    curved = kind not in SCIENTIFIC if like.linear else curved
    if hidden is not None:  # what was filled in there was never seen, and counts as no clipping
        x = x.masked_fill(torch.from_numpy(_repeated(hidden, factor).copy()), 0)
    pixels, clipped = from_floats(x, dtype, curved)
    if hidden is not None:
        same = dtype == like.pixels.dtype
        old = like.pixels if same else from_floats(to_floats(like.pixels), dtype)[0]
        pixels = np.where(_repeated(hidden, factor), _repeated(old, factor), pixels)
    alpha, dpi, notes = like.alpha, like.dpi, []
    if alpha is not None and (factor > 1 or alpha.dtype != dtype):
        alpha = from_floats(_enlarged(to_floats(alpha), factor), dtype)[0]
    if dpi is not None and kind != "tif":
        dpi = factor * dpi[0], factor * dpi[1]
    if dtype != like.pixels.dtype and depth is None:
        notes.append(f"{like.pixels.dtype} became {dtype}, which {kind} can hold.")
    if like.missing is not None and like.keeps_missing and hidden is not like.missing:
        notes.append(f"{np.count_nonzero(like.missing):,} undefined pixels were filled in.")
    if clipped and _clipping_matters(x, like, dtype):
        notes.append(
            f"{clipped:,} of {x.numel():,} values were clipped; --depth float with tif or npy "
            "keeps them."
        )
    return replace(like, pixels=pixels, alpha=alpha, dpi=dpi, magnification=factor), clipped, notes


def _repeated(x: np.ndarray, factor: int) -> np.ndarray:
    return x if factor == 1 else x.repeat(factor, -1).repeat(factor, -2)


def _enlarged(alpha: Tensor, factor: int) -> Tensor:
    size = [factor * n for n in alpha.shape[:-3:-1]]
    planes = [
        np.array(Image.fromarray(plane).resize((size[0], size[1]), Image.Resampling.BICUBIC))
        for plane in alpha.float().flatten(0, 2).numpy()
    ]
    return torch.from_numpy(np.stack(planes)).clamp(0, 1).unflatten(0, alpha.shape[:3])


def _clipping_matters(x: Tensor, picture: Picture, dtype: np.dtype) -> bool:
    """Whether clipping loses more than the overshoot at edges, or what the sensor had clipped."""
    if dtype.kind == "f" or dtype.itemsize > 2:
        return True
    source = picture.pixels
    saturated = source.dtype.kind in "ui" and source.max() == np.iinfo(source.dtype).max
    if source.dtype.itemsize > 1 and not saturated and x.max() > _OVERSHOOT:
        return True
    x = x.flatten()[:: x.numel() // 2**22 | 1]
    shown = x.clamp(-1.0 if dtype.kind == "i" else 0.0, 1.0)
    lost = (x.clamp(max=1.0) if saturated else x) - shown
    return bool(lost.square().mean().sqrt() > _NOTICEABLE * shown.std())
