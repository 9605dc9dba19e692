"""Between the arrays that users have and the batches `(N, C, *spatial)` of the solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import as_tensor, require, require_finite
from .._tensors import plain
from ..ops.blur import require_fit, require_nonzero_sum
from ..ops.transforms import last_axes

_NARROW_INTEGERS = (torch.uint8, torch.int8, torch.uint16, torch.int16)


def as_floats(array: Any) -> Tensor:
    """8 and 16-bit integers are scaled to [0, 1] or [-1, 1]; wider ones are counts, unscaled."""
    x = plain(as_tensor(array))
    if x.dtype in _NARROW_INTEGERS:
        return x.float() / torch.iinfo(x.dtype).max
    if x.dtype in (torch.float16, torch.bfloat16, torch.bool):
        return x.float()
    return x if x.is_floating_point() or x.is_complex() else x.double()


def companion(array: Any, like: Tensor, name: str) -> Tensor:
    """A kernel, mask or matrix in the precision and on the device of the measurement `like`."""
    x = plain(as_tensor(array))
    if isinstance(array, Tensor) and x.device != like.device and x.device.type != "cpu":
        raise ValueError(
            f"{name} is on {x.device} but the image on {like.device}; move one with .to()."
        )
    require_finite(x, name)
    if x.is_complex() and not like.is_complex():
        raise ValueError(f"{name} is complex but the measurement is real; make both the same.")
    return x.to(like.device, like.dtype if x.is_complex() else like.real.dtype)


def same_kind(result: Tensor, original: Any) -> Any:
    """`result` as the kind of array that the user gave."""
    if not isinstance(original, Tensor):
        return result.numpy(force=True)
    return result if plain(original) is original else result.as_subclass(type(original))


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the batch, channel and spatial axes of a user's image are."""

    original: Any
    ndim: int  # spatial axes
    channel_axis: int | None

    @staticmethod
    def of(image: Any, channel_axis: int | None, ndim: int | None = None) -> Layout:
        """NumPy arrays follow scikit-image. Tensors are `([N,] [C,] *spatial)`, by default 2-D."""
        shape = tuple(np.shape(image))
        if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"channel_axis={channel_axis} is not an axis of shape {shape}.")
        batched = isinstance(image, Tensor) and channel_axis is None
        own = len(shape) - (channel_axis is not None)
        if ndim is None:
            ndim = max(min(own, 2), own - 2) if batched else own
        if not (1 <= ndim <= 3 and 0 <= own - ndim <= 2 * batched):
            raise ValueError(
                f"The image has shape {shape}, which does not fit {ndim} spatial axes (1 to 3 are "
                "possible). For colour pass channel_axis=-1; for a batch, a tensor (N, C, "
                "*spatial)."
            )
        if channel_axis is None and len(shape) == 3 and shape[-1] in (3, 4) and shape[0] > 4:
            raise ValueError(
                f"The image has shape {shape}, which looks like colour; pass channel_axis=-1. "
                "If it is a stack, put its short axis first."
            )
        return Layout(image, ndim, channel_axis)

    def batch(self, x: Tensor) -> Tensor:
        """An array with the image's axes, or its spatial ones alone, as `(N, C, *spatial)`."""
        if self.channel_axis is not None and x.ndim == self.ndim + 1:
            x = x.movedim(self.channel_axis, 0)
        return x[(None,) * (self.ndim + 2 - x.ndim)].contiguous()

    def restore(self, x: Tensor) -> Any:
        x = x[(0,) * (x.ndim - len(np.shape(self.original)))]
        x = x if self.channel_axis is None else x.movedim(0, self.channel_axis)
        return same_kind(x.contiguous(), self.original)

    def measurement(self, mask: Any = None) -> tuple[Tensor, Tensor | None]:
        """The image and its mask as batches. What the mask hides may be NaN, and becomes zero."""
        b = self.batch(as_floats(self.original))
        if b.is_complex():
            raise ValueError(
                "The image is complex; pass its parts as channels, or use Reconstruction."
            )
        seen = None
        if mask is not None:
            seen = self.batch(companion(mask, b, "The mask")) != 0
            if seen.shape[2:] != b.shape[2:] or not _broadcasts(seen, b):
                raise ValueError(
                    f"The mask has shape {tuple(np.shape(mask))} but the image has "
                    f"{tuple(np.shape(self.original))}; give it that shape, or its spatial part."
                )
            message = "The mask is empty; it must be True at the pixels that are known."
            require(seen.flatten(2).any(2), message)
            b = torch.where(seen, b, 0)
        require_finite(b, "The image")
        return b, seen

    def kernel(self, psf: Any, b: Tensor, factor: int = 1) -> Tensor:
        """`psf` as `(N or 1, C or 1, *size)`, summing to 1 and without a rim of zeros."""
        kernel = self.batch(companion(psf, b, "The kernel"))
        if kernel.ndim != b.ndim or not _broadcasts(kernel, b):
            raise ValueError(
                f"The kernel has shape {tuple(np.shape(psf))} but the image has "
                f"{tuple(np.shape(self.original))}; give one kernel, or one for each channel or "
                "sample."
            )
        require_nonzero_sum(kernel, self.ndim)
        for axis in range(2, kernel.ndim) if not kernel.requires_grad else ():
            centre = kernel.shape[axis] // 2
            reach = int((kernel.nonzero()[:, axis] - centre).abs().max())
            if 2 * reach + 1 < kernel.shape[axis]:
                kernel = kernel.narrow(axis, centre - reach, 2 * reach + 1)
        require_fit(tuple(kernel.shape[2:]), tuple(factor * size for size in b.shape[2:]))
        return kernel / kernel.sum(last_axes(self.ndim), keepdim=True)


def _broadcasts(x: Tensor, b: Tensor) -> bool:
    return all(own in (1, size) for own, size in zip(x.shape[:2], b.shape, strict=False))


def kernel_axes(image: Any, psf: Any, channel_axis: int | None) -> int:
    """How many axes of `psf` are spatial."""
    shape, size = tuple(np.shape(image)), tuple(np.shape(psf))
    if channel_axis is not None:
        return len(size) - (len(size) == len(shape))
    if not isinstance(image, Tensor):
        return len(size)
    if len(size) == 3 <= len(shape) <= 4 and size[0] == shape[-3] <= 4:
        return 2  # (C, h, w); no stack is as thin as its kernel
    return len(size) - 2 if len(size) > 3 else len(size)


def per_sample_value(value: Any, b: Tensor, name: str) -> Tensor:
    """A non-negative number, or one for each sample, as `(N,)`."""
    x = companion(value, b, name).flatten()
    if len(x) not in (1, len(b)):
        raise ValueError(
            f"{name} has {len(x)} values; give one, or one for each of {len(b)} samples."
        )
    require(x >= 0, f"{name} must not be negative.")
    return x.expand(len(b))
