"""The kernels that have a formula."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import require_positive

_SUBSAMPLES = 16


def gaussian(
    sigma: float | Sequence[float], *, ndim: int = 2, dtype: torch.dtype | None = None
) -> Tensor:
    """A Gaussian kernel, proportional to exp(−r² / 2σ²) out to four standard deviations.

    Args:
        sigma: The standard deviation in pixels: one number, or one for each axis.
        ndim: The number of axes, if `sigma` is one number.
        dtype: The type of the result; by default torch's.

    Returns:
        A centred tensor with odd sizes that sums to 1.

    >>> dr.kernels.gaussian([2.0, 1.0, 1.0]).shape
    torch.Size([17, 9, 9])
    """
    kernel = np.ones(())
    for width in np.repeat(sigma, ndim) if np.ndim(sigma) == 0 else np.asarray(sigma):
        require_positive(width, "sigma")
        radius = int(4 * width + 0.5)
        kernel = kernel[..., None] * np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    return _normalised(kernel, dtype)


def disk(radius: float, *, dtype: torch.dtype | None = None) -> Tensor:
    """The kernel of defocus: constant for r ≤ radius. An edge pixel gets the share that is covered.

    Args:
        radius: The radius in pixels.
        dtype: The type of the result; by default torch's.

    Returns:
        A centred tensor `(side, side)` with an odd side that sums to 1.

    >>> dr.kernels.disk(3).shape
    torch.Size([7, 7])
    """
    require_positive(radius, "radius")
    size = 2 * math.ceil(radius - 0.5) + 1
    fine = (np.arange(size * _SUBSAMPLES) + 0.5) / _SUBSAMPLES - size / 2
    inside = np.hypot(fine[:, None], fine) <= max(radius, 1 / _SUBSAMPLES)
    return _normalised(inside.reshape(size, _SUBSAMPLES, size, _SUBSAMPLES).mean((1, 3)), dtype)


def motion(length: float, angle: float = 0.0, *, dtype: torch.dtype | None = None) -> Tensor:
    """The kernel of a straight motion at constant speed: a line through the centre.

    Args:
        length: The length of the line in pixels.
        angle: Its direction in degrees, anticlockwise from the horizontal.
        dtype: The type of the result; by default torch's.

    Returns:
        A centred tensor `(h, w)` with odd sizes that sums to 1.

    >>> dr.kernels.motion(5)
    tensor([[0.2000, 0.2000, 0.2000, 0.2000, 0.2000]])
    """
    require_positive(length, "length")
    if not math.isfinite(angle):
        raise ValueError(f"angle must be a finite number of degrees, not {angle}.")
    count = 64 * math.ceil(length)
    times = ((np.arange(count) + 0.5) / count - 0.5) * length
    direction = [-math.sin(math.radians(angle)), math.cos(math.radians(angle))]
    pixels = np.rint(np.outer(direction, times)).astype(int)
    reach = abs(pixels).max(1)
    kernel = np.zeros(2 * reach + 1)
    np.add.at(kernel, tuple(pixels + reach[:, None]), 1)
    return _normalised(kernel, dtype)


def _normalised(kernel: np.ndarray, dtype: torch.dtype | None) -> Tensor:
    return torch.as_tensor(kernel / kernel.sum(), dtype=dtype or torch.get_default_dtype())
