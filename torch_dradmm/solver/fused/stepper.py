"""The step of `solver.step` in fused kernels. It updates v and u where they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._tensors import per_sample
from ...prox.formulas import Formula
from ..convergence.residual import Metric, Sums, measure
from ..problem import Iterate, Problem, Start
from ..step import Evidence, StepParameters
from ..stepper import Stepper, Tested
from ..subproblems import Minimiser
from .arrays import Scalars, of_samples
from .blocks import FusedBlock, formulas_of
from .library import Kernels, is_enabled, kernels_for
from .systems import AnySystem, DiagonalSystem


@dataclass(frozen=True, eq=False)
class Prepared:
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

    @staticmethod
    def of(problem: Problem) -> FusedStepper | None:
        """None unless the kernels can take this problem, here and now."""
        space = problem.s.space
        formulas = formulas_of(problem) if space.device.type == "cpu" and is_enabled() else None
        kernels = None if formulas is None else kernels_for(space.real)
        return (
            None
            if formulas is None or kernels is None
            else FusedStepper(problem, formulas, kernels)
        )

    def prepare(self, parameters: StepParameters) -> Prepared:
        space, theta = self.problem.s.space, parameters.theta
        for x in (*parameters.beta, parameters.mu, *([] if theta is None else [theta])):
            # The kernels read raw memory, and a user's schedule may return anything.
            if (x.dtype, x.device) != (space.real, space.device) or x.shape not in [
                (1,),
                space.shape[:1],
            ]:
                raise ValueError(f"β, μ and θ must be {space.real} tensors (N,) on {space.device}.")
        scalars = Scalars(of_samples(parameters.mu), of_samples(theta), parameters.relaxation)
        return Prepared(parameters, scalars, self.system.factor(parameters))

    def rescaled(self, z: Iterate, factors: Sequence[Tensor]) -> Iterate:
        for u, factor in zip(z.u, factors, strict=True):
            u.mul_(per_sample(factor, u.ndim))
        return z

    def step(self, prepared: Prepared, anchor: Start, z: Iterate) -> Iterate:
        z = self.loaded(prepared, anchor, z)
        return replace(z, s=self.advance(prepared, z.s))

    def test(self, prepared: Prepared, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        return self.stretch(prepared, anchor, z, metric, 1)

    def stretch(
        self, prepared: Prepared, anchor: Start, z: Iterate, metric: Metric, steps: int
    ) -> Tested:
        z = self.loaded(prepared, anchor, z)
        s = z.s
        for _ in range(steps - 1):
            s = self.advance(prepared, s)
        s, evidence, sums = self.advance_and_certify(prepared, s)
        z = replace(z, s=s)
        return (
            z,
            evidence,
            measure(self.problem, prepared.parameters, metric, anchor, z, evidence, sums),
        )

    def loaded(self, prepared: Prepared, anchor: Start, z: Iterate) -> Iterate:
        """The iterate at whose blocks the kernels now point."""
        v, u = ([x.resolve_neg().contiguous() for x in vector] for vector in (z.v, z.u))
        for block, *state in zip(
            self.blocks, prepared.parameters.beta, v, u, anchor.v, anchor.x, strict=True
        ):
            block.load(*state)
        return Iterate(z.s, v, v, u)

    def advance(self, prepared: Prepared, s: Tensor) -> Tensor:
        """One step of the loaded iterate, from the last s to the new one."""
        solved = self._minimiser(prepared, s)
        for block, image in zip(self.blocks, solved.images, strict=True):
            block.update(prepared.scalars, image)
        return solved.point

    def advance_and_certify(self, prepared: Prepared, s: Tensor) -> tuple[Tensor, Evidence, Sums]:
        solved = self._minimiser(prepared, s)
        pairs = zip(self.blocks, solved.images, strict=True)
        vectors, sums = zip(*[block.test(prepared.scalars, x) for block, x in pairs], strict=True)
        (u_tilde, q, p), exact = zip(*vectors, strict=True), [None] * len(self.blocks)
        evidence = Evidence(u_tilde, q, p, [None, *exact], [solved.error(), *exact])
        return solved.point, evidence, Sums(*torch.stack(sums, 1).unbind())

    def _minimiser(self, prepared: Prepared, s: Tensor) -> Minimiser:
        return self.system.solve(prepared.factors, prepared.scalars, self.blocks, s)
