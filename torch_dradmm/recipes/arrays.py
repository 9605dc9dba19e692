"""Conversions between users' arrays and the solver's batches `(N, C, *spatial)`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._checks import as_tensor, checked_together, read, require, require_finite
from .._diagnostics import emit
from .._floats import as_floats, as_fraction, bits_of
from .._tensors import per_sample, plain
from ..kernels.measured import flaws, without_background
from ..ops.blur import require_fit, require_nonzero_sum
from ..ops.transforms import fourier, last_axes
from . import files
from .measurement import Recording, Source

_LEAST_MEAN = 0.03  # the least gain at zero frequency, as a share of the kernel's largest gain


def unmasked(array: Any, scaled: bool = True) -> tuple[Tensor, Tensor | None]:
    """The measurement as floats, and the mask of its known values if it is a masked array."""
    if not isinstance(array, np.ma.MaskedArray):
        return as_floats(array, scaled), None
    known = as_tensor(~np.ma.getmaskarray(array)) if np.ma.is_masked(array) else None
    return as_floats(array.data, scaled), known


def as_mask(mask: Any, like: Tensor) -> Tensor:
    """A recipe's `mask=` as booleans. Masked entries of a masked array count as False."""
    filled = mask.filled(0) if isinstance(mask, np.ma.MaskedArray) else mask
    return companion(filled, like, "The mask") != 0


def require_numbers(b: Tensor, name: str) -> None:
    remedy = "mark those values as missing with mask=, such as mask=np.isfinite(data)"
    require_finite(b, name, remedy=remedy)


def companion(array: Any, like: Tensor, name: str) -> Tensor:
    """Convert a kernel, mask or matrix to the precision and device of the measurement `like`."""
    x = plain(as_tensor(array))
    if isinstance(array, Tensor) and x.device != like.device and x.device.type != "cpu":
        raise ValueError(
            f"{name} is on {x.device} but the image on {like.device}; move one with .to()."
        )
    require_finite(x, name)
    if x.is_complex() and not like.is_complex():
        raise ValueError(f"{name} is complex but the measurement is real; make both the same.")
    return x.to(like.dtype if x.is_complex() else like.real.dtype).to(like.device)


def same_kind(result: Tensor, original: Any) -> Any:
    """Convert `result` to the type of the user's `original`: a NumPy array or a tensor class."""
    if not isinstance(original, Tensor):
        return result.numpy(force=True)
    return result if plain(original) is original else result.as_subclass(type(original))


@dataclass(frozen=True, eq=False)
class Layout:
    """The positions of the batch, channel and spatial axes in a user's image."""

    original: Any
    ndim: int  # spatial axes
    channel_axis: int | None
    stack: tuple[int, ...] = ()  # the sizes of the leading axes, if they hold independent slices
    source: Source = field(default_factory=Source)
    valid: np.ndarray | None = None  # where a file has values
    spacing: tuple[float, ...] | None = None  # the distances between samples, if a file states them
    # The alpha channel of a PIL image, which is put back into the result.
    alpha: np.ndarray | None = None

    @staticmethod
    def of(
        image: Any, channel_axis: int | None, ndim: int | None = None, planar: bool = False
    ) -> Layout:
        """Find the layout of `image`.

        NumPy arrays follow scikit-image. Tensors are `([N,] [C,] *spatial)`, with two spatial axes
        by default. A file states its own layout. With `planar`, the slices of a file's stack are
        separate pictures.
        """
        image = files.opened(image)
        if isinstance(image, Recording):
            return replace(Layout.of(image.values, channel_axis, ndim), source=image.source)
        if files.is_picture(image):
            return Layout._of_picture(image, ndim or files.spatial_axes(image, planar))
        shape = tuple(np.shape(image))
        if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"channel_axis={channel_axis} is not an axis of shape {shape}.")
        batched = isinstance(image, Tensor) and channel_axis is None
        own = shape if channel_axis is None else tuple(np.delete(shape, channel_axis).tolist())
        if ndim is None:
            ndim = max(min(len(own), 2), len(own) - 2) if batched else len(own)
        stack = own[:-2] if ndim == 2 and not batched else ()
        if not (1 <= ndim <= 3 and 0 <= len(own) - len(stack) - ndim <= 2 * batched):
            raise ValueError(
                f"The image has shape {shape}, which does not fit {ndim} spatial axes (1 to 3 are "
                "possible). For colour pass channel_axis=-1; for a batch, a tensor (N, C, "
                "*spatial)."
            )
        thin = len(shape) > 2 and shape[-1] in (3, 4) and shape[-3] > 4
        if channel_axis is None and thin and (len(shape) == 3 or stack):
            raise ValueError(
                f"The image has shape {shape}, which looks like colour; pass channel_axis=-1. "
                "If it is a stack, put its short axis first."
            )
        return Layout(image, ndim, channel_axis, stack, Source(bits_of(image)))

    @staticmethod
    def _of_picture(picture: Any, ndim: int) -> Layout:
        own = picture.shape[: picture.channel_axis]
        if not 1 <= ndim <= min(len(own), 3):
            raise ValueError(f"The picture has shape {picture.shape}, and not {ndim} spatial axes.")
        spacing, source = picture.spacing if ndim == 3 else None, files.source_of(picture)
        layout = Layout(picture.values, ndim, picture.channel_axis, own[:-ndim], source)
        alpha = picture.alpha if picture.extras.get("in memory") else None
        return replace(layout, valid=picture.mask, spacing=spacing, alpha=alpha)

    def spacing_or(self, given: Sequence[float] | None) -> Sequence[float] | None:
        return self.spacing if given is None else given

    def batch(self, x: Tensor) -> Tensor:
        """Rearrange an array that has the image's axes, or only its spatial ones, into a batch."""
        channels = -1 - self.ndim
        if x.ndim == len(np.shape(self.original)):
            if self.channel_axis is not None:
                x = x.movedim(self.channel_axis, channels)
            elif self.stack:
                x = x.unsqueeze(channels)
            if self.stack and x.shape[: len(self.stack)].numel() in (1, math.prod(self.stack)):
                x = x.flatten(0, len(self.stack) - 1)
        return x[(None,) * (self.ndim + 2 - x.ndim)].contiguous()

    def restore(self, x: Tensor) -> Any:
        """Rearrange a batch into the layout and the array type of the user's image."""
        if self.stack:
            x = x.unflatten(0, self.stack)
            x = x.squeeze(-1 - self.ndim) if self.channel_axis is None else x
        x = x[(0,) * (x.ndim - len(np.shape(self.original)))]
        x = x if self.channel_axis is None else x.movedim(-1 - self.ndim, self.channel_axis)
        if self.alpha is not None:
            alpha = F.interpolate(as_floats(self.alpha[0]).to(x), x.shape[:2], mode="bicubic")
            x = torch.dstack([x, alpha[0, 0].clamp(0, 1)])
        return same_kind(x.contiguous(), self.original)

    def values(self, mask: Any = None) -> tuple[Tensor, Tensor | None]:
        """The image and its mask as batches. What the mask hides may be NaN, and becomes zero."""
        b, known = unmasked(self.original)
        known = known if self.valid is None else as_tensor(self.valid)
        b, known = self.batch(b), None if known is None else self.batch(known)
        if b.is_complex():
            raise ValueError(
                "The image is complex; pass its parts as channels, or use Reconstruction."
            )
        if mask is not None:
            marks = self.batch(as_mask(mask, b))
            if marks.shape[2:] != b.shape[2:] or not _broadcasts(marks, b):
                raise ValueError(
                    f"The mask has shape {tuple(np.shape(mask))} but the image has "
                    f"{tuple(np.shape(self.original))}; give it that shape, or its spatial part."
                )
            known = marks if known is None else known & marks
        if known is not None:
            message = "The mask is empty; it must be True at the pixels that are known."
            require(known.flatten(2).any(2), message)
            b = torch.where(known, b, 0)
        require_numbers(b, "The image")
        return b, known

    def level(self, value: Any, b: Tensor, name: str) -> Tensor:
        """Convert a noise or background level to the units of `b`, ready to broadcast.

        It may be a number, one number for each sample, or a map.
        """
        x = as_fraction(companion(value, b, name), self.source.full_scale)
        if x.numel() == 1 or (x.numel() == len(b) == max(x.shape)) or (x.ndim == 1 < self.ndim):
            return per_sample(per_sample_value(x, b, name), b.ndim)
        x = self.batch(x)
        if x.shape[2:] != b.shape[2:] or not _broadcasts(x, b):
            raise ValueError(
                f"{name} has shape {tuple(np.shape(value))} but the image has "
                f"{tuple(np.shape(self.original))}; give a number, or a map of that shape or of "
                "its spatial part."
            )
        require(x >= 0, f"{name} must not be negative.")
        return x

    def counts(self, value: Any, b: Tensor, name: str) -> Tensor:
        """Convert a value given in detector counts to the units of `b`, as `(N,)`."""
        return per_sample_value(value, b, name) / self.source.full_scale

    def kernel(
        self, psf: Any, b: Tensor, factor: int = 1, background: Any = None, framed: bool = False
    ) -> Tensor:
        """Convert `psf` to `(N or 1, C or 1, *size)`, trim its rim of zeros and scale it to sum to
        1.

        `framed` says that the scene goes on beyond the frame. A stack's kernel may then be larger
        than the stack.
        """
        kernel = companion(psf, b, "The kernel")
        if self.source.is_file and self.channel_axis is not None and kernel.ndim == self.ndim + 1:
            kernel = kernel[(None,) * len(self.stack)]
        kernel = self.batch(kernel)
        if kernel.ndim != b.ndim or not _broadcasts(kernel, b):
            raise ValueError(
                f"The kernel has shape {tuple(np.shape(psf))} but the image has "
                f"{tuple(np.shape(self.original))}; give one kernel, or one for each channel or "
                "sample."
            )
        if background is not None:
            cleaned = without_background(kernel.flatten(0, 1).numpy(force=True), background)
            kernel = torch.from_numpy(cleaned).to(kernel).view(kernel.shape)
        with checked_together():
            require_nonzero_sum(kernel, self.ndim)
            _require_low_pass(kernel.detach())
            on_host = read(kernel)
        places = np.nonzero(on_host)
        for axis in range(2, kernel.ndim) if not kernel.requires_grad else ():
            centre = kernel.shape[axis] // 2
            reach = int(abs(places[axis] - centre).max())
            if 2 * reach + 1 < kernel.shape[axis]:
                kernel = kernel.narrow(axis, centre - reach, 2 * reach + 1)
        size, frame = tuple(kernel.shape[2:]), tuple(factor * n for n in b.shape[2:])
        if not (framed and self.ndim == 3):
            require_fit(size, frame)
        found = [
            replace(flaw, sample=row) for row, own in enumerate(on_host) for flaw in flaws(own)
        ]
        emit(found, len(on_host))
        return kernel / kernel.sum(last_axes(self.ndim), keepdim=True)


def _require_low_pass(kernel: Tensor) -> None:
    """Refuse a kernel whose sum is near zero, since normalising it would amplify it hugely."""
    passed = fourier(kernel, kernel.ndim - 2).abs().flatten(2)
    require(
        passed[..., 0] > _LEAST_MEAN * passed.amax(2),
        "The kernel sums to nearly zero, like a wavelet, so it is not a blur and the image's mean "
        "is lost. Pass a point-spread function, or use the kernel as it is in a Reconstruction.",
    )


def _broadcasts(x: Tensor, b: Tensor) -> bool:
    return all(own in (1, size) for own, size in zip(x.shape[:2], b.shape, strict=False))


def colour_axis(image: Any, channel_axis: int | None) -> int | None:
    """`channel_axis`, or by default the last axis of an RGB array `(H, W, 3)`."""
    shape = np.shape(image) if isinstance(image, np.ndarray | Tensor | list) else ()
    is_rgb = len(shape) == 3 and shape[2] == 3 and shape[0] > 4
    return -1 if channel_axis is None and is_rgb else channel_axis


def kernel_axes(image: Any, psf: Any, channel_axis: int | None) -> int:
    """The number of spatial axes of `psf`."""
    image = image.values if isinstance(image, Recording) else image
    shape, size = tuple(np.shape(image)), tuple(np.shape(psf))
    if len(size) > len(shape) and isinstance(psf, Tensor) and len(size) > 2 and size[1] == 1:
        return len(size) - 2  # (N, 1, *size), as in `solution.psf`
    if files.is_picture(image):
        return files.kernel_axes(image, psf)
    if channel_axis is not None:
        return len(size) - (len(size) == len(shape))
    if not isinstance(image, Tensor):
        return len(size)
    if len(size) == 3 <= len(shape) <= 4 and size[0] == shape[-3] <= 4:
        return 2  # (C, h, w); no stack is as thin as its kernel
    return len(size) - 2 if len(size) > 3 else len(size)


def per_sample_value(value: Any, b: Tensor, name: str) -> Tensor:
    """Check a non-negative number, or one for each sample, and return it as `(N,)`."""
    x = companion(value, b, name).flatten()
    if len(x) not in (1, len(b)):
        raise ValueError(
            f"{name} has {len(x)} values; give one, or one for each of {len(b)} samples."
        )
    require(x >= 0, f"{name} must not be negative.")
    return x.expand(len(b))
