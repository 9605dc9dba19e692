"""A caller's own operator from pictures to pictures."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._checks import require
from ..._tensors import per_sample, sample_sum, total
from ...ops import LinearOperator
from ...ops.base import require_match
from ...ops.blur import kernel_energy
from ...ops.space import Space
from ...ops.transforms import along
from ..measurement import Measurement
from .base import FixedOperator

_FAINT = 1e-4  # entries below this share of a row's peak are left out of its kernel


@dataclass(frozen=True, eq=False)
class AnyOperator(FixedOperator):
    """An operator whose noise and weight are estimated as if one of its rows were a kernel.

    A row holds what one measured pixel gathers from the scene, even if the operator also selects or
    moves pixels.
    """

    gain: Tensor  # (N,): the factor between that row and the normalised kernel
    scene_channels: int

    @staticmethod
    @torch.no_grad()
    def of(operator: LinearOperator, b: Tensor) -> tuple[AnyOperator, Tensor]:
        """The physics of `operator`, and the mask of the pixels of `b` that it measures."""
        space = Space.of(b)
        domain = operator._domain(space)
        if domain.ndim != b.ndim or domain.dtype != b.dtype:
            raise ValueError(
                f"The operator takes {domain.dtype} of shape {domain.shape}, which is no picture "
                "like the image; use Reconstruction."
            )
        linear = operator._bind(domain)
        require_match(linear.codomain, space, "The operator's output", "the image")
        measured = linear(domain.probe()) != 0
        require(measured.flatten(1).any(1), "The operator measures nothing; check it.")
        rows = linear.transposed(_middle_pixel(measured).to(b.dtype))
        kernel = _around_peak(rows.sum(1, keepdim=True) / b.shape[1], b.shape[2:])
        gain = sample_sum(kernel).abs().maximum(kernel_energy(kernel).sqrt())
        factor = round((math.prod(domain.shape[2:]) / b[0, 0].numel()) ** (1 / (b.ndim - 2)))
        kernel = kernel / per_sample(gain, b.ndim)
        physics = AnyOperator(operator, gain, domain.shape[1], kernel=kernel, factor=max(factor, 1))
        return physics, measured

    def channels(self, b: Tensor) -> int:
        return self.scene_channels

    def tv_weight(self, data: Measurement) -> Tensor:
        return self.gain * super().tv_weight(data)

    def findings(self, data: Measurement) -> dict[str, Any]:
        return super().findings(data) | {"psf": None}


def fitted_operator(operator: LinearOperator, b: Tensor) -> LinearOperator:
    """A copy of `operator` in the precision and on the device of `b`.

    An operator that is being trained is returned as it is, so that gradients reach it.
    """
    tensors = [*operator.parameters(), *operator.buffers()]
    kinds = {(x.device, x.dtype if x.is_floating_point() else b.dtype) for x in tensors}
    if kinds <= {(b.device, b.dtype)} or any(x.requires_grad for x in tensors):
        return operator
    own = copy.deepcopy(operator)
    return (own.double() if b.dtype == torch.float64 else own.float()).to(b.device)


def _middle_pixel(measured: Tensor) -> Tensor:
    """True at the measured pixel of each channel that is nearest to the middle."""
    distance = total(
        along((torch.arange(size, device=measured.device) - size // 2).square(), axis)
        for axis, size in enumerate(measured.shape[2:], 2 - measured.ndim)
    )
    nearest = torch.where(measured, distance, torch.inf).flatten(2).argmin(2, keepdim=True)
    marks = torch.zeros_like(measured).flatten(2).scatter(2, nearest, True)
    return marks.view_as(measured)


def _around_peak(rows: Tensor, frame: Sequence[int]) -> Tensor:
    """Crop `rows` to `(N, 1, *size)`, centred on the peak and no larger than `frame`."""
    for axis, most in enumerate(frame, 2):
        size, others = rows.shape[axis], [a for a in range(1, rows.ndim) if a != axis]
        profile = rows.abs().amax(others)
        peak, place = profile.max(1, keepdim=True)
        apart = (torch.arange(size, device=rows.device) - place + size // 2) % size - size // 2
        reach = int((apart.abs() * (profile > _FAINT * peak)).max())
        reach = min(reach, (min(size, most) - 1) // 2)
        index = (place + torch.arange(-reach, reach + 1, device=rows.device)) % size
        rows = torch.stack([x.index_select(axis - 1, i) for x, i in zip(rows, index, strict=True)])
    return rows
