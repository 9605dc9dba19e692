"""Soft thresholding of entries and of groups, which most priors reduce to."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from .._tensors import is_traced, magnitude_squared, ratio, root, sample_mean, sample_sum
from ..ops.space import Space
from .formulas import GroupNorm
from .function import Function
from .weighted_norm import weighted_norm

# On a CPU, adding so few members of a group one by one beats a reduction, whose temporary leaves
# the cache beyond so many values.
_FEW, _CACHED = 9, 2**19


def shrinkage(
    space: Space, weight: Tensor, axes: tuple[int, ...] = (), delta: Tensor | None = None
) -> Function:
    """The function Σ weight · ‖group‖₂, where groups run along `axes`; Huber's with `delta`."""
    if any(weight.shape[axis] != 1 for axis in axes):
        return weighted_norm(space, weight, axes, delta)
    members = math.prod([space.shape[axis] for axis in axes])
    slope = sample_mean(weight.detach()) / math.sqrt(members)

    # The tiny offset keeps the gradient of the square root finite on flat regions.
    tiny = space.full(torch.finfo(space.real).tiny)

    def value(x: Tensor) -> Tensor:
        if members == 1 and delta is None:
            return sample_sum(weight * x.abs())
        power = _group_power(x, axes, members, space.full(0))
        norm = root(power) if power.requires_grad else power.sqrt()
        if delta is not None:
            norm = torch.where(norm < delta, ratio(power, 2 * delta), norm - delta / 2)
        return sample_sum(weight * norm)

    def threshold(v: Tensor, step: Tensor) -> Tensor:
        bound = weight * step
        if delta is None:
            return v - torch.minimum(torch.maximum(v, -bound), bound)
        return torch.addcmul(v, bound, (v / (bound + delta.maximum(tiny))).clamp(-1, 1), value=-1)

    def shrink(v: Tensor, step: Tensor) -> Tensor:
        bound = weight * step
        norm = _group_power(v, axes, members, tiny).sqrt()
        share = bound / _at_least(norm, bound if delta is None else bound + delta)
        return torch.addcmul(v, v, share, value=-1)

    return Function(
        threshold if members == 1 and not space.dtype.is_complex else shrink,
        slope=slope,
        has_kink=delta is None,
        value=value,
        separable=members == 1,
        formula=lambda: GroupNorm(weight, delta, tuple(a for a in axes if space.shape[a] > 1)),
        formula_measures=True,
    )


def _at_least(x: Tensor, floor: Tensor) -> Tensor:
    if x.requires_grad:  # the backward pass of `maximum` takes five times as many kernels
        return (x - floor).relu() + floor
    return torch.maximum(x, floor)


def _group_power(v: Tensor, axes: tuple[int, ...], members: int, offset: Tensor) -> Tensor:
    large_on_cpu = v.device.type == "cpu" and not is_traced() and v.numel() > _CACHED
    if members > _FEW or v.requires_grad or not large_on_cpu:
        power = magnitude_squared(v)
        return (power.sum(axes, keepdim=True) if axes else power) + offset
    for position in itertools.product(*(range(v.shape[axis]) for axis in axes)):
        member = v
        for axis, index in zip(axes, position, strict=True):
            member = member.narrow(axis, index, 1)
        for part in (member.real, member.imag) if v.is_complex() else (member,):
            offset = torch.addcmul(offset, part, part)
    return offset
