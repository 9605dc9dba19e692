"""Giving g a block of its own, where linearising it behind a dense matrix would be slow.

g(s) becomes g(y′) with y′ = s. What is left of the s-step is a linear system with dense factors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._tensors import total
from ..ops.linear_map import LinearMap, identity
from ..prox.function import Function
from .solution import Certificate, Solution, packed, unpacked
from .subproblems import Variable, direct_method
from .units import with_residuals


@dataclass(frozen=True, eq=False)
class CopyOfS:
    maps: Sequence[LinearMap]  # the blocks of D, for the whole batch

    @staticmethod
    def of(s: Variable) -> CopyOfS | None:
        """The splitting with a copy of s, if that allows dense factors; else None."""
        copy = identity(s.maps[0].domain)
        method = direct_method([*s.grams(), copy.gram()], copy.domain.shape)
        is_prox = s.function.prox is not None and s.function.quadratic is None
        return CopyOfS(s.maps) if is_prox and method in ("eigen", "cholesky") else None

    def applied(
        self, variables: Sequence[Variable], c: Sequence[Tensor | None]
    ) -> tuple[list[Variable], list[Tensor | None]]:
        s, *y = variables
        copy, block = identity(s.maps[0].domain), len(s.maps)
        free = Variable(Function(), [*s.maps, copy], [*s.blocks, block])
        return [free, *y, Variable(s.function, [copy], [block])], [*c, None]

    def start(self, s: Any, y: Any, x: Any, variables: int) -> tuple[Any, Any, Any]:
        """Extend a start to the copy, which begins at s with the multiplier that balances the
        others.
        """
        y = [None] * variables if y is None else unpacked(y)
        x = [None] * len(self.maps) if x is None else unpacked(x)
        if len(y) != variables or len(x) != len(self.maps):
            raise ValueError(f"The start needs {variables} blocks in y, and {len(self.maps)} in x.")
        pairs = zip(self.maps, x, strict=True)
        pulls = [-D.transposed(t) for D, t in pairs if getattr(t, "shape", ()) == D.codomain.shape]
        return s, (*y, s), (*x, total(pulls) if pulls else None)

    def undo(self, solution: Solution) -> Solution:
        """The solution of the caller's problem, whose s is y′. Its β keep the added block."""

        def own(blocks: Any) -> Any:
            return packed(blocks[:-1])

        old, ray, (_, y, x) = solution.certificate, solution.ray, solution.iterate
        p = [own_p - D(old.p[-1]) for own_p, D in zip(old.p, self.maps, strict=False)]
        found = Certificate(old.b, own(old.a), own(old.q), packed(p), old.r_y[-1], own(old.r_y))
        restored = replace(
            solution,
            s=solution.y[-1],
            y=own(solution.y),
            x=own(solution.x),
            certificate=found,
            iterate=(y[-1], own(y), own(x)),
            ray=ray and (ray[1][-1], own(ray[1])),
        )
        return with_residuals(restored)
