"""Fused steps that autograd can pass through."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..._tensors import tensors_of
from ...prox.formulas import Formula
from ..convergence.residual import Metric
from ..problem import Iterate, Problem, Start, add
from ..step import StepParameters
from ..stepper import Stepper, Tested
from ..subproblems import Minimiser, Request
from ..subproblems.spectral import Spectral
from .backend import Backend
from .stepper import Certified, FusedStepper, Prepared, exact_evidence
from .stretch import Sources, recorded_steps
from .systems import AnySystem, DiagonalSystem


class RecordedStepper(Stepper):
    """The kernels differentiate a diagonal system themselves, and leave any other to autograd."""

    def __init__(self, problem: Problem, formulas: Sequence[Formula], backend: Backend) -> None:
        super().__init__(problem, False, backend.per_sample)
        system = DiagonalSystem.of(problem, formulas, backend)
        # The kernels know the gradient of no map's tensors but the one convolution's.
        self.is_whole = system is not None and not system.others
        self.fused = FusedStepper(
            problem, formulas, backend, system if self.is_whole else AnySystem(problem)
        )
        self.name = backend.name

    @staticmethod
    def suits(problem: Problem) -> bool:
        """A quadratic's formula holds the reciprocal of its weight, which has no gradient at 0."""
        weights = [f.quadratic.weight for f in problem.block_functions if f.quadratic is not None]
        return not any(weight.requires_grad for weight in weights)

    def prepare(self, parameters: StepParameters) -> Prepared:
        return self.fused.prepare(parameters)

    def step(self, prepared: Prepared, anchor: Start, z: Iterate) -> Iterate:
        return self.steps(prepared, anchor, z, 1)

    def steps(self, prepared: Prepared, anchor: Start, z: Iterate, count: int) -> Iterate:
        return self._run(prepared, anchor, z, count, certified=False)[0]

    def test(self, prepared: Prepared, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        return self.stretch(prepared, anchor, z, metric, 1)

    def stretch(
        self, prepared: Prepared, anchor: Start, z: Iterate, metric: Metric, steps: int
    ) -> Tested:
        z, found = self._run(prepared, anchor, z, steps, certified=True)
        assert found is not None
        return self.fused.tested(prepared, anchor, z, metric, found)

    def _run(
        self, prepared: Prepared, anchor: Start, z: Iterate, count: int, certified: bool
    ) -> tuple[Iterate, Certified | None]:
        """The gradient of β, μ or θ needs the state before each step, so those go one by one."""
        if self.is_whole and not any(x.requires_grad for x in tensors_of(prepared.parameters)):
            return self._record(prepared, anchor, z, count, certified)
        for _ in range(count - 1):
            z, _ = self._record(prepared, anchor, z, 1, certified=False)
        return self._record(prepared, anchor, z, 1, certified)

    def _record(
        self, prepared: Prepared, anchor: Start, z: Iterate, count: int, certified: bool
    ) -> tuple[Iterate, Certified | None]:
        s, solved = self.problem.s, None
        sources = Sources(z.v, z.u, anchor.v, anchor.x, self.fused.formulas, prepared.parameters)
        if self.is_whole:
            assert isinstance(s, Spectral)
            pull = None if s.quadratic is None else s.quadratic.pull()
            sources = replace(sources, pull=pull, grams=s.grams, transfers=s.transfers)
        else:
            solved = self._system_by_autograd(prepared, anchor, z)
            sources = replace(sources, images=solved.images)
        point, v, u, *rest = recorded_steps(self.fused, prepared, sources, count, certified)
        z = Iterate(point if solved is None else solved.point, v, v, u)
        if not certified:
            return z, None
        error: Tensor | None = None if solved is None else solved.error()
        u_tilde, q, p, sums = rest
        return z, Certified(exact_evidence(u_tilde, q, p, error), sums)

    def _system_by_autograd(self, prepared: Prepared, anchor: Start, z: Iterate) -> Minimiser:
        pulls = prepared.parameters.anchor_factors() if tensors_of(anchor.x) else None
        targets = add(z.v, add(z.u, anchor.x, times=pulls))
        return self.problem.s.solve(prepared.factors, Request(targets, z.s, z.s))
