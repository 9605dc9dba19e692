"""The measurement model that the picture recipes share: blur, a frame, decimation and a mask."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from .._checks import require_choice
from .._tensors import region
from ..ops import Blur, Crop, Downsample, Identity, LinearOperator, Mask

_GAP = 6  # unseen pixels, at least, that keep opposite edges of the periodic grid apart


@dataclass(frozen=True, eq=False)
class Camera:
    """`b = (kernel ∗ x)[offset::factor]`, where the scene goes on beyond the frame or wraps."""

    kernel: Tensor | None = None  # (N or 1, C or 1, *size)
    boundary: str = "unknown"
    factor: int = 1
    offset: int = 0

    def __post_init__(self) -> None:
        require_choice(self.boundary, "boundary", ("unknown", "periodic"))

    def kernel_like(self, b: Tensor) -> Tensor:
        return b.new_ones([1] * b.ndim) if self.kernel is None else self.kernel

    def operator(self, b: Tensor, seen: Tensor | None, framed: bool) -> LinearOperator:
        """The operator on the picture's grid or, if `framed`, on a larger, FFT-friendly one.

        It is always a selection after a convolution, with `Identity` for either where there is
        none.
        """
        selection: LinearOperator = Identity()
        if framed:
            sizes = zip(b.shape[2:], self.kernel_like(b).shape[2:], strict=True)
            extents = [(self.factor * size, reach) for size, reach in sizes]
            periodic = self.boundary == "periodic"
            spare = [
                0 if periodic else _friendly(size + reach - 1 + _GAP) - size
                for size, reach in extents
            ]
            selection = Crop([(0, after) for after in spare])
        if self.factor > 1:
            selection = Downsample(self.factor) @ selection
        if seen is not None:
            selection = Mask(seen) @ selection
        return selection @ (Identity() if self.kernel is None else Blur(self.kernel))

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        """The part of the grid that the frame shows."""
        if self.offset:
            x = x.roll([self.offset] * (x.ndim - 2), list(range(2, x.ndim)))
        return region(x, [slice(self.factor * size) for size in b.shape[2:]])


def _friendly(size: int) -> int:
    """The first even number from `size` on with no prime factor above 7."""
    size = size + size % 2
    while pow(2 * 3 * 5 * 7, 32, size):
        size += 2
    return size
