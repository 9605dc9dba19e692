"""`estimate_psf`."""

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
from .pipeline.photographs import diagnostics_of, progressive, stacked, stages, without_bars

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
    """The kernel that blurred a photograph: `(h, w)`, or `(N, 1, h, w)` for a batch `(N, C, H, W)`.

    It is centred, sums to 1, and has a single entry if the picture is sharp. A `ModelWarning` says
    when it cannot be trusted. `deblur` knows the result for an estimate, and restores with it as
    it would with no kernel given; a copy of it is a kernel like any other.

    Args:
        photo: A grey or colour picture as for `deblur`, or a tensor with a batch of them.
        size: The kernel's side. By default it is found, up to 137 or a third of the picture.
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
    with stages(progress) as report:
        found = estimation.estimate(photos, model, None if size is None else (size - 1) | 1, report)
    emit(diagnostics_of(found.each), len(b))
    kernels = stacked(found.each, b, size)
    return same_kind(kernels if np.ndim(photo) == 4 else kernels[0, 0], photo)


def photograph_layout(photo: Any, channel_axis: int | None) -> Layout:
    """With no kernel to tell the axes apart, three values at each pixel are taken as colour."""
    shape = np.shape(photo.values if isinstance(photo, Recording) else photo)
    if is_picture(photo) and photo.is_volume:
        raise ValueError("Only a 2-D picture's blur can be estimated, not a stack's; give psf.")
    if len(shape) < 2 or (len(shape) > 4 and isinstance(photo, Tensor | Recording)):
        raise ValueError(
            f"Only a 2-D picture's blur can be estimated, not shape {shape}; give psf."
        )
    return Layout.of(photo, colour_axis(photo, channel_axis), 2)
