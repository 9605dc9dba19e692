"""Solving for the unknown in units that give a matrix's columns equal norms.

No one β suits columns of unequal scale. With s′ = e·s the matrix becomes A/e, and a function of
single entries keeps its prox. The units e are powers of two, so the change is exact.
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
from ..ops.space import Space
from ..prox.base import Prox
from ..prox.function import Function, Term, after
from ..solver.solution import Solution, packed, unpacked

_TOLERATED = 8.0  # the ratio of the largest to the smallest norm that is left alone


def column_scales(linear: LinearMap, tolerated: float) -> Tensor | None:
    """The norms of a matrix's columns over their geometric mean, to broadcast against its input.

    They are 1 for a sample whose norms are within a factor of `tolerated`, and None if all are.
    """
    gram = linear.gram()
    if gram is None or gram.kind not in ("dense", "pixel") or (gram.kind == "pixel" and gram.exact):
        return None
    power = magnitude_squared(gram.values) if gram.kind == "dense" else gram.values
    power = power.reshape(len(power), -1, power.shape[-1]).sum(1)
    used = power > 0
    logs = torch.where(used, power, 1).log() / 2
    logs = used * (logs - ratio(logs.sum(1, True), used.sum(1, True).to(logs.dtype)))
    uneven = (logs.amax(1, True) - logs.amin(1, True)).exp() > tolerated
    scales = (uneven * logs).exp().reshape(len(logs), *[1] * (linear.domain.ndim - 2), -1)
    return scales if uneven.any() else None


@dataclass(frozen=True, eq=False)
class Units:
    e: Tensor

    @staticmethod
    def of(forward: LinearMap, priors: Sequence[Prox]) -> Units | None:
        """None if they are not needed, or a prior ties entries together."""
        scales = column_scales(forward, _TOLERATED)
        if scales is None:
            return None
        terms = [term for prior in priors for term in prior._terms(forward.domain)]
        if not all(term.map.scale == 1 and term.function.separable for term in terms):
            return None
        return Units(torch.exp2(scales.log2().round()))

    def operator(self, forward: LinearMap) -> LinearMap:
        space = forward.domain
        e = space.rows(self.e, "The matrix")

        def divide(x: Tensor) -> Tensor:
            return x / e

        def pullback(gram: Gram) -> Gram:
            if gram.kind == "dense":
                return gram.with_values(gram.values / e.reshape(len(e), 1, -1))
            return gram.diagonal("pixel", space).weighted(e**-2)

        scaled = compose(forward, LinearMap(space, space, divide, divide, pullback))
        return scaled if forward.factors else replace(scaled, factors=())  # still one matrix

    def term(self, term: Term, space: Space) -> Term:
        e, f = space.rows(self.e, "The matrix"), term.function

        def prox(v: Tensor, step: Tensor) -> Tensor:
            assert f.prox is not None
            return f.prox(v / e, step / e.square()) * e

        slope = None if f.slope is None else f.slope / sample_mean(e)
        value = after(f.value, lambda x: x / e)
        return Term(term.map, Function(prox, slope=slope, value=value, constraint=f.constraint))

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
        return replace(
            solution,
            s=solution.s / self.e,
            y=blocks(solution.y, -1),
            x=blocks(solution.x, 1),
            iterate=(s / self.e, blocks(y, -1), blocks(x, 1)),
            certificate=found,
            primal_residual=_norm(unpacked(found.p)),
            dual_residual=_norm([found.r_s, *unpacked(found.r_y)]),
        )

    def _times(self, x: Any, power: int) -> Any:
        return x * self.e**power if isinstance(x, Tensor) else x

    def _blocks(self, vectors: Any, power: int, owners: Sequence[int | None]) -> Any:
        """The priors' blocks are copies of s. The fidelity's, which has no owner, is not."""
        if vectors is None or len(unpacked(vectors)) != len(owners):
            return vectors  # a start with the wrong blocks is refused when it is bound
        pairs = zip(unpacked(vectors), owners, strict=True)
        return packed([x if owner is None else self._times(x, power) for x, owner in pairs])


def _norm(vectors: Sequence[Tensor]) -> Tensor:
    return total(squared_norm(x.detach()) for x in vectors).sqrt()
