"""The gradient of a programme's solution, from the KKT system on its active set.

See Amos and Kolter, "OptNet: Differentiable Optimization as a Layer in Neural Networks".
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._autograd import last_derivative
from ..ops.matrix import multiply_last
from .polish import STIFFEST, kkt_factor, kkt_solve
from .programme import Programme

_REFINEMENTS = 5
_NO_SECOND = "QP has no second derivative."


def with_gradient(
    given: Programme, x: Tensor, y: Tensor, beta: Tensor, solved: Tensor
) -> tuple[Tensor, Tensor]:
    """Make x and y differentiable with respect to `given`.

    Only `solved` samples pass a gradient.
    """
    return _OnActiveSet.apply(x, y, beta, solved, *vars(given).values())


class _OnActiveSet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(x, y, *others)
        return x.clone(), y.clone()

    @staticmethod
    def backward(ctx: Any, of_x: Tensor, of_y: Tensor) -> tuple[Tensor | None, ...]:
        x, y, beta, solved, *tensors = ctx.saved_tensors
        given = Programme(*tensors)
        with torch.no_grad():
            active = (y != 0) | (given.lower == given.upper)
            zeta, eta = _adjoint(given, active, beta, of_x, of_y)
            x, y, zeta, eta = (torch.where(solved, each, 0) for each in (x, y, zeta, eta))
            of_P = -_outer(zeta, x) if ctx.needs_input_grad[4] else None
            of_A = -_outer(y, zeta) - _outer(eta, x) if ctx.needs_input_grad[6] else None
            found = of_P, -zeta, of_A, eta * (y <= 0), eta * (y > 0)
        sources = [of_x, of_y, *tensors]
        guarded = [None if g is None else last_derivative(g, sources, _NO_SECOND) for g in found]
        return None, None, None, None, *guarded


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[:, :, None] * b[:, None]


def _adjoint(
    given: Programme, active: Tensor, beta: Tensor, of_x: Tensor, of_y: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve Pζ + Aᵀη = of_x, and Aζ = of_y on the active rows, by refining a regularised solve.

    Where x or y is not unique, each refinement moves equally far along the null space. Taking that
    drift back leaves the shortest solution.
    """
    factor, penalty = kkt_factor(given, active, beta, STIFFEST), active * beta * STIFFEST
    zeta, eta = torch.zeros_like(of_x), torch.zeros_like(of_y)
    for _ in range(_REFINEMENTS):
        missed = penalty * (of_y - multiply_last(given.A, zeta))
        move = kkt_solve(
            factor, of_x - multiply_last(given.P, zeta) + multiply_last(given.A.mT, missed - eta)
        )
        change = penalty * multiply_last(given.A, move) - missed
        zeta, eta = zeta + move, eta + change
    return zeta - _REFINEMENTS * move, eta - _REFINEMENTS * change
