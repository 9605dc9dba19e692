"""NumPy arrays. A last axis of up to four entries holds channels; any other third one is depth."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..picture import Picture, arranged, in_file_order, with_missing
from . import labels


def _mapped(path: Path) -> tuple[np.ndarray, str]:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ValueError(
            f"It is damaged, or holds Python objects, which are never loaded ({error})."
        ) from error
    channels = "S" if array.ndim > 2 and array.shape[-1] <= 4 else ""
    if not 1 <= array.ndim - len(channels) <= 3:
        raise ValueError(
            f"Its shape {array.shape} is not ([Z,] [Y,] X) with up to 4 channels last."
        )
    return array, "ZYX"[len(channels) - array.ndim :] + channels


def header(path: Path, kind: str) -> tuple[int, ...]:
    array, axes = _mapped(path)
    return array.shape[: len(axes.rstrip("S"))]


def read(path: Path, kind: str) -> Picture:
    array, axes = _mapped(path)
    pixels, _ = arranged(np.array(array), axes)
    return with_missing(Picture(pixels, axes, colour="rgb" if pixels.shape[1] == 3 else "grey"))


def write(path: Path, picture: Picture, kind: str) -> tuple[set[str], list[str]]:
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(in_file_order(picture)), allow_pickle=False)
    return {labels.ALPHA}, []
