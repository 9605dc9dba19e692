"""Starting values for unmeasured pixels: the scene beyond the frame, and wide holes.

A linear ramp between opposite edges has frequencies that the blur cannot have passed. They ring
through the picture, and the cleaner the data, the more steps it takes to remove them. Holes need a
good start because most priors spread information only slowly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import magnitude_squared, per_sample, ratio, resized, total, widened
from ...ops import Crop, Mask
from ...ops.blur import transfer_function
from ...ops.linear_map import LinearMap
from ...ops.space import Space
from ...ops.transforms import fourier, frequencies

_RIDGE = 2e-5  # keeps the ramp's lowest frequencies, which single precision cannot resolve
_AFFORDABLE = 4000  # the limit on width³ / length of a margin, which costs about 20 steps
_ENTRIES = 2**22  # matrix entries that are solved at once
_REACH = 2  # a hole is wide if some of it is further than this from every known pixel


class PredictedFrame(Crop):
    """A crop whose margin starts as the most likely continuation of a Gaussian scene.

    The margin is at the end of each axis. `smoothing`, `(N,)`, is the power of the noise divided by
    that of the scene's gradient.
    """

    kernel: Tensor
    smoothing: Tensor

    def __init__(
        self, margin: Sequence[tuple[int, int]], kernel: Tensor, smoothing: Tensor
    ) -> None:
        super().__init__(margin)
        self.register_buffer("kernel", kernel)
        self.register_buffer("smoothing", smoothing)

    def _bind(self, space: Space) -> LinearMap:
        linear = super()._bind(space)
        kernel, smoothing = (space.rows(x, "The kernel") for x in (self.kernel, self.smoothing))

        def extend(b: Tensor) -> Tensor:
            assert linear.extend is not None
            y = linear.extend(b)
            for axis, (_, width) in enumerate(self._margins(space), 2):
                if 0 < width**3 <= _AFFORDABLE * y.shape[axis]:
                    turned = y.transpose(2, axis), kernel.transpose(2, axis)
                    y = _predicted(*turned, smoothing, width).transpose(2, axis)
            return y.contiguous()

        return replace(linear, extend=extend)


def _predicted(y: Tensor, kernel: Tensor, smoothing: Tensor, width: int) -> Tensor:
    """Replace the last `width` lines of `y` along axis 2 by those that minimise Σ surprise·|ŷ|².

    The problem separates over the frequencies of the other axes, into small Toeplitz systems.
    """
    space, ndim, others = Space.of(y), y.ndim - 2, tuple(range(3, y.ndim))
    slope = total(2 - 2 * frequencies(space, axis).cos() for axis in range(-ndim, 0))
    rough = per_sample(smoothing, y.ndim) * slope
    surprise = rough / (rough + magnitude_squared(transfer_function(kernel, ndim, space)))
    pull = torch.fft.ifft(fourier(y, ndim) * surprise, dim=2)[:, :, -width:].movedim(2, -1)
    lags = torch.fft.ifft(surprise, dim=2).movedim(2, -1)
    place = torch.arange(width, device=y.device)
    apart = (place[:, None] - place) % y.shape[2]
    ridge = _RIDGE * torch.eye(width, dtype=y.dtype, device=y.device)
    size = math.ceil(_ENTRIES / (width * pull[:, :, 0].numel()))
    changes = [
        torch.linalg.solve_ex(own[..., apart] + ridge, right[..., None]).result[..., 0]
        for own, right in zip(lags.split(size, 2), pull.split(size, 2), strict=True)
    ]
    change = torch.fft.irfftn(torch.cat(changes, 2).movedim(-1, 2), y.shape[3:], others)
    return torch.cat([y[:, :, :-width], y[:, :, -width:] - change], 2)


def wide_holes(mask: Tensor) -> Tensor:
    return widened(~widened(mask, _REACH), _REACH)


class Holes(Mask):
    """A mask whose wide holes start from their surroundings, and not from the picture's mean."""

    def _bind(self, space: Space) -> LinearMap:
        linear, mask = super()._bind(space), space.take(self, "mask").expand(space.shape)
        wide = wide_holes(mask > 0)

        def extend(y: Tensor) -> Tensor:
            assert linear.extend is not None
            return torch.where(wide, filled(y * mask, mask), linear.extend(y))

        return replace(linear, extend=extend)


class WideFrame(Crop):
    """A crop whose margin starts by repeating each edge, with a ramp in its middle third."""

    def _rise(self, place: Tensor) -> Tensor:
        return (3 * place - 1).clamp(0, 1)


def filled(sums: Tensor, share: Tensor) -> Tensor:
    """`sums / share`, with gaps filled from ever coarser averages where `share` is below 1."""
    if max(sums.shape[2:]) == 1:
        return ratio(sums, share)
    around = resized(filled(_halved(sums), _halved(share)), sums.shape[2:])
    return torch.lerp(around, ratio(sums, share), (4 * share).clamp(max=1))


def _halved(x: Tensor) -> Tensor:
    """Average-pool by 2, one axis at a time, which has a deterministic gradient on CUDA."""
    for axis in range(2, x.ndim):
        odd, lines = x.shape[axis] % 2, x.movedim(axis, -1)
        means = F.avg_pool1d(lines.flatten(0, -2), 2 + odd, 2, odd, count_include_pad=False)
        x = means.unflatten(0, lines.shape[:-1]).movedim(-1, axis)
    return x
