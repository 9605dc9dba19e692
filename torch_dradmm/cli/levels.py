"""The options that are in a picture's own units: noise, background, gain and read noise."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..recipes.arrays import as_fraction, full_scale
from .formats import read_picture


class Levels:
    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.levels = {name: self._read(name) for name in ("noise", "background")}

    def _read(self, name: str) -> Any:
        value = getattr(self.options, name)
        if not isinstance(value, Path):
            return value
        try:
            pixels = read_picture(value, self.options.max_pixels).pixels
        except Exception as error:
            raise ValueError(f"--{name} {value}: {error}") from error
        if len(pixels) > 1:
            raise ValueError(f"--{name} {value} holds {len(pixels)} frames; average them first.")
        return pixels.astype("float64")

    def keywords(self, frames: np.ndarray, bits: int | None) -> dict[str, Any]:
        """Those for the floats of `frames`, `(N, C, *spatial)`, whose counts had so many `bits`."""
        full, found = full_scale(frames) if bits is None else 2**bits - 1, {}
        for name, level in self.levels.items():
            if isinstance(level, np.ndarray):
                level = _fitted(name, level, frames.shape)
            if level is not None and not isinstance(level, str):
                level = as_fraction(torch.as_tensor(level, dtype=torch.float64), full)
            found[name] = level
        for name in ("gain", "read_noise"):
            if (value := getattr(self.options, name)) is not None:
                found[name] = value / full
        if self.options.command not in ("deblur", "denoise"):
            del found["background"]
        return found


def _fitted(name: str, level: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A map `(1, C, depth, height, width)` for such frames; one plane serves a whole stack."""
    spatial = shape[2:]
    own = level.shape[-len(spatial) :]
    flat = level.size == level.shape[1] * np.prod(own)
    if not flat or own[-2:] != spatial[-2:] or own[0] not in (1, spatial[0]):
        raise ValueError(
            f"The picture of --{name} has shape {level.shape[2:]}, which does not fit {spatial}."
        )
    return np.broadcast_to(level.reshape(1, -1, *own), (1, level.shape[1], *spatial)).copy()
