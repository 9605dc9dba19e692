"""Turning the command's options into a recipe's keywords, and refusing unusable ones early."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._diagnostics import Diagnostic, collecting
from ...io.formats import read_picture
from ...recipes.deblurring import deblur
from ...recipes.denoising import denoise
from ...recipes.inpainting import inpaint
from ...recipes.measurement import Requested
from ...recipes.pipeline.tiling import overlap_for
from .psf import WIDEFIELD

_OF_THE_KERNEL = ("refine_psf", "psf_key", "center_psf", "psf_background")
_OPTICS = ("numerical_aperture", "wavelength", "immersion_index", "sample_index", "sample_depth")


def require_usable(options: Namespace, widths: tuple[int, ...]) -> list[Diagnostic]:
    """Refuse options that no file could use.

    `widths` is the kernel's size. Returns the warnings that apply to the whole run.
    """
    given = [name for name in _OF_THE_KERNEL if getattr(options, name, None) not in (None, False)]
    if given and options.psf is None:
        raise ValueError(f"--{given[0].replace('_', '-')} needs --psf; give it, or leave this out.")
    optics = [name for name in _OPTICS if getattr(options, name, None) is not None]
    if optics and options.psf != WIDEFIELD:
        raise ValueError(f"--{optics[0].replace('_', '-')} needs --psf {WIDEFIELD}.")
    if options.invert_mask and options.mask is None:
        raise ValueError("--invert-mask needs --mask; give it, or leave this out.")
    if options.tile and options.boundary == "periodic":
        raise ValueError("A tile does not wrap around; leave out --tile or --boundary periodic.")
    least = 2 * overlap_for(max(widths), options.factor, len(widths))
    if options.tile and options.tile < least:
        raise ValueError(
            f"--tile {options.tile} is too small for this kernel; use at least {least}."
        )
    with collecting() as said:
        _rehearse(options)
    return [each for each in said if each.kind in ("kernels", "options")]


def requested_keywords(options: Namespace) -> Requested:
    names = "rtol", "tol", "max_iter", "compile"
    of_solver = {name: getattr(options, name) for name in names if getattr(options, name)}
    nonnegative = options.nonnegative or (False if options.no_nonnegative else None)
    return Requested(options.weight, nonnegative, options=of_solver)


def _rehearse(options: Namespace) -> None:
    """Run the recipe on a blank picture, so that it reports keywords that do not go together."""
    blank = torch.ones(1, 1, 8, 8)
    names = ("prior", "weight", "nonnegative", "rtol", "tol", "max_iter", "gain", "read_noise")
    keywords: dict[str, Any] = {n: x for n in names if (x := getattr(options, n)) is not None}
    keywords["noise"] = blank if isinstance(options.noise, Path) else options.noise
    keywords |= {"background": 0.5} if options.background else {}
    keywords |= {"compile": False} if options.compile else {}
    if options.command == "deblur":
        deblur(blank, torch.ones(1, 1), robust=options.robust, **keywords)
    elif options.command == "inpaint":
        inpaint(blank, blank, **keywords)
    else:
        denoise(blank, robust=getattr(options, "robust", None), **keywords)


class Levels:
    """The values of `--noise` and `--background`, each a number or a map from a file."""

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

    def keywords(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """The keywords for frames of that `shape`, `(N, C, *spatial)`."""
        found = {
            name: _fitted(name, level, shape) if isinstance(level, np.ndarray) else level
            for name, level in self.levels.items()
        }
        if self.options.command not in ("deblur", "denoise"):
            return {"noise": found["noise"]}
        return found | {name: getattr(self.options, name) for name in ("gain", "read_noise")}


def _fitted(name: str, level: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast a map `(1, C, depth, height, width)` to frames of `shape`.

    One plane serves a stack.
    """
    spatial = shape[2:]
    own = level.shape[-len(spatial) :]
    flat = level.size == level.shape[1] * np.prod(own)
    if not flat or own[-2:] != spatial[-2:] or own[0] not in (1, spatial[0]):
        raise ValueError(
            f"The picture of --{name} has shape {level.shape[2:]}, which does not fit {spatial}."
        )
    return np.broadcast_to(level.reshape(1, -1, *own), (1, level.shape[1], *spatial)).copy()
