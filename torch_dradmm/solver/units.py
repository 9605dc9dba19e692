"""Solving in units that even out a matrix's rows and columns, by Ruiz's equilibration.

No one β suits rows or columns of unequal scale. With v′ = e·v the matrix becomes A/e, and a
function of single entries keeps its prox. All units are powers of two, so the change is exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import magnitude_squared, ratio, sample_mean, squared_norm, total
from ..ops.gram import Gram
from ..ops.linear_map import LinearMap, compose
from ..ops.matrix import TOLERATED, power_of_two, uneven
from ..ops.space import Space
from ..prox.function import Function, after
from .solution import Certificate, Solution, unpacked
from .subproblems import Variable

_SWEEPS = 8


def diagonal(factors: Tensor, space: Space) -> LinearMap:
    """The map that multiplies the last axis by positive `factors`, `(N or 1, …, n)`."""

    def multiply(x: Tensor) -> Tensor:
        return x * factors

    def pullback(gram: Gram) -> Gram:
        if gram.kind == "dense":
            return gram.with_values(gram.values * factors.reshape(len(factors), 1, -1))
        return gram.diagonal("pixel", space).weighted(factors.square())

    return LinearMap(space, space, multiply, multiply, pullback)


def in_units(f: Function, e: Tensor) -> Function:
    """v′ ↦ f(v′/e), for a separable f."""

    def prox(v: Tensor, step: Tensor) -> Tensor:
        assert f.prox is not None
        return f.prox(v / e, step / e.square()) * e

    slope = None if f.slope is None else f.slope / sample_mean(e)
    value = after(f.value, lambda x: x / e)
    return Function(prox, slope=slope, value=value, signed=f.signed, constraint=f.constraint)


def with_residuals(solution: Solution) -> Solution:
    """Recompute the primal and dual residuals from the vectors of the certificate."""

    def norm(vectors: Sequence[Tensor]) -> Tensor:
        return total(squared_norm(x.detach()) for x in vectors).sqrt()

    found = solution.certificate
    dual = norm([found.r_s, *unpacked(found.r_y)])
    return replace(solution, primal_residual=norm(unpacked(found.p)), dual_residual=dual)


@dataclass(frozen=True, eq=False)
class ConstraintUnits:
    """Units for one block: `rows`·(Cy + Ds − c) = 0, in s′ = `of_s`·s and y′ = `of_y`·y."""

    rows: Tensor
    of_s: Tensor | None
    of_y: Tensor | None

    @staticmethod
    def of(s: Variable, y: Variable) -> ConstraintUnits | None:
        """The units for these variables, or None.

        Each map must be a dense matrix or a multiple of I.
        """
        variables, powers = (s, y), list[Tensor | None]()
        for each in variables:
            (linear,), gram = each.maps, each.maps[0].gram()
            count = linear.codomain.shape[-1]
            if gram and gram.kind == "dense" and gram.exact and gram.values.shape[1] == count:
                powers.append(magnitude_squared(gram.values))
            elif linear.scale is not None and each.function.separable:
                powers.append(None)
            else:
                return None
        matrices = [power for power in powers if power is not None]
        if not matrices or s.maps[0].codomain.ndim != 2:
            return None
        weights = torch.ones_like(matrices[0][..., :1])  # of the rows, squared
        for _ in range(_SWEEPS):
            sizes = total([ratio(x, (weights * x).sum(1, True)).sum(2, True) for x in matrices])
            weights = ratio(torch.ones_like(sizes), sizes)
        # Ruiz's weights vary by chance too, so the given rows decide whether they are used.
        given = uneven(total([x.sum(2) for x in matrices]), TOLERATED)
        rows = power_of_two(torch.where((given != 1).any(1, True), uneven(weights[..., 0], 0), 1))
        units: list[Tensor | None] = []
        for each, power in zip(variables, powers, strict=True):
            if power is None or not each.function.separable:
                units.append(rows if power is None else None)
            else:
                units.append(power_of_two(uneven((rows[..., None] ** 2 * power).sum(1), TOLERATED)))
        needed = any((x != 1).any() for x in (rows, *units) if x is not None)
        return ConstraintUnits(rows, *units) if needed else None

    def applied(
        self, s: Variable, y: Variable, c: Tensor | None
    ) -> tuple[Variable, Variable, Tensor | None]:
        block = s.maps[0].codomain
        rows = block.rows(self.rows, "The matrix")

        def changed(old: Variable, e: Tensor | None) -> Variable:
            (linear,), function = old.maps, old.function
            if e is not None:
                e = block.rows(e, "The matrix")
                function = in_units(function, e)
            if linear.scale is None:
                linear = linear if e is None else compose(linear, diagonal(1 / e, linear.domain))
                linear = compose(diagonal(rows, block), linear)
            return replace(old, function=function, maps=[linear])

        return changed(s, self.of_s), changed(y, self.of_y), None if c is None else c * rows

    def start(self, s: Any, y: Any, x: Any) -> tuple[Any, Any, Any]:
        return _times(s, self.of_s, 1), _times(y, self.of_y, 1), _times(x, self.rows, -1)

    def undo(self, solution: Solution) -> Solution:
        """The solution in the caller's units. Only its `residual` stays in those of the solve."""

        def point(s: Tensor, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return _times(s, self.of_s, -1), _times(y, self.of_y, -1), x * self.rows

        old, (s, y, x) = solution.certificate, point(solution.s, solution.y, solution.x)
        found = Certificate(
            *point(old.b, old.a, old.q),
            old.p / self.rows,
            _times(old.r_s, self.of_s, 1),
            _times(old.r_y, self.of_y, 1),
        )
        iterate, ray = point(*solution.iterate), solution.ray and point(*solution.ray, x)[:2]
        return with_residuals(
            replace(solution, s=s, y=y, x=x, iterate=iterate, certificate=found, ray=ray)
        )


def _times(x: Any, e: Tensor | None, power: int) -> Any:
    """x · e^power. A start of the wrong shape is left unchanged, to be refused when it is bound."""
    x = x[0] if isinstance(x, tuple | list) and len(x) == 1 else x
    fits = isinstance(x, Tensor) and e is not None and x.shape[-1:] in ((), (1,), e.shape[-1:])
    return x * e**power if fits and e is not None else x
