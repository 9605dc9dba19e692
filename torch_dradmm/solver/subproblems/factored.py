"""Linear systems whose matrix is factored in double precision, out of autograd's sight."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..._precision import require_float64
from ...ops.gram import Gram
from .base import LinearSystem, Minimiser, Request, SubproblemParameters, Variable


def in_double(x: Tensor) -> Tensor:
    remedy = "Solve on the CPU, or give the product as a function, which needs no factors"
    require_float64(x.device, "Factoring a matrix", remedy)
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


class Factored(LinearSystem):
    """A system with factors in float64.

    `factor` returns its parameters, and what `_invert` needs.
    """

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable, grams)
        self.exact_pull = None if self.pull is None else in_double(self.pull.detach())

    def without_data(self) -> Self:
        twin = super().without_data()
        twin.exact_pull = None
        return twin

    def _invert(self, factors: Any, right: Tensor) -> Tensor:
        raise NotImplementedError

    def inverse(self, parameters: SubproblemParameters, right: Tensor) -> Tensor:
        return self._invert(self.factor(parameters)[1], in_double(right)).to(right.dtype)

    def _exact_right_side(self, parameters: SubproblemParameters, request: Request) -> Tensor:
        return in_double(self._right_side(parameters, request).detach())

    def solve(self, factors: Any, request: Request) -> Minimiser:
        parameters, inverse = factors
        whole = self._exact_right_side(parameters, request)
        point = self._invert(inverse, whole if self.exact_pull is None else whole + self.exact_pull)
        point = point.to(self.space.dtype)
        if not torch.is_grad_enabled():
            return self._minimiser(point, request)
        # The factors are constants. One step of refinement carries the exact gradient, where
        # differentiating an eigendecomposition would fail at repeated eigenvalues.
        right = self._system_right_side(parameters, request)
        defect = right - self._system_once(parameters, point)
        change = self._invert(inverse, in_double(defect - defect.detach())).to(right.dtype)
        return self._minimiser(point + change, request)
