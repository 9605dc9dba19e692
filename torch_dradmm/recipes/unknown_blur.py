"""`estimate_psf`: the kernel of a photograph, without its restoration."""

from __future__ import annotations

from typing import Any, Literal, Unpack, overload

import numpy as np
from torch import Tensor

from .._checks import require_choice, require_count
from .._diagnostics import emit
from ..estimates.blur import estimation
from ..estimates.blur.finding import MODELS
from ..estimates.blur.photographs import PhotoBatch
from .arrays import Layout, colour_axis, same_kind
from .files import is_picture, opened
from .keywords import Array, EstimateKeywords, Given, PictureFile, Values
from .measurement import Recording
from .pipeline.blind import diagnostics_of, stacked, stages
from .pipeline.photographs import progressive, without_bars

Model = Literal["auto", "shake", "defocus", "motion", "gaussian"]


@overload
def estimate_psf(
    photo: Given, size: int | None = ..., model: Model = ..., **keywords: Unpack[EstimateKeywords]
) -> Given: ...
@overload
def estimate_psf(
    photo: PictureFile,
    size: int | None = ...,
    model: Model = ...,
    **keywords: Unpack[EstimateKeywords],
) -> Array: ...
def estimate_psf(
    photo: Values | PictureFile,
    size: int | None = None,
    model: Model = "auto",
    *,
    channel_axis: int | None = None,
    mask: Values | None = None,
    linear: bool | None = None,
    progress: bool = False,
) -> Any:
    """Estimate the kernel k of a blurred photograph, `photo ≈ k ∗ scene`.

    The result is an ordinary array, which `deblur` treats like any other kernel. To get the blind
    restoration together with its kernel, call `deblur(photo, return_solution=True)`. A
    `ModelWarning` says when the estimate cannot be trusted.

    Args:
        photo: A grey or colour picture as for `deblur`, or a tensor `(N, C, H, W)`.
        size: The side of the kernel in pixels. By default it is found.
        model: `"shake"` (any shape), `"defocus"`, `"motion"`, `"gaussian"`, or `"auto"`.
        channel_axis: The axis that holds the colours; by default the last of `(H, W, 3)`.
        mask: True at the pixels to use, shaped like the picture or `(H, W)`.
        linear: Whether the blur happened before a camera's tone curve. By default this is found.
        progress: Show a progress bar.

    Returns:
        A centred kernel that sums to 1: `(h, w)`, or `(N, 1, h, w)` for a batch. It has a single
            entry if the picture is sharp.

    >>> from scipy import ndimage
    >>> from skimage import data
    >>> photo = ndimage.convolve(data.camera()[50:250, 150:350], dr.kernels.disk(4))
    >>> dr.estimate_psf(photo, model="defocus").shape
    (9, 9)
    """
    layout = photograph_layout(opened(photo), channel_axis)
    photo = layout.original
    if layout.stack:
        raise ValueError(
            f"The photograph has shape {np.shape(photo)}; pass one picture, or a batch as a tensor "
            "(N, C, H, W)."
        )
    require_choice(model, "model", MODELS)
    b, known = layout.values(mask)
    if size is not None:
        require_count(size, "size", least=3)
        if 2 * size > min(b.shape[2:]):
            raise ValueError(f"size={size} is over half the picture's side; use a smaller one.")
    eight_bits = layout.source.has_eight_bits(b)
    photos = PhotoBatch(progressive(b), without_bars(b, known)[0], eight_bits, linear)
    largest = None if size is None else (size - 1) | 1
    with stages(progress, len(b)) as report:
        found = [estimation.estimate(x, model, largest, report).finding for x in photos.each()]
    # One kernel is asked for, so a part that it does not fit is no flaw.
    emit([x for x in diagnostics_of(found) if x.kind != "partial"], len(b))
    kernels = stacked(found, b, size)
    return same_kind(kernels if np.ndim(photo) == 4 else kernels[0, 0], photo)


def photograph_layout(photo: Any, channel_axis: int | None) -> Layout:
    """The layout of a photograph or a batch of them. Signals and stacks are refused."""
    shape = np.shape(photo.values if isinstance(photo, Recording) else photo)
    if is_picture(photo) and photo.is_volume:
        raise ValueError("Only a 2-D picture's blur can be estimated, not a stack's; give psf.")
    if len(shape) < 2 or (len(shape) > 4 and isinstance(photo, Tensor | Recording)):
        raise ValueError(
            f"Only a 2-D picture's blur can be estimated, not shape {shape}; give psf."
        )
    return Layout.of(photo, colour_axis(photo, channel_axis), 2)
