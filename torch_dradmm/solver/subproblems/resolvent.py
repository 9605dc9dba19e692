"""A linear system that the operator solves itself, as a closed `prox_l2` of DeepInverse does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._tensors import total
from ...ops.gram import Basis, Gram
from ...prox.function import SquaredError
from .base import LinearSystem, Minimiser, Request, SubproblemParameters


def has_resolvent(quadratic: SquaredError | None, others: Sequence[Gram | None]) -> bool:
    """Whether the quadratic's operator can solve a system that has these other terms."""
    if quadratic is None or quadratic.map.resolvent is None or quadratic.weight[0].numel() > 1:
        return False
    return Basis.shared(others) == Basis("scalar", 0)


class Resolvent(LinearSystem):
    """Solves (c·I + weight·A*A)x = v by the operator's own formula, whose error enters the
    certificate.
    """

    name = "the operator's own prox"
    inexact = True

    def factor(self, parameters: SubproblemParameters) -> SubproblemParameters:
        return parameters

    def inverse(self, parameters: SubproblemParameters, right: Tensor) -> Tensor:
        quadratic = self.quadratic
        assert quadratic is not None
        assert quadratic.map.resolvent is not None
        step = 1 / total(
            [gram.values for gram in self._weighted_grams(parameters, self.grams[:-1])]
        )
        return quadratic.map.resolvent(self._scaled(step, right), step * quadratic.weight.flatten())

    def solve(self, factors: Any, request: Request) -> Minimiser:
        right = self._system_right_side(factors, request)
        point = self.inverse(factors, right)
        return self._minimiser(point, request, lambda: self._system(factors, point) - right)
