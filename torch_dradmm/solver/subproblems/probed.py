"""A small system without structure, whose matrices are read off its operators column by column.

That costs one product for each unknown, and a factorisation. So a solve begins with conjugate
gradients, and changes over once those have cost as much.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._precision import has_float64
from ...ops.gram import Gram
from .base import Variable
from .dense import LARGEST_CHOLESKY, Cholesky

_MOST_ENTRIES = 2**26  # of all samples' matrices together
_FLOPS_OF_A_PRODUCT = 2e6  # about what Python's overhead of a small product is worth
WANTED = "probing wanted"  # the key in a call's cache, once its solve has changed over


def break_even(variable: Variable) -> float:
    """The number of CG steps that cost as much as probing; infinite for a large system."""
    space, fit = variable.maps[0].domain, variable.function.quadratic
    maps = [*variable.maps, *([] if fit is None else [fit.map])]
    rows = sum(max(linear.codomain.size, space.size) for linear in maps)
    fits = space.size <= LARGEST_CHOLESKY and space.shape[0] * rows * space.size <= _MOST_ENTRIES
    if not (fits and has_float64(space.device)) or variable.metric is not None:
        return float("inf")
    return space.size + space.size**3 / _FLOPS_OF_A_PRODUCT


class Probed(Cholesky):
    name = "dense Cholesky of the probed operators"

    def __init__(self, variable: Variable) -> None:
        self.space, fit = variable.maps[0].domain, variable.function.quadratic
        terms: list[Callable[[Tensor], Tensor]] = list(variable.maps)
        if fit is not None:
            terms.append(lambda x: fit.weight.sqrt() * fit.map(x))
        super().__init__(variable, [Gram("dense", self._columns(term)) for term in terms])

    @torch.no_grad()
    def _columns(self, term: Callable[[Tensor], Tensor]) -> Tensor:
        """The matrix `(N, m, n)` of a linear `term`, on flattened samples."""
        space = self.space
        eye = torch.eye(space.size, dtype=space.dtype, device=space.device)
        units = [unit.view(space.shape[1:]).expand(space.shape) for unit in eye]
        matrix = torch.stack([term(unit).flatten(1) for unit in units], 2)
        if matrix.is_complex() and not space.dtype.is_complex:
            return torch.cat([matrix.real, matrix.imag], 1)
        return matrix

    def _invert(self, factors: Any, right: Tensor) -> Tensor:
        return super()._invert(factors, right.flatten(1)).reshape(right.shape)
