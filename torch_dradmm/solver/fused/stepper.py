"""The step of `solver.step` in fused kernels. It updates v and u where they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ...prox.formulas import Formula
from ..convergence.residual import Metric, Sums, measure
from ..problem import Iterate, Problem, Start
from ..step import Evidence, StepParameters
from ..stepper import Stepper, Tested
from ..subproblems import Minimiser
from .arrays import Scalars, of_samples
from .blocks import FusedBlock
from .library import Kernels
from .systems import AnySystem, DiagonalSystem


@dataclass(frozen=True, eq=False)
class _Prepared:
    parameters: StepParameters
    scalars: Scalars
    factors: Any


class FusedStepper(Stepper):
    name = "fused"

    def __init__(self, problem: Problem, formulas: Sequence[Formula], kernels: Kernels) -> None:
        super().__init__(problem, regularized=False)
        diagonal = DiagonalSystem.suits(problem)
        self.system = DiagonalSystem(problem, kernels) if diagonal else AnySystem(problem)
        self.blocks = [
            FusedBlock(linear.codomain, formula, linear.differences if diagonal else None, kernels)
            for linear, formula in zip(problem.s.variable.maps, formulas, strict=True)
        ]

    def prepare(self, parameters: StepParameters) -> _Prepared:
        space, theta = self.problem.s.space, parameters.theta
        for x in (*parameters.beta, parameters.mu, *([] if theta is None else [theta])):
            # The kernels read raw memory, and a user's schedule may return anything.
            if (x.dtype, x.device) != (space.real, space.device) or x.shape not in [
                (1,),
                space.shape[:1],
            ]:
                raise ValueError(f"β, μ and θ must be {space.real} tensors (N,) on {space.device}.")
        scalars = Scalars(of_samples(parameters.mu), of_samples(theta), parameters.relaxation)
        return _Prepared(parameters, scalars, self.system.factor(parameters))

    def step(self, prepared: _Prepared, anchor: Start, z: Iterate) -> Iterate:
        s, z = self._minimiser(prepared, anchor, z)
        for block, image in zip(self.blocks, s.images, strict=True):
            block.update(prepared.scalars, image)
        return z

    def test(self, prepared: _Prepared, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        s, z = self._minimiser(prepared, anchor, z)
        pairs = zip(self.blocks, s.images, strict=True)
        vectors, sums = zip(*[block.test(prepared.scalars, x) for block, x in pairs], strict=True)
        (u_tilde, q, p), exact = zip(*vectors, strict=True), [None] * len(self.blocks)
        evidence = Evidence(u_tilde, q, p, [None, *exact], [s.error(), *exact])
        found = Sums(*torch.stack(sums, 1).unbind())
        return (
            z,
            evidence,
            measure(self.problem, prepared.parameters, metric, anchor, z, evidence, found),
        )

    def _minimiser(
        self, prepared: _Prepared, anchor: Start, z: Iterate
    ) -> tuple[Minimiser, Iterate]:
        """s, and the iterate whose blocks the kernels now point at."""
        v, u = ([x.resolve_neg().contiguous() for x in vector] for vector in (z.v, z.u))
        for block, *state in zip(
            self.blocks, prepared.parameters.beta, v, u, anchor.v, anchor.x, strict=True
        ):
            block.load(*state)
        s = self.system.solve(prepared.factors, prepared.scalars, self.blocks, z.s)
        return s, Iterate(s.point, v, v, u)
