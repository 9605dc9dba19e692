"""The norm of a group whose members have different weights, such as TV's directions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._autograd import first_order
from .._tensors import magnitude_squared, ratio, root, sample_mean, sample_sum
from ..ops.space import Space
from .function import Function

_NEWTON_STEPS = {torch.float32: 8, torch.float64: 10}  # for weights that span ten decades
_NO_SECOND = "A norm with a weight for each direction has no second derivative."


def weighted_norm(
    space: Space, weight: Tensor, axes: tuple[int, ...], delta: Tensor | None
) -> Function:
    """Σ ‖weight · group‖₂ over groups along `axes`; Huber's below `delta` times the mean weight.

    The prox is v·ρ/(ρ + step·weight²), where ρ is the weighted norm of the result. That solves a
    secular equation, by Newton's method as in Moré and Sorensen's "Computing a Trust Region Step".
    """
    members = math.prod([space.shape[axis] for axis in axes])
    floor = space.full(0) if delta is None else delta * weight.mean(axes, keepdim=True)

    def value(x: Tensor) -> Tensor:
        power = magnitude_squared(weight * x).sum(axes, keepdim=True)
        norm = root(power)
        return sample_sum(torch.where(norm < floor, ratio(power, 2 * floor), norm - floor / 2))

    def prox(v: Tensor, step: Tensor) -> Tensor:
        power, poles = magnitude_squared(weight * v), step * weight.square()
        with torch.no_grad():  # each of these is below the root, so Newton's steps only rise
            alone = (power.sqrt() - poles).amax(axes, keepdim=True)
            together = power.sum(axes, keepdim=True).sqrt() - poles.amax(axes, keepdim=True)
            norm = torch.maximum(torch.maximum(alone, together), floor)
            for _ in range(_NEWTON_STEPS[space.real]):
                norm = norm + _newton_step(norm, power, poles, axes).relu()
        norm = norm.detach()
        # One more step, from the root, has the root's derivative.
        found = first_order(norm + _newton_step(norm, power, poles, axes), _NO_SECOND)
        norm = torch.where(norm > floor, found, floor)
        return v * ratio(norm, norm + poles, 1.0)

    slope = sample_mean(weight.detach()) / math.sqrt(members)
    return Function(prox, slope=slope, has_kink=delta is None, value=value)


def _newton_step(norm: Tensor, power: Tensor, poles: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Newton's step for 1/√f = 1 with f = Σ power/(norm + poles)², which is nearly linear in
    `norm`.
    """
    distance = norm + poles
    terms = ratio(ratio(power, distance), distance)
    f = terms.sum(axes, keepdim=True)
    falls = ratio(terms, distance).sum(axes, keepdim=True)
    return (root(f) - 1) * ratio(f, falls).detach()
