"""A CG subproblem within the implicit backward pass, whose solves each go on from the last."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._tensors import dot, total
from ..subproblems import Minimiser, Request, Subproblem, SubproblemParameters
from ..subproblems.iterative import ConjugateGradients, Preconditioned
from ..subproblems.krylov import conjugate_gradients

_REDUCTION, _MOST_STEPS = 0.3, 256  # of each solve's residual


class WarmSystem(Subproblem):
    """A CG system whose adjoint solution ζ is part of the backward pass's state, and converges with
    it.
    """

    def __init__(self, inner: ConjugateGradients) -> None:
        super().__init__(inner.variable)
        self.inner, self.adjoint = inner, inner.space.zeros()

    def factor(self, parameters: SubproblemParameters) -> Preconditioned:
        return self.inner.factor(parameters)

    def unit(self, beta: list[Tensor]) -> Tensor:
        """The size of ζ that weighs as much as a unit of the other states, `(N,)`."""
        return total([beta[i] * A.mean_eigenvalue() for i, A in self.variable.by_block()]).rsqrt()

    def solve(self, factors: Any, request: Request) -> Minimiser:
        def invert(right: Tensor) -> Tensor:
            residual, precondition = right - factors.system(self.adjoint), factors.precondition
            energy = dot(right, precondition(right))
            given = factors.system, precondition, residual, _MOST_STEPS, energy, _REDUCTION
            self.adjoint = self.adjoint + conjugate_gradients(*given)
            return self.adjoint

        with torch.no_grad():
            point = self.inner.solve(factors, request).point
        return self._minimiser(self.inner.differentiated(factors, request, point, invert), request)
