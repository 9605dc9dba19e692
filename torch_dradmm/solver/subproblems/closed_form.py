"""Subproblems that are one prox, as they stand or by the choice of H or G."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tensors import per_sample, total
from ...ops.gram import Gram
from .base import Minimiser, Request, Subproblem, Variable, Weights


class ClosedForm(Subproblem):
    """The quadratic terms add up to a multiple of the identity."""

    name = "prox"

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable)
        self.grams, self.out = grams, self.space.buffer()
        self.plain = len(grams) == 1 and variable.maps[0].scale == 1

    def factor(self, weights: Weights) -> Any:
        curvature = total([gram.values for gram in self._weighted_grams(weights, self.grams)])
        function = self.variable.function
        prox = function.per_step[weights.iteration] if function.per_step else function.prox
        return None if self.plain else weights, prox, per_sample(1 / curvature, self.space.ndim)

    def solve(self, factors: Any, request: Request) -> Minimiser:
        weights, prox, step = factors
        v = request.targets[0] if self.plain else step * self._right_side(weights, request)
        point = prox(v, step, self.out)
        if self.out is not None and point is not self.out:  # it may share memory with the target
            point = self.out.copy_(point)
        return self._minimiser(point, request)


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

    def _curvature(self, weights: Weights) -> Tensor:
        return total([p * bound for p, bound in zip(weights.penalties, self.bounds, strict=True)])

    def factor(self, weights: Weights) -> Any:
        curvature = self._curvature(weights)
        inner = Weights([curvature], weights.damping, weights.iteration)
        return [penalty / curvature for penalty in weights.penalties], self.prox.factor(inner)

    def solve(self, factors: Any, request: Request) -> Minimiser:
        shares, inner = factors
        v = centre = request.centre
        for share, linear, target in zip(shares, self.variable.maps, request.targets, strict=True):
            pull = linear.transposed(target - linear(centre))
            v = torch.addcmul(v, per_sample(share, v.ndim), pull)
        return self._minimiser(self.prox.solve(inner, Request([v], v, v, [None])).point, request)

    def metric(self, weights: Weights, v: Tensor) -> Tensor:
        pairs = zip(weights.penalties, self.variable.maps, strict=True)
        exact = total([self._scaled(p, linear.transposed(linear(v))) for p, linear in pairs])
        return self._scaled(1 / weights.damping, self._scaled(self._curvature(weights), v) - exact)
