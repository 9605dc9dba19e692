"""The derivative of a linear system's solution, without the steps that found it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .krylov import Operator


def derivative_of_solution(
    defect: Tensor, start: Tensor | None, system: Operator, invert: Operator
) -> Tensor:
    """Zero, with the derivative of M⁻¹·defect for a self-adjoint M, which `system` applies.

    `invert` may be inexact. It then only corrects the derivative of `start`, as a warm start would.
    """
    function = _Solved if torch.compiler.is_compiling() else _SolvedWithTangent
    return function.apply(defect, start, system, invert)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(defect: Tensor, start: Tensor | None, system: Operator, invert: Operator) -> Tensor:
        return torch.zeros_like(defect)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.system, ctx.invert = inputs[2:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            solution = ctx.invert(gradient)
        if torch.is_grad_enabled():  # a second derivative may follow
            defect = gradient - ctx.system(solution)
            solution = solution + derivative_of_solution(defect, None, ctx.system, ctx.invert)
        rest = gradient - ctx.system(solution) if ctx.needs_input_grad[1] else None
        return solution, rest, None, None


class _SolvedWithTangent(_Solved):
    """The same with forward-mode derivatives.

    It is separate since torch's compiler refuses a `jvp`.
    """

    generate_vmap_rule = True

    @staticmethod
    def jvp(ctx: Any, of_defect: Tensor, of_start: Tensor | None, *_: None) -> Tensor:
        if of_start is None:
            return ctx.invert(of_defect)
        return of_start + ctx.invert(of_defect - ctx.system(of_start))
