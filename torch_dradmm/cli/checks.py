"""Refusing options that no file could be restored with, once and before any is read."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from ..recipes.deblurring import deblur
from ..recipes.denoising import denoise
from ..recipes.inpainting import inpaint
from ..recipes.tiling import overlap_for

_OF_THE_KERNEL = ("refine_psf", "psf_key", "center_psf", "psf_background")


def require_usable(options: Namespace, widths: tuple[int, ...]) -> None:
    """`widths` are those of the kernel."""
    given = [name for name in _OF_THE_KERNEL if getattr(options, name, None) not in (None, False)]
    if given and options.psf is None:
        raise ValueError(f"--{given[0].replace('_', '-')} needs --psf; give it, or leave this out.")
    if options.invert_mask and options.mask is None:
        raise ValueError("--invert-mask needs --mask; give it, or leave this out.")
    if options.tile and options.boundary == "periodic":
        raise ValueError("A tile does not wrap around; leave out --tile or --boundary periodic.")
    least = 2 * overlap_for(max(widths), options.factor)
    if options.tile and options.tile < least:
        raise ValueError(
            f"--tile {options.tile} is too small for this kernel; use at least {least}."
        )
    _rehearse(options)


def _rehearse(options: Namespace) -> None:
    """The recipes know which of their keywords go together, so they are asked, on a blank."""
    blank = torch.ones(1, 1, 8, 8)
    names = ("prior", "weight", "nonnegative", "rtol", "tol", "max_iter", "gain", "read_noise")
    keywords: dict[str, Any] = {n: x for n in names if (x := getattr(options, n)) is not None}
    keywords["noise"] = blank if isinstance(options.noise, Path) else options.noise
    keywords |= {"background": 0.5} if options.background else {}
    keywords |= {"compile": False} if options.compile else {}
    with warnings.catch_warnings(action="ignore"):
        if options.command == "deblur":
            deblur(blank, torch.ones(1, 1), robust=options.robust, **keywords)
        elif options.command == "inpaint":
            inpaint(blank, blank, **keywords)
        else:
            denoise(blank, **keywords)
