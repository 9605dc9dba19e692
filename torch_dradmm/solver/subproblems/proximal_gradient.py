"""A prox with a general H or G, by a set number of proximal gradient steps."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._tensors import per_sample
from ...ops.linear_map import largest_eigenvalue
from .base import Minimiser, Request, Subproblem, SubproblemParameters


class ProximalGradient(Subproblem):
    """Solves a prox with a general H or G iteratively.

    One step is exact if the terms sum to a multiple of I.
    """

    name = "proximal gradient"
    iterative = inexact = True

    def factor(self, parameters: SubproblemParameters) -> Any:
        # An estimate from below is safe: the iteration converges for steps up to twice as long.
        curvature = largest_eigenvalue(lambda v: self._hessian(parameters, v), self.space)
        return parameters, per_sample(1 / curvature, self.space.ndim)

    def solve(self, factors: Any, request: Request) -> Minimiser:
        parameters, step = factors
        prox, right = self.variable.function.prox, self._right_side(parameters, request)
        assert prox is not None
        point = trial = request.previous
        for count in range(parameters.max_inner_iterations):
            proposed = point - step * (self._hessian(parameters, point) - right)
            if parameters.inner_iterations is not None:
                proposed = torch.where(
                    per_sample(count < parameters.inner_iterations, point.ndim), proposed, trial
                )
            trial = proposed
            point = prox(trial, step)

        def error() -> Tensor:
            return (trial - point) / step + self._hessian(parameters, point) - right

        return self._minimiser(point, request, error)
