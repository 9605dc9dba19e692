"""Rescaling a layer's variable so that the columns of its matrix have equal norms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._tensors import magnitude_squared, total
from ..ops.linear_map import LinearMap, compose
from ..ops.matrix import TOLERATED, power_of_two, uneven
from ..ops.space import Space
from ..prox.base import Prox
from ..prox.function import Term
from ..solver.solution import Solution, packed, unpacked
from ..solver.subproblems.dense import LARGEST_CHOLESKY
from ..solver.units import diagonal, in_units, with_residuals

_PROBES = 32  # enough that random error stays well within the tolerated ratio
_FAINT = 0.25  # the weakest columns, up to this share, are scaled like the next stronger one


def _estimated_scales(linear: LinearMap) -> Tensor | None:
    """Estimate `column_scales` for an operator without structure, from its adjoint of noise."""
    space = linear.domain
    is_vector = space.size == space.shape[-1] <= LARGEST_CHOLESKY  # pixels share one unit
    if linear.gram() is not None or not is_vector:
        return None
    pulls = [linear.transposed(linear.codomain.probe(seed)) for seed in range(_PROBES)]
    power = total(map(magnitude_squared, pulls)).flatten(1)
    # A few weak columns, such as those at a convolution's borders, are left to the prior.
    power = power.maximum(power.quantile(_FAINT, 1, keepdim=True))
    scales = uneven(power, TOLERATED).view(space.shape)
    return scales if (scales != 1).any() else None


def column_scales(linear: LinearMap, tolerated: float) -> Tensor | None:
    """The norms of a matrix's columns over their geometric mean, to broadcast against its input.

    They are 1 for a sample whose norms are within a factor of `tolerated`, and None if all are.
    """
    gram = linear.gram()
    if gram is None or gram.kind not in ("dense", "pixel") or (gram.kind == "pixel" and gram.exact):
        return None
    power = magnitude_squared(gram.values) if gram.kind == "dense" else gram.values
    power = power.reshape(len(power), -1, power.shape[-1]).sum(1)
    scales = uneven(power, tolerated).reshape(len(power), *[1] * (linear.domain.ndim - 2), -1)
    return scales if (scales != 1).any() else None


@dataclass(frozen=True, eq=False)
class Units:
    """The factors `e` by which the solver's variable is the caller's: s = e · x."""

    e: Tensor

    @staticmethod
    def of(forward: LinearMap, priors: Sequence[Prox]) -> Units | None:
        """The units that equalise the columns; None if they are equal or a prior couples the
        entries.
        """
        terms = [term for prior in priors for term in prior._terms(forward.domain)]
        if not all(term.map.scale == 1 and term.function.separable for term in terms):
            return None
        scales = column_scales(forward, TOLERATED)
        scales = _estimated_scales(forward) if scales is None else scales
        return None if scales is None else Units(power_of_two(scales))

    def operator(self, forward: LinearMap) -> LinearMap:
        space = forward.domain
        scaled = compose(forward, diagonal(1 / space.rows(self.e, "The matrix"), space))
        return scaled if forward.factors else replace(scaled, factors=())  # still one matrix

    def term(self, term: Term, space: Space) -> Term:
        return Term(term.map, in_units(term.function, space.rows(self.e, "The matrix")))

    def start(self, parts: tuple[Any, Any, Any], owners: Sequence[int | None]) -> tuple[Any, ...]:
        s, y, x = parts
        return self._times(s, 1), self._blocks(y, 1, owners), self._blocks(x, -1, owners)

    def undo(self, solution: Solution) -> Solution:
        """The solution in the caller's units. Only its `residual` stays in those of the solve."""

        def blocks(vectors: Any, power: int) -> Any:
            return self._blocks(vectors, power, solution._owners)

        old, (s, y, x) = solution.certificate, solution.iterate
        found = replace(
            old,
            q=blocks(old.q, 1),
            p=blocks(old.p, -1),
            r_s=old.r_s * self.e,
            r_y=blocks(old.r_y, 1),
        )
        changed = replace(
            solution,
            s=solution.s / self.e,
            y=blocks(solution.y, -1),
            x=blocks(solution.x, 1),
            iterate=(s / self.e, blocks(y, -1), blocks(x, 1)),
            certificate=found,
        )
        return with_residuals(changed)

    def _times(self, x: Any, power: int) -> Any:
        return x * self.e**power if isinstance(x, Tensor) else x

    def _blocks(self, vectors: Any, power: int, owners: Sequence[int | None]) -> Any:
        """Scale the priors' blocks, which are copies of s, and leave that of the fidelity."""
        if vectors is None or len(unpacked(vectors)) != len(owners):
            return vectors  # a start with the wrong blocks is refused when it is bound
        pairs = zip(unpacked(vectors), owners, strict=True)
        return packed([x if owner is None else self._times(x, power) for x, owner in pairs])
