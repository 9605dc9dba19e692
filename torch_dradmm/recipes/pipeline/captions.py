"""Keeping a caption out of a solve. It was never blurred, so a fit erases it or rings around it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tone import ToneCurve
from ...estimates.blur.overlay import overlays
from ...estimates.blur.photographs import PhotoBatch
from ...estimates.outliers import without_specks
from ...kernels import batches
from ..measurement import Measurement
from ..noise.gaussian import Impulses
from ..physics.camera import Camera, camera_of
from ..priors.base import Prior
from .findings import Restoration
from .restore import restore


def photographs_in(data: Measurement, linear: bool | None) -> PhotoBatch:
    """The pictures for estimating a blur, without impulses, which look like sharp detail."""
    b = data.b
    if isinstance(data.noise, Impulses) and b.ndim == 4:
        b = without_specks(b)
    return PhotoBatch(b, data.mask, data.source.has_eight_bits(data.b), linear)


def captions_in(data: Measurement, photos: PhotoBatch, tone: ToneCurve | None) -> Tensor | None:
    """The pixels `(N, 1, H, W)` of captions, by the known kernel; None if no picture has any."""
    camera, kernels = camera_of(data, "A caption"), data.kernel.mean(1, keepdim=True)
    if camera.factor > 1:
        kernels = batches.framed(kernels, half := max(kernels.shape[2:]) // 2)
        kernels = batches.resampled(kernels, 1 / camera.factor, 2 * (half // camera.factor) + 3)
    grids = kernels[:, None] if camera.field is None else camera.field.grid
    return overlays(photos, grids, tone or ToneCurve.of(data.b[:, 0, 0, 0].float()))


def restore_around_captions(data: Measurement, prior: Prior) -> Restoration:
    """`restore`, for a measurement with a known blur that may be of photographs."""
    letters = None
    if isinstance(data.physics, Camera) and data.physics.blurs and data.b.ndim == 4:
        letters = captions_in(data, photographs_in(data, False), None)
    return keeping(letters, data, lambda rest: restore(rest, prior))


def keeping(
    letters: Tensor | None, data: Measurement, solve: Callable[[Measurement], Restoration]
) -> Restoration:
    """Solve without the pixels of a caption, and put those back."""
    if letters is None:
        return solve(data)
    b, mask = data.b, ~letters if data.mask is None else data.mask & ~letters
    result, factor = solve(data.with_values(b, mask)), camera_of(data, "A caption").factor
    if factor > 1:
        b, letters = _enlarged(b, factor), _enlarged(letters.to(b), factor) > 0.2
    return replace(result, picture=torch.where(letters, b, result.picture))


def _enlarged(x: Tensor, factor: int) -> Tensor:
    """Interpolate `x`, so that it is every `factor`th pixel of the result."""
    size = [factor * (n - 1) + 1 for n in x.shape[2:]]
    x = F.interpolate(x, size, mode="bicubic", align_corners=True)
    return F.pad(x, (0, factor - 1) * 2, "replicate")
