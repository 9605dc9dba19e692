"""`estimate_psf`, and what `deblur` does about a kernel that is missing or only a guess."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._checks import require_choice, require_count
from .._warnings import RowWarning, warn_of_rows
from ..blind import estimation, shapes
from ..blind.finding import LARGEST, MODELS, BlurFindings, Finding
from ..estimates.video import between_bars, is_interlaced, one_field
from .arrays import Layout, same_kind
from .estimated_psf import marked
from .keywords import Given, Values

_DOUBTS = {
    "flat": "The picture is too flat or too small to show its blur, so no kernel was estimated. "
    "Give the kernel if you know it.",
    "varies": "The blur varies across the picture, so the result fades into the input where the "
    "kernel does not fit. Crop to a part with one blur.",
    "unclear": "The estimated kernel cannot be trusted, so the result fades towards the input. "
    "Give the kernel, or its model and size, if you know them.",
}
_INTERLACED = (
    "The picture is interlaced: its odd lines are from another moment. Only the even ones were "
    "used; for both, deinterlace the video first."
)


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
    when it cannot be trusted. `deblur` knows the result for an estimate, and restores with it as
    it would with no kernel given; a copy of it is a kernel like any other.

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
    b, seen = progressive(b), without_bars(b, seen)[0]
    kernels = stacked(estimated(b, seen, size, model, linear, progress).each, b, size)
    return marked(same_kind(kernels if np.ndim(photo) == 4 else kernels[0, 0], photo))


def photograph_layout(photo: Any, channel_axis: int | None) -> Layout:
    """With no kernel to tell the axes apart, three values at each pixel are taken as colour."""
    shape = np.shape(photo)
    if len(shape) < 2 or (len(shape) > 4 and isinstance(photo, Tensor)):
        raise ValueError(
            f"Only a 2-D picture's blur can be estimated, not shape {shape}; give psf."
        )
    colour = channel_axis is None and len(shape) == 3 and shape[2] == 3 and shape[0] > 4
    return Layout.of(photo, -1 if colour else channel_axis, 2)


def without_bars(b: Tensor, seen: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """`seen` less any bars around the pictures, and the pixels between those if there are some."""
    inside = between_bars(b) if min(b.shape[2:]) >= estimation.SMALLEST else None
    if inside is None or inside.all():
        return seen, None
    return inside if seen is None else seen & inside, inside


def progressive(b: Tensor) -> Tensor:
    """`b` with one field of each interlaced frame."""
    if min(b.shape[2:]) < estimation.SMALLEST:
        return b
    woven = is_interlaced(b)
    rows = {row: _INTERLACED for row, found in enumerate(woven.tolist()) if found}
    warn_of_rows(EstimateWarning, rows, len(b))
    return one_field(b, woven) if rows else b


def estimated(
    b: Tensor, seen: Tensor | None, size: int | None, model: str, linear: bool | None, show: bool
) -> BlurFindings:
    require_choice(model, "model", MODELS)
    largest = min(LARGEST, min(b.shape[2:]) // 3)
    if size is not None:
        require_count(size, "size", least=3)
        if 2 * size > min(b.shape[2:]):
            raise ValueError(f"size={size} is over half the picture's side; use a smaller one.")
        largest = size - 1
    with _stages(estimation.STAGES, show) as report:
        return _warned(estimation.estimate(b, seen, model, largest | 1, linear, report))


def refined(
    b: Tensor, seen: Tensor | None, kernels: Tensor, linear: bool | None, show: bool
) -> BlurFindings:
    if b.ndim != 4 or kernels.shape[1] > 1:
        raise ValueError("refine_psf=True is for 2-D pictures, with one kernel for all channels.")
    with _stages(estimation.STAGES, show) as report:
        return _warned(estimation.refine(b, seen, kernels, linear, report))


def stacked(findings: list[Finding], like: Tensor, size: int | None = None) -> Tensor:
    """The kernels as `(N, 1, side, side)`."""
    half = (
        max(max(each.kernel.shape) for each in findings) // 2 if size is None else (size - 1) // 2
    )
    kernels = torch.stack([shapes.framed(each.kernel.to(like), half) for each in findings])
    even = size is not None and size % 2 == 0
    return F.pad(kernels, [int(even), 0] * 2)[:, None]


def faded(x: Tensor, b: Tensor, strength: Tensor) -> Tensor:
    """The restoration `x` where the coarse map `strength` is 1, and the input where it is 0."""
    return torch.lerp(b, x, F.interpolate(strength.to(x), x.shape[2:], mode="bilinear"))


@contextmanager
def _stages(count: int, show: bool) -> Iterator[Callable[[], object]]:
    if not show:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=count, desc="kernel", bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield bar.update
        bar.update(count - bar.n)


def _warned(findings: BlurFindings) -> BlurFindings:
    verdicts = enumerate(each.verdict for each in findings.each)
    doubts = {row: _DOUBTS[verdict] for row, verdict in verdicts if verdict in _DOUBTS}
    warn_of_rows(EstimateWarning, doubts, len(findings.each))
    return findings
