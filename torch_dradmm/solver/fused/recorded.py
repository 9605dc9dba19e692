"""Fused steps that autograd can pass through. Each keeps only the argument of its prox."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._tensors import is_batched, map_tensors, per_sample, tensors_of, total
from ...ops.gram import Gram
from ...prox.formulas import Formula
from ...prox.function import Function
from ..convergence.residual import Metric, Sums, measure
from ..problem import Iterate, Problem, Start
from ..step import Coefficients, Evidence, StepParameters, step
from ..stepper import Stepper, Tested
from ..subproblems import Minimiser, Variable, choose
from ..subproblems.spectral import Spectral
from .library import is_enabled
from .reverse import ReverseSteps
from .stepper import FusedStepper, Prepared
from .systems import DiagonalSystem


@dataclass(frozen=True, eq=False)
class _Sources:
    """All that a stretch of steps depends on, apart from β and μ."""

    v: Sequence[Tensor]
    u: Sequence[Tensor]
    v0: Sequence[Tensor | None]
    x0: Sequence[Tensor | None]
    formulas: Sequence[Formula]
    pull: Tensor | None  # A*b
    grams: Sequence[Gram | None]
    transfers: Sequence[Tensor | None]

    @property
    def spectra(self) -> list[Tensor]:
        """Those of the operators that need a gradient."""
        return [x for x in tensors_of([self.grams, self.transfers]) if x.requires_grad]


class RecordedStepper(Stepper):
    """Steps whose β, μ or θ is learned, or that have a θ at all, are plain ones."""

    def __init__(self, fused: FusedStepper) -> None:
        super().__init__(fused.problem, regularized=False)
        self.fused = fused

    @staticmethod
    def suits(fused: FusedStepper) -> bool:
        """No map may hold a tensor, except for the one convolution."""
        problem = fused.problem
        if not isinstance(fused.system, DiagonalSystem):
            return False
        maps = all(
            linear.differences or linear.scale == 1 or transfer is not None
            for linear, transfer in zip(
                problem.s.variable.maps, fused.system.s.transfers, strict=True
            )
        )
        # The formula holds a weight's reciprocal, which has no gradient at zero.
        weights = [f.quadratic.weight for f in problem.block_functions if f.quadratic is not None]
        return maps and not any(weight.requires_grad for weight in weights)

    def prepare(self, parameters: StepParameters) -> Any:
        learned = any(x.requires_grad for x in (*parameters.beta, parameters.mu))
        if learned or parameters.theta is not None:
            return super().prepare(parameters)
        self.name = self.fused.name
        return self.fused.prepare(parameters)

    def step(self, prepared: Any, anchor: Start, z: Iterate) -> Iterate:
        if not isinstance(prepared, Prepared):
            return super().step(prepared, anchor, z)
        return self.steps(prepared, anchor, z, 1)

    def steps(self, prepared: Any, anchor: Start, z: Iterate, count: int) -> Iterate:
        if not isinstance(prepared, Prepared):
            return super().steps(prepared, anchor, z, count)
        return self._recorded(prepared, anchor, z, count, certified=False)[0]

    def test(self, prepared: Any, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        if not isinstance(prepared, Prepared):
            return super().test(prepared, anchor, z, metric)
        return self.stretch(prepared, anchor, z, metric, 1)

    def stretch(
        self, prepared: Any, anchor: Start, z: Iterate, metric: Metric, steps: int
    ) -> Tested:
        if not isinstance(prepared, Prepared):
            return super().stretch(prepared, anchor, z, metric, steps)
        z, (u_tilde, q, p), sums = self._recorded(prepared, anchor, z, steps, certified=True)
        exact = [None] * (len(z.v) + 1)
        evidence, k = Evidence(u_tilde, q, p, exact, exact), prepared.parameters
        return z, evidence, measure(self.problem, k, metric, anchor, z, evidence, Sums(*sums))

    def _recorded(
        self, prepared: Prepared, anchor: Start, z: Iterate, steps: int, certified: bool
    ) -> tuple[Iterate, list[Sequence[Tensor]], Sequence[Tensor]]:
        """The iterate. If it is `certified`, also ũ, q and p, and their sums."""
        s, count = self.problem.s, len(z.v)
        assert isinstance(s, Spectral)
        pull = None if s.quadratic is None else s.quadratic.pull()
        formulas = [block.formula for block in self.fused.blocks]
        sources = _Sources(z.v, z.u, anchor.v, anchor.x, formulas, pull, s.grams, s.transfers)
        layout = map_tensors(lambda x: x.new_empty(0), sources)
        stretch = _Stretch(self.fused, prepared, steps, layout, bool(sources.spectra), certified)
        sums, point, *rest = _Steps.apply(stretch, *tensors_of(sources))
        v, u, *certificate = (rest[first : first + count] for first in range(0, len(rest), count))
        return Iterate(point, v, v, u), certificate, sums.unbind()


@dataclass(frozen=True, eq=False)
class _Stretch:
    fused: FusedStepper
    prepared: Prepared
    steps: int
    layout: _Sources
    learns_spectra: bool
    certified: bool

    def sources(self, tensors: Sequence[Tensor]) -> _Sources:
        rest = iter(tensors)
        return map_tensors(lambda _: next(rest), self.layout)

    def forward(self, sources: _Sources) -> tuple[list[Tensor], list[Tensor]]:
        """The outputs. And for each step its r, then any targets and s that the spectra need."""
        fused, prepared, kept = self.fused, self.prepared, list[Tensor]()
        assert isinstance(fused.system, DiagonalSystem)
        v, u = (
            [x.clone(memory_format=torch.contiguous_format) for x in xs]
            for xs in (sources.v, sources.u)
        )
        anchor, s = Start(None, (), sources.x0, sources.v0), fused.system.right
        z = fused.loaded(prepared, anchor, Iterate(s, v, v, u))
        sums, certificate = s.new_empty(0), list[Tensor]()
        for count in range(self.steps):
            for block in fused.blocks:
                kept.append(s.new_empty(block.space.shape))
                block.layout.r = block.array(kept[-1])
            for block, transfer in zip(fused.blocks, sources.transfers, strict=True):
                if self.learns_spectra and transfer is not None:
                    kept.append(block.gather(prepared.scalars, torch.empty_like(s), True, False))
            if self.certified and count + 1 == self.steps:
                s, found, parts = fused.advance_and_certify(prepared, s)
                sums, certificate = torch.stack(tensors_of(parts)), _vectors(found)
            else:
                s = fused.advance(prepared, s)
            kept += [s.clone()] if self.learns_spectra else []
        for block in fused.blocks:
            block.certificate = []
        return [sums, s.clone(), *z.v, *z.u, *certificate], kept

    def backward(
        self,
        sources: _Sources,
        kept: Sequence[Tensor],
        of_s: Tensor | None,
        of_state: Sequence[Any],
    ) -> dict[Tensor, Tensor]:
        """The gradient of each source that needs one."""
        reverse, count = ReverseSteps(self.fused, self.prepared.parameters), len(sources.v)
        found, each = _accumulators(reverse, sources), len(kept) // self.steps
        steps = [kept[first : first + each] for first in range(0, len(kept), each)]
        reverse.begin(steps[-1], of_state[:count], of_state[count:])

        def add(source: Tensor, gradient: Tensor) -> None:
            found[source] = found[source].add_(gradient) if source in found else gradient.clone()

        while steps:
            solved, of_s, extra = reverse.through_system(of_s), None, steps.pop()[count:]
            if sources.pull is not None and sources.pull.requires_grad:
                add(sources.pull, solved.point)
            if self.learns_spectra:
                for pair in zip(
                    sources.spectra, _of_spectra(reverse, sources, solved, extra), strict=True
                ):
                    add(*pair)
            if steps:
                reverse.through_prox(solved, steps[-1])
        for vector, gradients in zip((sources.v, sources.u), reverse.end(solved), strict=True):
            found.update(zip(vector, gradients, strict=True))
        return {x: gradient.sum_to_size(x.shape) for x, gradient in found.items()}

    def plain(self, sources: _Sources) -> list[Tensor]:
        """The outputs after the sums, by steps that autograd sees."""
        old = self.fused.problem
        s = copy.copy(old.s)
        assert isinstance(s, Spectral)
        s.grams, s.transfers = sources.grams, list(sources.transfers)
        s.pull = None if sources.pull is None else s.basis.analyse(sources.pull)
        y = [
            choose(Variable(Function(formula.prox), part.variable.maps, part.variable.blocks))
            for part, formula in zip(old.y, sources.formulas, strict=True)
        ]
        problem = Problem(s, y, [None] * len(y), old.default_y)
        k, anchor = (
            Coefficients(problem, self.prepared.parameters),
            Start(None, [None] * len(y), sources.x0, sources.v0),
        )
        z = Iterate(s.space.zeros(), sources.v, sources.v, sources.u)
        for _ in range(self.steps):
            z, certificate = step(problem, k, anchor, z)
        return [z.s, *z.v, *z.u, *(_vectors(certificate()) if self.certified else ())]


def _vectors(evidence: Evidence) -> list[Tensor]:
    return [*evidence.u_tilde, *evidence.q, *evidence.p]


def _accumulators(reverse: ReverseSteps, sources: _Sources) -> dict[Tensor, Tensor]:
    """Zeros, to which the kernels add the gradients of the anchor and of the formulas' terms."""
    found: dict[Tensor, Tensor] = {}

    def zeros(source: Tensor | None, shape: Sequence[int]) -> Tensor | None:
        if source is None or not source.requires_grad:
            return None
        return found.setdefault(source, reverse.like.new_zeros(shape))

    for i, (block, wanted) in enumerate(zip(reverse.blocks, reverse.wanted, strict=True)):
        wanted.of_v0, wanted.of_x0 = (
            block.array(zeros(x[i], block.space.shape)) for x in (sources.v0, sources.x0)
        )
        for slot, term in enumerate(sources.formulas[i].terms()):
            wanted.of_term[slot] = block.array(zeros(term, block.groups))
    return found


def _of_spectra(
    reverse: ReverseSteps, sources: _Sources, solved: Minimiser, kept: Sequence[Tensor]
) -> Sequence[Tensor]:
    """As the gradient of ⟨ζ, right side − Ms⟩ + ⟨d̄, Ds⟩, in which only the spectra vary."""
    system, parameters, (*target, s) = reverse.system, reverse.parameters, kept
    assert isinstance(system.s, Spectral)
    basis, space, spectrum = system.s.basis, system.s.space, system.s.basis.analyse(s)
    with torch.enable_grad():
        grams = system.s._weighted_grams(parameters.of_subproblem(system.problem, 0), sources.grams)
        defect, terms = -total([basis.eigenvalues(gram, space) for gram in grams]) * spectrum, []
        for transfer, of_h in zip(sources.transfers, reverse.of_h, strict=True):
            if transfer is not None:
                defect = defect + transfer.conj() * basis.analyse(target[0])
                of_d = of_h * per_sample(parameters.relaxation * parameters.kappa(), of_h.ndim)
                terms.append((of_d * basis.synthesise(transfer * spectrum, space)).sum())
        terms.append((solved.point * basis.synthesise(defect, space)).sum())
        return torch.autograd.grad(total(terms), sources.spectra)


class _Steps(torch.autograd.Function):
    """It returns the sums, s, and the blocks of v and u, and those of any certificate."""

    @staticmethod
    def forward(ctx: Any, stretch: _Stretch, *tensors: Tensor) -> tuple[Tensor, ...]:
        outputs, kept = stretch.forward(stretch.sources(tensors))
        ctx.stretch, ctx.count = stretch, len(tensors)
        ctx.save_for_backward(*tensors, *kept)
        ctx.mark_non_differentiable(outputs[0])
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, _: None, *gradients: Any) -> tuple[Tensor | None, ...]:
        stretch, saved, graph = ctx.stretch, ctx.saved_tensors, torch.is_grad_enabled()
        needed = ctx.needs_input_grad[1:]
        with torch.enable_grad():  # one source may be another's ancestor, or stand in two places
            tensors = [
                x.view_as(x) if graph else x.detach().requires_grad_(wanted)
                for x, wanted in zip(saved, needed, strict=False)
            ]
        sources, given = stretch.sources(tensors), [g for g in gradients if g is not None]
        states = 1 + 2 * len(sources.v)
        batched = any(map(is_batched, given))
        if is_enabled() and not (graph or batched or tensors_of(gradients[states:])):
            found = stretch.backward(sources, saved[ctx.count :], gradients[0], gradients[1:states])
        else:  # second derivatives and those of the certificate are rare
            with torch.enable_grad():
                outputs = [
                    x
                    for x, g in zip(stretch.plain(sources), gradients, strict=True)
                    if g is not None
                ]
            live = [(x, g) for x, g in zip(outputs, given, strict=True) if x.requires_grad]
            inputs = [x for x in tensors if x.requires_grad]
            results = (
                torch.autograd.grad(
                    [x for x, _ in live],
                    inputs,
                    [g for _, g in live],
                    create_graph=graph,
                    allow_unused=True,
                )
                if live
                else ()
            )
            found = dict(zip(inputs, results, strict=False))
        return None, *(found.get(x) for x in tensors)
