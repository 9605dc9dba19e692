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
from .._floats import as_floats, full_scale
from .._tensors import widened
from .._tone import to_srgb
from .formats import labels, write_pictures
from .kinds import SCIENTIFIC, WRITTEN, kind_of
from .picture import Picture, arranged, from_floats, to_floats
from .reading import File, naming, say

_DEPTHS = {"8": "uint8", "16": "uint16", "float": "float32"}
_DEEP = ("png", "avif", "heic")  # these hold more than 8 bits
_NOTICEABLE = 0.15  # of the contrast
_PRECISION = 2e-3  # of a measurement's range: about what the solver's tolerance leaves
_SCIENCE = {labels.OME, labels.IMAGEJ, labels.FITS, labels.NIFTI}


def write(
    path: File,
    values: Any,
    *,
    like: Picture | None = None,
    depth: Literal[8, 16, "float"] | None = None,
) -> None:
    """Write a recipe's result in the format of the path's suffix. No partial file is left.

    A measurement that no longer fits its integer type is written as floats, in the file's own
    counts. A warning says so, and what the format cannot keep.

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
            notes += write_pictures(temporary, [picture], kind)
    say(path, notes)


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
    wanted = np.dtype(_DEPTHS.get(depth or "", depth or own))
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
    own, factor = like.pixels.dtype, x.shape[-1] // like.pixels.shape[-1]
    dtype, notes = output_dtype(own, kind, depth), []
    if dtype != own and depth is None:
        notes.append(f"{own} became {dtype}, which {kind} can hold.")
    # A RAW file's light stays linear only where a format can hold it so.
    x = to_srgb(x) if (kind not in SCIENTIFIC if like.linear else curved) else x
    missing, hidden = like.missing, like.transparent if factor == 1 else None
    if missing is not None:
        if dtype == own and _marks_missing(like, kind):
            hidden = missing
        elif kind in SCIENTIFIC and depth not in ("8", "16"):
            dtype = dtype if dtype.kind == "f" else _floats_for(own)
        else:
            notes.append(f"{np.count_nonzero(missing):,} undefined pixels were filled in.")
    for unseen in (hidden, missing if dtype.kind == "f" else None):
        if unseen is not None:  # what was filled in there counts as no clipping
            x = x.masked_fill(torch.from_numpy(_repeated(unseen, factor).copy()), 0)
    if dtype.kind != "f":
        require_finite(x, "The picture", remedy="write floats, as tif or npy")
    pixels, clipped = from_floats(x, dtype, _scale(like, dtype, kind))
    if clipped and _clipping_matters(x * _scale(like, dtype, kind), like, dtype):
        if depth is None and kind in SCIENTIFIC and dtype.kind != "f":
            result, _, more = stored(x, replace(like, linear=False), kind, _floats_for(own).name)
            note = f"{clipped:,} values exceed {dtype}, so the file has floats, in the same units."
            return result, 0, [note, *more]
        notes.append(f"{clipped:,} of {x.numel():,} values were clipped; floats in tif keep them.")
    if hidden is not None:
        old = like.pixels
        if dtype != own:
            old = from_floats(to_floats(old), dtype, _scale(like, dtype, kind))[0]
        pixels = np.where(_repeated(hidden, factor), _repeated(old, factor), pixels)
    if missing is not None and hidden is not missing and dtype.kind == "f":
        pixels = np.where(_repeated(missing, factor), dtype.type("nan"), pixels)
    alpha, dpi = like.alpha, like.dpi
    if alpha is not None and (factor > 1 or alpha.dtype != dtype):
        alpha = from_floats(_enlarged(to_floats(alpha), factor), dtype)[0]
    if dpi is not None and kind != "tif":
        dpi = factor * dpi[0], factor * dpi[1]
    return replace(like, pixels=pixels, alpha=alpha, dpi=dpi, magnification=factor), clipped, notes


def _floats_for(integers: np.dtype) -> np.dtype:
    return np.result_type(integers, np.float32)


def _marks_missing(like: Picture, kind: str) -> bool:
    """Whether a `kind` file gets the tag by which `like` marks its missing values."""
    marking = {"tif": labels.GEOTIFF, "fits": labels.FITS}
    return marking.get(kind.partition(".")[0]) in like.metadata


def _is_photograph(picture: Picture) -> bool:
    """Whether the top of its type means white, and not a number of counts."""
    displayed = picture.pixels.itemsize == 1 or picture.colour in ("rgb", "cmyk")
    return displayed and not picture.is_volume and not _SCIENCE & picture.metadata.keys()


def _scale(like: Picture, dtype: np.dtype, kind: str) -> float:
    """The factor from a recipe's floats to stored values. Counts stay counts where they fit."""
    own, white = like.pixels.dtype, full_scale(np.empty(0, dtype))
    if dtype == own:
        return white
    if _is_photograph(like) and not like.counted and own.kind in "ui":
        return white  # as floats, its white is 1
    counts = 2 ** (like.bit_depth or 1) - 1
    if dtype.kind == "f" or (
        kind in SCIENTIFIC and 1 < counts <= white and not _is_photograph(like)
    ):
        return counts
    # Floats and wide integers have no full scale, so their values show whether they are counts.
    return 1 if counts == 1 and np.nanmean(like.pixels) > 2 else white


def _repeated(x: np.ndarray, factor: int) -> np.ndarray:
    return x if factor == 1 else x.repeat(factor, -1).repeat(factor, -2)


def _enlarged(alpha: Tensor, factor: int) -> Tensor:
    size = [factor * n for n in alpha.shape[:-3:-1]]
    planes = [
        np.array(Image.fromarray(plane).resize((size[0], size[1]), Image.Resampling.BICUBIC))
        for plane in alpha.float().flatten(0, 2).numpy()
    ]
    return torch.from_numpy(np.stack(planes)).clamp(0, 1).unflatten(0, alpha.shape[:3])


def _clipping_matters(values: Tensor, like: Picture, dtype: np.dtype) -> bool:
    """Whether it loses something to clip the `values` to `dtype`.

    A measurement may lose nothing. A photograph may lose the overshoot at its edges, and the lights
    that its sensor had clipped.
    """
    if dtype.kind == "f":
        return True
    shown = values.clamp(np.iinfo(dtype).min, np.iinfo(dtype).max)
    lost = values - shown
    if not _is_photograph(like) and like.pixels.dtype.kind != "f":
        return bool(lost.abs().max() > _PRECISION * (shown.max() - shown.min()))
    if like.pixels.dtype.kind in "ui":
        white = like.pixels == np.iinfo(like.pixels.dtype).max
        lights = torch.from_numpy(_repeated(white, values.shape[-1] // white.shape[-1]))
        lost = lost.masked_fill(
            widened(lights.flatten(0, 2)[:, None], 2).view_as(lost) & (lost > 0), 0
        )
    return bool(lost.square().mean().sqrt() > _NOTICEABLE * shown.std())
