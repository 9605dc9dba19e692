"""Constraints: indicator functions, whose prox is a projection."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._checks import require, store
from .._tensors import per_sample, squared_norm
from ..ops.space import Space
from .base import Declared, Weight, require_real
from .formulas import Interval
from .function import Function


class Box(Declared):
    """The constraint lower ≤ x ≤ upper on `(N, ...)`. Its prox clamps.

    Args:
        lower: A number, or a tensor that broadcasts against x. It may be infinite.
        upper: The same for the upper bound.

    >>> dr.prox.Box(0, 1)(torch.tensor([[-1.0, 0.5, 2.0]]))
    tensor([[0.0000, 0.5000, 1.0000]])
    """

    def __init__(self, lower: Weight = -math.inf, upper: Weight = math.inf) -> None:
        super().__init__()
        _require_order(store(self, "lower", lower, False), store(self, "upper", upper, False), True)

    def _bind(self, space: Space) -> Function:
        require_real(self, space)
        lower, upper = space.take(self, "lower", False), space.take(self, "upper", False)
        _require_order(lower, upper, space.context.wait)
        box = Interval(lower, upper)
        return Function(
            box.prox, constraint=True, separable=True, formula=lambda: box, formula_measures=True
        )


def _require_order(lower: Tensor, upper: Tensor, wait: bool) -> None:
    require(lower <= upper, "A Box needs lower <= upper, and neither may be NaN.", wait)


class NonNegative(Declared):
    """The constraint x ≥ 0 on `(N, ...)`. Its prox is max(v, 0), and it takes no arguments.

    >>> dr.prox.NonNegative()(torch.tensor([[-1.0, 2.0]]))
    tensor([[0., 2.]])
    """

    def _bind(self, space: Space) -> Function:
        require_real(self, space)
        return Function(
            lambda v, _: v.clamp_min(0),
            constraint=True,
            separable=True,
            formula=lambda: Interval(space.full(0), space.full(math.inf)),
            formula_measures=True,
        )


class L2Ball(Declared):
    """The constraint ‖x‖₂ ≤ radius on each sample of `(N, ...)`.

    As a fidelity it bounds the residual: ‖Ax − b‖₂ ≤ radius.

    Args:
        radius: A number, or `(N,)`.

    >>> dr.prox.L2Ball(2.5)(torch.tensor([[3.0, 4.0]]))
    tensor([[1.5000, 2.0000]])
    """

    def __init__(self, radius: Weight = 1.0) -> None:
        super().__init__()
        self._store_weight(radius, "radius")

    def _bind(self, space: Space) -> Function:
        radius = space.like((space.shape[0], 1)).weight(self, "radius").flatten()
        tiny = torch.finfo(space.real).tiny

        def project(v: Tensor, _: Tensor) -> Tensor:
            factor = radius / torch.maximum((squared_norm(v) + tiny).sqrt(), radius)
            return v * per_sample(factor, v.ndim)

        return Function(project, constraint=True)


class Simplex(Declared):
    """The constraint x ≥ 0 and Σ x = total, along one axis of `(N, ...)`.

    Args:
        total: A number, or `(N,)`.
        dim: The axis to sum over.

    >>> dr.prox.Simplex()(torch.tensor([[1.0, 1.0, -3.0]]))
    tensor([[0.5000, 0.5000, 0.0000]])
    """

    def __init__(self, total: Weight = 1.0, dim: int = -1) -> None:
        super().__init__()
        self._store_weight(total, "total")
        self.dim = dim

    def _bind(self, space: Space) -> Function:
        require_real(self, space)
        amount, axis = space.weight(self, "total"), self.dim
        if not 0 < abs(axis) < space.ndim or amount.shape[axis] != 1:
            raise ValueError(
                f"dim={axis} must name an axis of {space.shape}, other than the batch, "
                "along which total is constant."
            )
        return Function(lambda v, _step: project_simplex(v, amount, axis), constraint=True)


def project_simplex(v: Tensor, total: Tensor | float, axis: int) -> Tensor:
    """The nearest non-negative tensor that sums to `total` along `axis`."""
    ranks = torch.ones_like(v).cumsum(axis)
    levels = (v.sort(axis, descending=True).values.cumsum(axis) - total) / ranks
    return (v - levels.amax(axis, keepdim=True)).relu()
