"""Circular convolution."""

from __future__ import annotations

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from .._checks import require, store
from .._tensors import magnitude_squared, sample_mean
from .base import Structured
from .gram import Gram
from .linear_map import Apply, LinearMap
from .space import Space
from .transforms import fourier, inverse_fourier, last_axes

_ROUNDING = 2  # times eps and the kernel's sum: the error of its FFT


class Blur(Structured):
    """Circular convolution, (Ax)[i] = Σⱼ kernel[j] · x[i − j + size // 2].

    It maps `(N, C, *spatial)` to the same shape, as `scipy.ndimage.convolve` does with
    `mode="wrap"`. For borders that do not wrap, compose it with `Crop`.

    Args:
        kernel: `(*size)`, or `(N or 1, C or 1, *size)` for one kernel per sample or channel. It is
            used as given, and is not normalised.

    >>> blur = dr.ops.Blur(torch.tensor([0.25, 0.5, 0.25]))
    >>> blur(torch.tensor([[[0.0, 4.0, 0.0, 0.0]]]))
    tensor([[[1., 2., 1., 0.]]])
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor | ArrayLike) -> None:
        super().__init__()
        kernel = store(self, "kernel", kernel)
        if kernel.ndim == 0:
            raise ValueError(
                "The kernel is a single number; pass an array, e.g. kernels.gaussian(2)."
            )
        require_nonzero_sum(kernel, kernel.ndim)

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}"

    def _bind(self, space: Space) -> LinearMap:
        kernel = space.fetch(self, "kernel")
        ndim = max(space.ndim - 2, 1) if kernel.ndim == space.ndim else kernel.ndim
        if ndim > max(space.ndim - 2, 1):
            raise ValueError(
                f"The kernel has shape {tuple(kernel.shape)} but the input has {space.shape}. Pass "
                "images as (N, C, *spatial), and a kernel as (*size) or (N or 1, C or 1, *size)."
            )
        require_nonzero_sum(kernel, ndim, space.context.wait)
        leading = space.like((*space.shape[:-ndim], *kernel.shape[-ndim:]))
        return convolution(leading.align(kernel, "The kernel"), ndim, space)


def convolution(kernel: Tensor, ndim: int, space: Space) -> LinearMap:
    """Circular convolution with a centred kernel on the last `ndim` axes; the others broadcast."""
    transfer = transfer_function(kernel, ndim, space)

    def multiply(factor: Tensor) -> Apply:
        return lambda x: inverse_fourier(fourier(x, ndim) * factor, ndim, space)

    def pullback(gram: Gram) -> Gram:
        seen = transfer * significant(transfer, kernel, ndim)
        if gram.kind == "channels":
            return gram.with_values(gram.values * seen.unsqueeze(1))
        return gram.diagonal("fourier", space, ndim).weighted(magnitude_squared(seen))

    forward, adjoint = multiply(transfer), multiply(transfer.conj())
    return LinearMap(space, space, forward, adjoint, pullback, transfer=transfer)


def significant(transfer: Tensor, kernel: Tensor, ndim: int) -> Tensor:
    """False at the zeros of `transfer`, which are rounding errors and must not be inverted."""
    size = kernel.detach().abs().sum(last_axes(ndim), True)
    return magnitude_squared(transfer) > (_ROUNDING * torch.finfo(size.dtype).eps * size) ** 2


def require_nonzero_sum(kernel: Tensor, ndim: int, wait: bool = True) -> None:
    """Refuse a kernel that loses the image's mean."""
    kernel, axes = kernel.detach() * 1.0, last_axes(ndim)
    require(
        kernel.sum(axes).abs() > 1e-6 * kernel.abs().sum(axes),
        "The kernel sums to zero, so it is not a blur and the image's mean is lost. Pass a "
        "point-spread function, or use ops.Conv for a filter of zero mean.",
        wait,
    )


def require_fit(size: tuple[int, ...], spatial: tuple[int, ...]) -> None:
    """Refuse a kernel that is larger than the image."""
    if any(own > available for own, available in zip(size, spatial, strict=True)):
        raise ValueError(
            f"The kernel {size} is larger than the image {spatial}; crop the kernel, "
            "or check that the two are not swapped."
        )


def kernel_energy(kernel: Tensor) -> Tensor:
    """‖kernel‖² of `(N, C, *size)`, averaged over the channels: `(N,)`, and 1 without blur."""
    return sample_mean(kernel.square().flatten(2).sum(2))


def transfer_function(kernel: Tensor, ndim: int, space: Space) -> Tensor:
    """The spectrum of a centred kernel on the last `ndim` axes of `space`."""
    size, spatial = tuple(kernel.shape[-ndim:]), space.shape[-ndim:]
    require_fit(size, spatial)
    padding = [n for axis in range(1, ndim + 1) for n in (0, spatial[-axis] - size[-axis])]
    padded = F.pad(kernel.to(space.dtype), padding)
    return fourier(torch.roll(padded, [-(n // 2) for n in size], last_axes(ndim)), ndim)
