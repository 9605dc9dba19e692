"""Subproblems that are one prox, as they stand or by the choice of H or G."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tensors import per_sample, total
from ...ops.gram import Gram
from .base import Minimiser, Request, Subproblem, SubproblemParameters, Variable


class ClosedForm(Subproblem):
    """A subproblem whose quadratic terms add up to a multiple of the identity, so that it is one
    prox.
    """

    name = "prox"

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable)
        self.grams = grams
        self.plain = len(grams) == 1 and variable.maps[0].scale == 1

    def factor(self, parameters: SubproblemParameters) -> Any:
        curvature = total([gram.values for gram in self._weighted_grams(parameters, self.grams)])
        function = self.variable.function
        prox = function.per_step[parameters.iteration] if function.per_step else function.prox
        return None if self.plain else parameters, prox, per_sample(1 / curvature, self.space.ndim)

    def solve(self, factors: Any, request: Request) -> Minimiser:
        parameters, prox, step = factors
        v = request.targets[0] if self.plain else step * self._right_side(parameters, request)
        return self._minimiser(prox(v, step), request)


class Linearized(Subproblem):
    """(1 + μ)·P = Σ pᵢ(‖Aᵢ‖² − Aᵢ*Aᵢ), which leaves a prox.

    For y this is the paper's G = αI − βC*C with α = β‖C‖². For s it makes H follow μ.
    """

    name = "linearized prox"
    follows_penalty = True

    def __init__(self, variable: Variable, prox: Subproblem) -> None:
        super().__init__(variable)
        self.proximal, self.prox = True, prox
        self.bounds = [linear.squared_norm() for linear in variable.maps]

    def _curvature(self, parameters: SubproblemParameters) -> Tensor:
        return total(
            [p * bound for p, bound in zip(parameters.penalties, self.bounds, strict=True)]
        )

    def factor(self, parameters: SubproblemParameters) -> Any:
        curvature = self._curvature(parameters)
        inner = SubproblemParameters([curvature], parameters.damping, parameters.iteration)
        return [penalty / curvature for penalty in parameters.penalties], self.prox.factor(inner)

    def solve(self, factors: Any, request: Request) -> Minimiser:
        shares, inner = factors
        v = centre = request.centre
        for share, linear, target in zip(shares, self.variable.maps, request.targets, strict=True):
            pull = linear.transposed(target - linear(centre))
            v = torch.addcmul(v, per_sample(share, v.ndim), pull)
        return self._minimiser(self.prox.solve(inner, Request([v], v, v)).point, request)

    def metric(self, parameters: SubproblemParameters, v: Tensor) -> Tensor:
        pairs = zip(parameters.penalties, self.variable.maps, strict=True)
        exact = total([self._scaled(p, linear.transposed(linear(v))) for p, linear in pairs])
        return self._scaled(
            1 / parameters.damping, self._scaled(self._curvature(parameters), v) - exact
        )
