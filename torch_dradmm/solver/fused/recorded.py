"""Fused steps that autograd can pass through."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True, eq=False)
class _Prepared:
    parameters: StepParameters
    fused: FusedStepper  # with this step's weights
    step: Prepared


def _reweighted(
    problem: Problem, formulas: Sequence[Formula], factor: Tensor
) -> list[Formula] | None:
    """The formulas with the priors' times `factor`; None if one of those has no such form."""
    found = [x.times(factor) if problem.is_prior(i) else x for i, x in enumerate(formulas)]
    known = [formula for formula in found if formula is not None]
    return known if len(known) == len(found) else None


class RecordedStepper(Stepper):
    """Fused steps with gradients.

    The kernels differentiate a diagonal system, and autograd any other.
    """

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
    def suits(problem: Problem, formulas: Sequence[Formula], reweighted: bool) -> bool:
        """Whether the kernels can give all gradients.

        They cannot for a quadratic's weight, whose reciprocal they hold.
        """
        weights = [f.quadratic.weight for f in problem.block_functions if f.quadratic is not None]
        if reweighted and _reweighted(problem, formulas, problem.s.space.full(1.0)) is None:
            return False
        return not any(weight.requires_grad for weight in weights)

    def prepare(self, parameters: StepParameters) -> _Prepared:
        fused, own = self.fused, replace(parameters, weight=None)
        if parameters.weight is not None:  # the kernels find it within their formulas
            formulas = _reweighted(self.problem, fused.formulas, parameters.weight)
            assert formulas is not None
            fused = FusedStepper(self.problem, formulas, fused.backend, fused.system)
        return _Prepared(parameters, fused, fused.prepare(own))

    def step(self, prepared: _Prepared, anchor: Start, z: Iterate) -> Iterate:
        return self.steps(prepared, anchor, z, 1)

    def steps(self, prepared: _Prepared, anchor: Start, z: Iterate, count: int) -> Iterate:
        return self._run(prepared, anchor, z, count, certified=False)[0]

    def test(self, prepared: _Prepared, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        return self.stretch(prepared, anchor, z, metric, 1)

    def stretch(
        self, prepared: _Prepared, anchor: Start, z: Iterate, metric: Metric, steps: int
    ) -> Tested:
        z, found = self._run(prepared, anchor, z, steps, certified=True)
        assert found is not None
        z, evidence, norms = prepared.fused.tested(prepared.step, anchor, z, metric, found)
        if prepared.parameters.weight is not None:  # the objective has the weights as stated
            norms = replace(norms, blocks=replace(norms.blocks, measures=None))
        return z, evidence, norms

    def _run(
        self, prepared: _Prepared, anchor: Start, z: Iterate, count: int, certified: bool
    ) -> tuple[Iterate, Certified | None]:
        """Record `count` steps. If β, μ or θ need a gradient, each step is recorded separately."""
        if self.is_whole and not any(x.requires_grad for x in tensors_of(prepared.step.parameters)):
            return self._record(prepared, anchor, z, count, certified)
        for _ in range(count - 1):
            z, _ = self._record(prepared, anchor, z, 1, certified=False)
        return self._record(prepared, anchor, z, 1, certified)

    def _record(
        self, prepared: _Prepared, anchor: Start, z: Iterate, count: int, certified: bool
    ) -> tuple[Iterate, Certified | None]:
        s, solved, fused, step = self.problem.s, None, prepared.fused, prepared.step
        sources = Sources(z.v, z.u, anchor.v, anchor.x, fused.formulas, step.parameters)
        if self.is_whole:
            assert isinstance(s, Spectral)
            pull = None if s.quadratic is None else s.quadratic.pull()
            sources = replace(sources, pull=pull, grams=s.grams, transfers=s.transfers)
        else:
            solved = self._system_by_autograd(prepared, anchor, z)
            sources = replace(sources, images=solved.images)
        point, v, u, *rest = recorded_steps(fused, step, sources, count, certified)
        z = Iterate(point if solved is None else solved.point, v, v, u)
        if not certified:
            return z, None
        error: Tensor | None = None if solved is None else solved.error()
        u_tilde, q, p, sums = rest
        return z, Certified(exact_evidence(u_tilde, q, p, error), sums)

    def _system_by_autograd(self, prepared: _Prepared, anchor: Start, z: Iterate) -> Minimiser:
        pulls = prepared.parameters.anchor_factors() if tensors_of(anchor.x) else None
        targets = add(z.v, add(z.u, anchor.x, times=pulls))
        return self.problem.s.solve(prepared.step.factors, Request(targets, z.s, z.s))
