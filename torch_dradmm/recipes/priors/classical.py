"""The priors that have a formula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._tensors import per_sample
from ...ops import Gradient
from ...prox import TGV, TV, Analysis, ElasticNet, WaveletL1
from ..camera import Camera, Margin
from .base import Prior, Task


def _tv(weight: Tensor, like: Tensor, boundary: str, spacing: Sequence[float] | None) -> TV:
    kind = "coupled" if like.shape[1] > 1 else "isotropic"
    return TV(weight, kind, boundary=boundary, spacing=spacing)


class TotalVariation(Prior):
    """Without blur, Neumann borders need no pixels beyond the frame."""

    bytes_per_value = 220

    def margin(self, camera: Camera) -> Margin | None:
        return super().margin(camera) if camera.blurs else None

    def boundary(self, camera: Camera) -> str:
        return "periodic" if camera.blurs or camera.wraps else "neumann"

    def terms(self, task: Task, weight: Tensor, b: Tensor) -> list[Any]:
        return [_tv(per_sample(weight, b.ndim), b, self.boundary(task.camera), task.spacing)]

    def plain_terms(self, weight: Tensor, like: Tensor) -> list[Any]:
        return [_tv(per_sample(weight, like.ndim), like, "periodic", None)]


class Smooth(TotalVariation):
    """weight · (TV / 10 + ‖Δx‖² / (2·scale)): a thin plate that may bend sharply at edges."""

    bytes_per_value = 280
    plain_terms = Prior.plain_terms

    def terms(self, task: Task, weight: Tensor, b: Tensor) -> list[Any]:
        camera, boundary = task.camera, self.boundary(task.camera)
        weight = per_sample(weight, b.ndim) * camera.seam(b, self.margin(camera))
        plate = ElasticNet(0.0, ridge=weight / per_sample(task.scene.scale, b.ndim))
        edges = _tv(weight / 10, b, boundary, task.spacing)
        gradient = Gradient(boundary=boundary, spacing=task.spacing)
        return [edges, Analysis(gradient.H @ gradient, plate)]


class GeneralisedVariation(Prior):
    bytes_per_value = 520

    def terms(self, task: Task, weight: Tensor, b: Tensor) -> list[Any]:
        camera = task.camera
        # Mostly of second order, it fills gaps better but restores edges worse.
        ratio = 2.0 if camera.blurs and camera.factor == 1 else 0.6
        # A seam that costs nothing at all would leave its pixels drifting.
        weight = per_sample(weight, b.ndim) * camera.seam(b, self.margin(camera)).clamp_min(0.05)
        return [TGV(weight, ratio, coupled=b.shape[1] > 1, spacing=task.spacing)]

    def plain_terms(self, weight: Tensor, like: Tensor) -> list[Any]:
        return [TGV(per_sample(weight, like.ndim), 2.0, coupled=like.shape[1] > 1)]


class Wavelets(Prior):
    bytes_per_value = 220

    def margin(self, camera: Camera) -> Margin | None:
        """The coarsest band, of every 16th pixel, is free, and needs room to join the edges."""
        return None if camera.wraps else Margin(gap=64, multiple=16, filled=True)

    def automatic_weight(self, task: Task) -> Tensor:
        """It sees each edge once, where TV sees it along each axis, and each channel alone."""
        weight = 2 * task.tv_weight() / task.scene.channels**0.4
        return task.model.weight(weight, task.observed, task.scene)

    def terms(self, task: Task, weight: Tensor, b: Tensor) -> list[Any]:
        return self.plain_terms(weight, b)

    def plain_terms(self, weight: Tensor, like: Tensor) -> list[Any]:
        return [WaveletL1(per_sample(weight, like.ndim))]
