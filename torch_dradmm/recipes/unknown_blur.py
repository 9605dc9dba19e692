"""`estimate_psf`, and what `deblur` does about a kernel that is missing or only a guess."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._checks import require_choice, require_count
from .._srgb import to_linear
from .._warnings import RowWarning, warn_of_rows
from ..blind import choice, refinement, shapes
from ..blind.choice import Finding
from ..blind.view import View
from .arrays import Layout, same_kind
from .keywords import Given, Values

_DOUBTS = {
    "flat": "The picture is too flat or too small to show its blur, so no kernel was estimated. "
    "Give the kernel if you know it.",
    "varies": "The blur varies across the picture, so no one kernel can be trusted, and it is only "
    "restored gently. Crop to a part with one blur.",
    "unclear": "The estimated kernel cannot be trusted, so the picture is only restored gently. "
    "Give the kernel, or its model and size, if you know them.",
}
_CAUTION = {"trusted": 1.0, "unclear": 2.5, "varies": 2.0}  # factors on the noise


class EstimateWarning(RowWarning):
    """A kernel that was estimated is in doubt."""


def estimate_psf(
    photo: Given,
    size: int | None = None,
    model: Literal["auto", "shake", "defocus", "motion", "gaussian"] = "auto",
    *,
    channel_axis: int | None = None,
    mask: Values | None = None,
    linear: bool | None = None,
    progress: bool = False,
) -> Given:
    """The kernel that blurred a photograph: `(h, w)`, or `(N, 1, h, w)` for a batch `(N, C, H, W)`.

    It is centred, sums to 1, and has a single entry if the picture is sharp. A `ModelWarning` says
    when it cannot be trusted.

    Args:
        photo: A grey or colour picture as for `deblur`, or a tensor with a batch of them.
        size: The kernel's side. By default it is found, up to 101 or a third of the picture.
        model: `"shake"` (any shape), `"defocus"`, `"motion"`, `"gaussian"`, or `"auto"`.
        channel_axis: As for `deblur`.
        mask: Likewise.
        linear: Likewise.
        progress: Show a progress bar.

    >>> from scipy import ndimage
    >>> from skimage import data
    >>> photo = ndimage.convolve(data.camera()[50:250, 150:350], dr.kernels.disk(4))
    >>> dr.estimate_psf(photo, model="defocus").shape
    (9, 9)
    """
    layout = photograph_layout(photo, channel_axis)
    if layout.stack:
        raise ValueError(
            f"The photograph has shape {np.shape(photo)}; pass one picture, or a batch as a tensor "
            "(N, C, H, W)."
        )
    b, seen = layout.measurement(mask)
    kernels = stacked(estimated(b, seen, size, model, linear, progress), b, size)
    return same_kind(kernels if np.ndim(photo) == 4 else kernels[0, 0], photo)


def photograph_layout(photo: Any, channel_axis: int | None) -> Layout:
    """With no kernel to tell the axes apart, three values at each pixel are taken as colour."""
    shape = np.shape(photo)
    if len(shape) < 2 or (len(shape) > 4 and isinstance(photo, Tensor)):
        raise ValueError(
            f"Only a 2-D picture's blur can be estimated, not shape {shape}; give psf."
        )
    colour = channel_axis is None and len(shape) == 3 and shape[2] == 3 and shape[0] > 4
    return Layout.of(photo, -1 if colour else channel_axis, 2)


@torch.no_grad()
def estimated(
    b: Tensor, seen: Tensor | None, size: int | None, model: str, linear: bool | None, show: bool
) -> list[Finding]:
    require_choice(model, "model", choice.MODELS)
    largest = min(choice.LARGEST, min(b.shape[2:]) // 3)
    if size is not None:
        require_count(size, "size", least=3)
        if 2 * size > min(b.shape[2:]):
            raise ValueError(f"size={size} is over half the picture's side; use a smaller one.")
        largest = size - 1
    findings = []
    with _stages(choice.STAGES * len(b), show) as report:
        for picture, known in _pictures(b, seen):
            lights = [False, True] if linear is None and _may_be_srgb(picture) else [bool(linear)]
            views = {
                each: View.of(to_linear(picture) if each else picture, known) for each in lights
            }
            findings.append(choice.choose(views, model, largest | 1, report))
    _warn(findings)
    return findings


@torch.no_grad()
def refined(
    b: Tensor, seen: Tensor | None, kernels: Tensor, linear: bool, show: bool
) -> list[Finding]:
    if b.ndim != 4 or kernels.shape[1] > 1:
        raise ValueError("refine_psf=True is for 2-D pictures, with one kernel for all channels.")
    given, findings = kernels[:, 0].float().expand(len(b), -1, -1), []
    with _stages(refinement.STAGES * len(b), show) as report:
        for (picture, known), kernel in zip(_pictures(b, seen), given, strict=True):
            view = View.of(to_linear(picture) if linear else picture, known)
            findings.append(refinement.refine(view, linear, kernel, report))
    _warn(findings)
    return findings


def stacked(findings: list[Finding], like: Tensor, size: int | None = None) -> Tensor:
    """The kernels as `(N, 1, side, side)`."""
    half = (
        max(max(each.kernel.shape) for each in findings) // 2 if size is None else (size - 1) // 2
    )
    kernels = torch.stack([shapes.framed(each.kernel.to(like), half) for each in findings])
    even = size is not None and size % 2 == 0
    return torch.nn.functional.pad(kernels, [int(even), 0] * 2)[:, None]


def caution(findings: list[Finding], like: Tensor) -> Tensor:
    """A factor on each sample's noise. A picture with no blur to undo is not denoised either."""
    factors = [0 if f.model == "none" else _CAUTION.get(f.verdict, 1) for f in findings]
    return like.new_tensor(factors)


def _pictures(b: Tensor, seen: Tensor | None) -> Iterator[tuple[Tensor, Tensor | None]]:
    for row in range(len(b)):
        yield b[row, None], None if seen is None else seen.expand(b.shape)[row, None]


def _may_be_srgb(picture: Tensor) -> bool:
    """Whether it has the values of an 8-bit file, grey or RGB."""
    levels = 255 * picture[..., ::7, ::7]
    whole = (levels - levels.round()).abs().max() < 1e-3
    return picture.shape[1] in (1, 3) and bool(whole & (levels.min() >= 0) & (levels.max() < 255.5))


@contextmanager
def _stages(count: int, show: bool) -> Iterator[Callable[[], object]]:
    if not show:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=count, desc="kernel", bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield bar.update
        bar.update(count - bar.n)


def _warn(findings: list[Finding]) -> None:
    doubts = {row: _DOUBTS[f.verdict] for row, f in enumerate(findings) if f.verdict in _DOUBTS}
    warn_of_rows(EstimateWarning, doubts, len(findings))
