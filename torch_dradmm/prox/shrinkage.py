"""Soft thresholding of entries and of groups, which most priors reduce to."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from .._tensors import magnitude_squared, sample_mean, sample_sum
from ..ops.space import Space
from .function import Function

_FEW = 9  # up to this size, adding a group's members one by one beats a reduction


def shrinkage(
    space: Space, weight: Tensor, axes: tuple[int, ...] = (), delta: Tensor | None = None
) -> Function:
    """The function Σ weight · ‖group‖₂, where groups run along `axes`; Huber's with `delta`."""
    if any(weight.shape[axis] != 1 for axis in axes):
        raise ValueError(
            f"The weight varies within a group (along axes {axes} of shape {space.shape}); "
            "give it length 1 there."
        )
    members = math.prod([space.shape[axis] for axis in axes])
    slope = sample_mean(weight.detach()) / math.sqrt(members)
    shape = [1 if axis in axes else size for axis, size in enumerate(space.shape)]

    def value(x: Tensor) -> Tensor:
        norm = _group_power(x, axes, members, space.full(0), None).sqrt()
        if delta is not None:
            norm = torch.where(norm < delta, norm.square() / (2 * delta), norm - delta / 2)
        return sample_sum(weight * norm)

    if members == 1 and delta is None and not space.dtype.is_complex:

        def threshold(v: Tensor, step: Tensor, out: Tensor | None) -> Tensor:
            bound = weight * step
            clipped = torch.minimum(torch.maximum(v, -bound, out=out), bound, out=out)
            return torch.sub(v, clipped, out=out)

        return Function(threshold, slope=slope, value=value, separable=True)

    if members == 1 and delta is not None and not space.dtype.is_complex:

        def soften(v: Tensor, step: Tensor, out: Tensor | None) -> Tensor:
            reach = torch.addcmul(least.expand(v.shape), weight, step, out=out)
            pull = torch.clamp(torch.div(v, reach, out=out), -1, 1, out=out)
            return torch.addcmul(v, torch.mul(pull, weight, out=out), -step, out=out)

        least = delta.clamp_min(torch.finfo(space.real).tiny)
        return Function(soften, slope=slope, value=value, separable=True)

    buffer = space.like(shape, space.real).buffer()
    # The tiny offset keeps the gradient of the square root finite on flat regions.
    tiny = space.full(torch.finfo(space.real).tiny)

    def shrink(v: Tensor, step: Tensor, out: Tensor | None) -> Tensor:
        bound = weight * step
        norm = torch.sqrt(_group_power(v, axes, members, tiny, buffer), out=buffer)
        norm = _at_least(norm, bound if delta is None else bound + delta, buffer)
        return torch.addcmul(v, v, torch.div(-bound, norm, out=buffer), out=out)

    return Function(shrink, slope=slope, value=value, separable=members == 1)


def _at_least(x: Tensor, floor: Tensor, out: Tensor | None) -> Tensor:
    if x.requires_grad:  # the backward pass of `maximum` takes five times as many kernels
        return (x - floor).relu() + floor
    return torch.maximum(x, floor, out=out)


def _group_power(
    v: Tensor, axes: tuple[int, ...], members: int, offset: Tensor, out: Tensor | None
) -> Tensor:
    if out is None or members > _FEW:
        power = magnitude_squared(v)
        return torch.add(power.sum(axes, keepdim=True) if axes else power, offset, out=out)
    for position in itertools.product(*(range(v.shape[axis]) for axis in axes)):
        member = v
        for axis, index in zip(axes, position, strict=True):
            member = member.narrow(axis, index, 1)
        for part in (member.real, member.imag) if v.is_complex() else (member,):
            offset = torch.addcmul(offset, part, part, out=out)
    return out
