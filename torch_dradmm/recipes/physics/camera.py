"""The forward model of the picture recipes: blur, a frame, decimation and a mask."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._checks import require_choice
from ..._tensors import region
from ...estimates.statistics import count
from ...models.frame import FEW_PIXELS
from ...ops import Blur, Crop, Downsample, Identity, LinearOperator, Mask
from ...ops.transforms import along, fast_size
from ...ops.varying_blur import FramedBlur
from ..measurement import Measurement
from .base import RTOL, Margin, Physics
from .borders import Holes, PredictedFrame, WideFrame

# Pixels beyond the frame converge slowly, and dominate the residual long after the picture has
# converged. So the tolerances with unknown borders are looser.
_FRAMED_RTOL, _PREDICTED_RTOL = 6e-3, 9e-3
_ROUGH_RTOL = 3e-2  # for an estimated field, whose own errors are far larger
_USUAL_NOISE = 0.01  # relative to the scene's scale; cleaner data need a tighter tolerance


@dataclass(frozen=True, eq=False)
class BlurField:
    """A grid of kernels for a picture, laid out as `ops.VaryingBlur` takes it."""

    grid: Tensor  # (N or 1, rows, columns, h, w)
    frame: tuple[int, ...]  # the size of the whole picture
    origin: tuple[int, ...] = (0, 0)  # the corner of the tile that is being solved


@dataclass(frozen=True, eq=False)
class Camera(Physics):
    """`b = (kernel ∗ x)[offset::factor]`, where the scene goes on beyond the frame or wraps.

    The scene lies on a periodic grid with the frame in its corner. Without a `Margin`, the grid
    is the frame.
    """

    kernel: Tensor | None = None
    factor: int = 1
    boundary: str = "unknown"
    offset: int = 0
    # The width to pad for, if that is less than the kernel's size.
    padded_for: tuple[int, ...] | None = None
    field: BlurField | None = None  # if set, `kernel` is the middle one of this grid

    def __post_init__(self) -> None:
        require_choice(self.boundary, "boundary", ("unknown", "periodic"))

    @property
    def wraps(self) -> bool:
        return self.boundary == "periodic"

    @property
    def blurs(self) -> bool:
        return self.kernel is not None

    def _sizes(self, b: Tensor) -> tuple[int, ...]:
        return (1,) * (b.ndim - 2) if self.kernel is None else tuple(self.kernel.shape[2:])

    def widths(self, b: Tensor) -> tuple[int, ...]:
        return self.padded_for or self._sizes(b)

    def _axes(self, b: Tensor, margin: Margin) -> list[tuple[int, int]]:
        """For each axis, the size of the frame and that of a grid on which the FFT is fast."""
        frames = [self.factor * size for size in b.shape[2:]]
        if self.wraps:
            return [(frame, frame) for frame in frames]
        rows = zip(frames, self.widths(b), self._sizes(b), strict=True)
        return [
            (frame, fast_size(max(frame + width - 1 + margin.gap, size), margin.multiple))
            for frame, width, size in rows
        ]

    def operator(self, b: Tensor, mask: Tensor | None, margin: Margin | None) -> LinearOperator:
        """The blur followed by the selection of the measured pixels."""
        return self.selection(b, mask, margin) @ self.blur(b)

    def blur(self, b: Tensor) -> LinearOperator:
        """The convolution on the periodic grid, or `Identity` if there is no kernel."""
        if self.field is not None:
            return FramedBlur(self.field.grid, self.field.frame, self.field.origin, b.shape[2:])
        return Identity() if self.kernel is None else Blur(self.kernel)

    def selection(self, b: Tensor, mask: Tensor | None, margin: Margin | None) -> LinearOperator:
        """The operator that picks the measured pixels from the blurred grid."""
        selection: LinearOperator = Identity()
        crop, masked = (WideFrame, Holes) if margin and margin.filled else (Crop, Mask)
        if margin is not None:
            widths = [(0, grid - frame) for frame, grid in self._axes(b, margin)]
            selection = crop(widths)
            if margin.smoothing is not None and self.kernel is not None:
                selection = PredictedFrame(widths, self.kernel, margin.smoothing)
        if self.factor > 1:
            selection = Downsample(self.factor) @ selection
        return selection if mask is None else masked(mask) @ selection

    def seam(self, b: Tensor, margin: Margin | None) -> Tensor:
        factor = super().seam(b, margin)
        if margin is None or self.wraps:
            return factor
        for axis, (frame, grid) in enumerate(self._axes(b, margin), 2 - b.ndim):
            distance = torch.arange(grid, device=b.device) - (frame + grid) // 2
            factor = factor * along((distance < -1) | (distance > 0), axis)
        return factor

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        if self.offset:
            x = x.roll([self.offset] * (x.ndim - 2), list(range(2, x.ndim)))
        return region(x, [slice(self.factor * size) for size in b.shape[2:]])

    def findings(self, data: Measurement) -> dict[str, Any]:
        return super().findings(data) | {"psf_grid": self.field and self.field.grid}

    def predicting(self, margin: Margin, data: Measurement) -> Margin:
        """`margin`, set to start from a prediction by the kernel if this camera allows that."""
        if margin.filled or not self._predicts(data):
            return margin
        smoothing = (data.scene.noise / data.scene.rms_slope).square().clamp(1e-5, 1e3)
        return replace(margin, smoothing=smoothing)

    def _predicts(self, data: Measurement) -> bool:
        return self.only_blurs and data.b.ndim > 3

    def rtol(self, data: Measurement) -> Tensor | float:
        usual = super().rtol(data)
        if not self.blurs or self.wraps:
            return usual
        if self.field is not None and data.kernel_uncertainty.of_estimate is not None:
            return _ROUGH_RTOL * (usual / RTOL)
        level = (data.scene.noise / (_USUAL_NOISE * data.scene.scale)).detach()
        rtol, coverage = _FRAMED_RTOL * level.clamp(0.25, 1), data.coverage
        if self._predicts(data) and data.noise.gaussian:
            missed = count(~coverage.mask | (data.b >= coverage.white))
            rtol = torch.where(missed > FEW_PIXELS * data.b[0].numel(), rtol, _PREDICTED_RTOL)
        return rtol * (usual / RTOL)


def placed(data: Measurement, window: Sequence[slice]) -> Measurement:
    """`data` with its grid of kernels positioned for the tile `window`."""
    camera = data.physics
    if not isinstance(camera, Camera) or camera.field is None:
        return data
    field = replace(camera.field, origin=tuple(part.start or 0 for part in window))
    return replace(data, physics=replace(camera, field=field))


def camera_of(data: Measurement, what: str) -> Camera:
    """The `Camera` of `data`, or an error which says that `what` needs one."""
    if not isinstance(data.physics, Camera):
        raise ValueError(
            f'{what} is for pictures with a kernel; use "tv", "tgv", "wavelet", or proxes.'
        )
    return data.physics
