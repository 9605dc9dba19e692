"""The step of `solver.step` in fused kernels. It updates v and u where they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._tensors import per_sample
from ...prox.formulas import Formula
from ..convergence.residual import Metric, Sums, measure
from ..problem import Iterate, Problem, Start
from ..step import Evidence, StepParameters
from ..stepper import Stepper, Tested
from ..subproblems import Minimiser
from .backend import SUMS, Backend, BlockState, CertificateArrays
from .blocks import dense, describe
from .gap import GapSums
from .systems import AnySystem, DiagonalSystem, Targets


@dataclass(frozen=True, eq=False)
class Prepared:
    parameters: StepParameters
    coefficients: Any  # from `Backend.coefficients`
    factors: Any  # from the system's `factor`


class Certified(NamedTuple):
    """The certificate's vectors and sums from a tested step."""

    evidence: Evidence
    sums: Sequence[Tensor]  # for each block, what its `certify` returns


# Solves step (a), given its targets. Also returns memory for r of each block, if that is wanted.
SystemSolver = Callable[[Targets, Tensor], tuple[Minimiser, Sequence[Tensor | None]]]


class FusedStepper(Stepper):
    def __init__(
        self,
        problem: Problem,
        formulas: Sequence[Formula],
        backend: Backend,
        system: AnySystem | None = None,
    ) -> None:
        super().__init__(problem, False, backend.per_sample)
        self.name, self.backend, self.formulas = backend.name, backend, formulas
        self.system = (
            system
            or DiagonalSystem.of(problem, formulas, backend)
            or DiagonalSystem.of_dictionary(problem, formulas, backend)
            or AnySystem(problem)
        )
        rows = enumerate(zip(formulas, self.system.differences, strict=True))
        self.blocks = [backend.block(describe(problem, index, *row)) for index, row in rows]
        self._targets: Targets | None = None
        self._certificate: list[CertificateArrays] = []

    def prepare(self, parameters: StepParameters) -> Prepared:
        space, theta = self.problem.s.space, parameters.theta
        for x in (*parameters.beta, parameters.mu, *([] if theta is None else [theta])):
            # The kernels read raw memory, and a user's schedule may return anything.
            fits = x.shape in ((1,), space.shape[:1])
            if not fits or (x.dtype, x.device) != (space.real, space.device):
                raise ValueError(f"β, μ and θ must be {space.real} tensors (N,) on {space.device}.")
        k = self.backend.coefficients(parameters, space.shape[0])
        return Prepared(parameters, k, self.system.factor(parameters, k))

    def rescaled(self, z: Iterate, factors: Sequence[Tensor]) -> Iterate:
        for u, factor in zip(z.u, factors, strict=True):
            u.mul_(per_sample(factor, u.ndim))
        return z

    def step(self, prepared: Prepared, anchor: Start, z: Iterate) -> Iterate:
        return self.steps(prepared, anchor, z, 1)

    def steps(self, prepared: Prepared, anchor: Start, z: Iterate, count: int) -> Iterate:
        return self.run(prepared, anchor, z, count, certified=False)[0]

    def test(self, prepared: Prepared, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        return self.stretch(prepared, anchor, z, metric, 1)

    def stretch(
        self, prepared: Prepared, anchor: Start, z: Iterate, metric: Metric, steps: int
    ) -> Tested:
        z, found = self.run(prepared, anchor, z, steps, certified=True)
        assert found is not None
        return self.tested(prepared, anchor, z, metric, found)

    def tested(
        self, prepared: Prepared, anchor: Start, z: Iterate, metric: Metric, found: Certified
    ) -> Tested:
        layouts = [block.gap_sums for block in self.blocks]
        sums = self.per_sample(_collected, found.sums, layouts)
        given = prepared.parameters, metric, anchor, z, found.evidence, sums, self.per_sample
        return z, found.evidence, measure(self.problem, *given)

    def run(
        self,
        prepared: Prepared,
        anchor: Start,
        z: Iterate,
        count: int,
        certified: bool,
        solve: SystemSolver | None = None,
    ) -> tuple[Iterate, Certified | None]:
        """Take `count` steps, of which the last may be `certified`."""
        k, s, states = prepared.coefficients, z.s, block_states(z, anchor)
        looks_ahead = prepared.parameters.theta is None and all(b.looks_ahead for b in self.blocks)
        targets, found, solve = None, None, solve or partial(self._solve, prepared)
        for left in reversed(range(count)):
            targets = targets or self.gather(k, states)
            solved, r = solve(targets, s)
            s, targets = solved.point, self.system.targets() if looks_ahead and left else None
            if certified and not left:
                found = self.certify(k, states, solved, r)
            else:
                states = self.update(k, states, solved, r, targets)
        return iterate_of(s, states), found

    def _solve(
        self, prepared: Prepared, targets: Targets, previous: Tensor
    ) -> tuple[Minimiser, Sequence[Tensor | None]]:
        return self.system.solve(prepared.factors, targets, previous), [None] * len(self.blocks)

    def gather(self, k: Any, states: Sequence[BlockState]) -> Targets:
        targets = self._targets or self.system.targets()
        if self.backend.reuses_memory and targets.sides is not None:
            self._targets = targets
        for block, state, target in zip(self.blocks, states, targets.of_blocks, strict=True):
            block.gather(k, state, target)
        return targets

    def update(
        self,
        k: Any,
        states: Sequence[BlockState],
        solved: Minimiser,
        r: Sequence[Tensor | None],
        ahead: Targets | None = None,
    ) -> list[BlockState]:
        return [
            block.update(k, states[i], dense(solved.images[i]), r[i], ahead and ahead.of_blocks[i])
            for i, block in enumerate(self.blocks)
        ]

    def certify(
        self, k: Any, states: Sequence[BlockState], solved: Minimiser, r: Sequence[Tensor | None]
    ) -> Certified:
        spaces = self.problem.blocks
        vectors = self._certificate or [
            CertificateArrays(x.empty(), x.empty(), x.empty()) for x in spaces
        ]
        is_recorded = r[0] is not None  # autograd then owns the arrays
        self._certificate = vectors if self.backend.reuses_memory and not is_recorded else []
        sums = [
            block.certify(k, states[i], dense(solved.images[i]), r[i], vectors[i])
            for i, block in enumerate(self.blocks)
        ]
        u_tilde, q, p = zip(*vectors, strict=True)
        return Certified(exact_evidence(u_tilde, q, p, solved.error()), sums)


def _collected(rows: Sequence[Tensor], layouts: Sequence[GapSums | None]) -> Sums:
    pairs = zip(rows, layouts, strict=True)
    measures = [layout.measures(x) for x, layout in pairs if layout is not None]
    own = [x[:SUMS] for x in rows] if measures else list(rows)
    p, q, pq, v, u, moved_v, moved_u = torch.stack(own, 1).unbind()
    complete = measures if len(measures) == len(rows) else None
    return Sums(p, q, pq, v, u, moved_v, moved_u, measures=complete)


def exact_evidence(
    u_tilde: Sequence[Tensor], q: Sequence[Tensor], p: Sequence[Tensor], error: Tensor | None
) -> Evidence:
    """Evidence with no proximal terms, in which only s may have an `error`."""
    exact = [None] * len(p)
    return Evidence(u_tilde, q, p, [None, *exact], [error, *exact])


def block_states(z: Iterate, anchor: Start) -> list[BlockState]:
    """The iterate and the anchor, block by block, as the kernels take them."""

    def whole(x: Tensor | None, v: Tensor) -> Tensor | None:
        if x is not None and (x.shape, x.dtype) != (v.shape, v.dtype):
            x = x.to(v.dtype).expand_as(v)
        return None if x is None else dense(x)

    return [
        BlockState(dense(v), dense(u), whole(v0, v), whole(x0, v))
        for v, u, v0, x0 in zip(z.v, z.u, anchor.v, anchor.x, strict=True)
    ]


def iterate_of(s: Tensor, states: Sequence[BlockState]) -> Iterate:
    v = [state.v for state in states]
    return Iterate(s, v, v, [state.u for state in states if state.u is not None])
