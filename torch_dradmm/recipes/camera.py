"""The measurement model that the picture recipes share: blur, a frame, decimation and a mask."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import require_choice
from .._tensors import region
from ..ops import Blur, Crop, Downsample, Identity, LinearOperator, Mask
from ..ops.transforms import along, fast_size
from .borders import PredictedFrame
from .holes import Holes, WideFrame


@dataclass(frozen=True, eq=False)
class Margin:
    """What a prior needs of the pixels that no measurement sees."""

    gap: int = 6  # the least number of them between opposite edges
    multiple: int = 2  # of which each side of the grid is one
    filled: bool = False  # wide unseen areas start from their surroundings
    smoothing: Tensor | None = None  # with this, they start as a `PredictedFrame`


@dataclass(frozen=True, eq=False)
class Camera:
    """`b = (kernel ∗ x)[offset::factor]`, where the scene goes on beyond the frame or wraps.

    The scene lies on a periodic grid with the frame in its corner. Without a `Margin`, the grid
    is the frame.
    """

    kernel: Tensor | None = None  # (N or 1, C or 1, *size)
    boundary: str = "unknown"
    factor: int = 1
    offset: int = 0
    padded_for: tuple[int, ...] | None = None  # the kernel's width, where that is not its size

    def __post_init__(self) -> None:
        require_choice(self.boundary, "boundary", ("unknown", "periodic"))

    @property
    def wraps(self) -> bool:
        return self.boundary == "periodic"

    @property
    def blurs(self) -> bool:
        return self.kernel is not None

    def kernel_like(self, b: Tensor) -> Tensor:
        return b.new_ones([1] * b.ndim) if self.kernel is None else self.kernel

    def widths(self, b: Tensor) -> tuple[int, ...]:
        return self.padded_for or tuple(self.kernel_like(b).shape[2:])

    def _axes(self, b: Tensor, margin: Margin) -> list[tuple[int, int]]:
        """For each axis the sizes of the frame and of an FFT-friendly grid."""
        frames = [self.factor * size for size in b.shape[2:]]
        if self.wraps:
            return [(frame, frame) for frame in frames]
        rows = zip(frames, self.widths(b), self.kernel_like(b).shape[2:], strict=True)
        return [
            (frame, fast_size(max(frame + width - 1 + margin.gap, size), margin.multiple))
            for frame, width, size in rows
        ]

    def operator(self, b: Tensor, seen: Tensor | None, margin: Margin | None) -> LinearOperator:
        """A selection after a convolution, with `Identity` for either where there is none."""
        blur = Identity() if self.kernel is None else Blur(self.kernel)
        return self.selection(b, seen, margin) @ blur

    def selection(self, b: Tensor, seen: Tensor | None, margin: Margin | None) -> LinearOperator:
        """The pixels of the blurred grid that were measured."""
        selection: LinearOperator = Identity()
        crop, mask = (WideFrame, Holes) if margin and margin.filled else (Crop, Mask)
        if margin is not None:
            widths = [(0, grid - frame) for frame, grid in self._axes(b, margin)]
            selection = crop(widths)
            if margin.smoothing is not None and self.kernel is not None:
                selection = PredictedFrame(widths, self.kernel, margin.smoothing)
        if self.factor > 1:
            selection = Downsample(self.factor) @ selection
        return selection if seen is None else mask(seen) @ selection

    def seam(self, b: Tensor, margin: Margin | None) -> Tensor:
        """A factor for a prior's weight that cuts the grid where opposite edges meet."""
        factor = b.new_ones([1] * b.ndim)
        if margin is None or self.wraps:
            return factor
        for axis, (frame, grid) in enumerate(self._axes(b, margin), 2 - b.ndim):
            distance = torch.arange(grid, device=b.device) - (frame + grid) // 2
            factor = factor * along((distance < -1) | (distance > 0), axis)
        return factor

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        """The part of the grid that the frame shows."""
        if self.offset:
            x = x.roll([self.offset] * (x.ndim - 2), list(range(2, x.ndim)))
        return region(x, [slice(self.factor * size) for size in b.shape[2:]])
