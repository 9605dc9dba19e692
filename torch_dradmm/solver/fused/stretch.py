"""A run of fused steps as one node of autograd's graph."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._tensors import is_batched, is_watched, map_tensors, per_sample, tensors_of, total
from ...ops.gram import Gram
from ...prox.formulas import Formula
from ...prox.function import Function
from ..problem import Iterate, Problem, Start
from ..step import Coefficients, Evidence, StepParameters, step
from ..subproblems import Minimiser, Request, Subproblem, SubproblemParameters, Variable, choose
from ..subproblems.spectral import Spectral
from .blocks import dense, group_axes, is_value_term
from .reverse import ReverseSteps, parameter_gradients
from .stepper import FusedStepper, Prepared, block_states, iterate_of
from .systems import Targets

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Sources:
    """All that the steps depend on: either a diagonal system, or the `images` of one step."""

    v: Sequence[Tensor]
    u: Sequence[Tensor]
    v0: Sequence[Tensor | None]
    x0: Sequence[Tensor | None]
    formulas: Sequence[Formula]
    parameters: StepParameters
    pull: Tensor | None = None  # A*b
    grams: Sequence[Gram | None] = ()
    transfers: Sequence[Tensor | None] = ()
    images: Sequence[Tensor] = ()  # d, where autograd has seen step (a) itself

    @property
    def anchor(self) -> Start:
        return Start(None, [None] * len(self.v), self.x0, self.v0)

    @property
    def learned_spectra(self) -> list[Tensor]:
        return [x for x in tensors_of([self.grams, self.transfers]) if x.requires_grad]

    @property
    def learns_parameters(self) -> bool:
        return any(x.requires_grad for x in tensors_of(self.parameters))


@dataclass(frozen=True, eq=False)
class _Kept:
    """What the backward pass keeps of one step. Most gradients need only r."""

    r: Sequence[Tensor]
    target: Tensor | None = None  # the convolution's β₁·t, for the spectra
    s: Tensor | None = None  # for the spectra
    images: Sequence[Tensor] = ()  # for β, μ and θ
    v: Sequence[Tensor] = ()  # for β, μ and θ


def recorded_steps(
    fused: FusedStepper, prepared: Prepared, sources: Sources, count: int, certified: bool
) -> list[Any]:
    """Take `count` steps as one node of the graph.

    Returns s and the blocks of v and u and, if `certified`, those of ũ, q and p and the sums.
    """
    learns = bool(sources.learned_spectra), sources.learns_parameters
    stretch = _Stretch(fused, prepared, count, certified, _outline(sources), *learns)
    point, *rest = _Steps.apply(stretch, *tensors_of(sources))
    blocks = len(sources.v)
    return [point, *(rest[first : first + blocks] for first in range(0, len(rest), blocks))]


_PLACE = torch.empty(0, device="cpu")


def _outline(tree: T) -> T:
    """`tree` without its tensors, which only `save_for_backward` may keep."""
    return map_tensors(lambda _: _PLACE, tree)


def _filled(outline: T, tensors: Sequence[Tensor]) -> T:
    rest = iter(tensors)
    return map_tensors(lambda _: next(rest), outline)


@dataclass(frozen=True, eq=False)
class _Stretch:
    fused: FusedStepper
    prepared: Prepared
    count: int
    certified: bool
    outline: Sources
    learns_spectra: bool
    learns_parameters: bool

    def forward(self, sources: Sources) -> tuple[list[Tensor], list[_Kept]]:
        fused, prepared, kept = self.fused, self.prepared, list[_Kept]()
        v, u = (
            [dense(x.clone(memory_format=torch.contiguous_format)) for x in vector]
            for vector in (sources.v, sources.u)
        )
        z = Iterate(v[0].new_empty(0), v, v, u)

        def solve(targets: Targets, s: Tensor) -> tuple[Minimiser, Sequence[Tensor]]:
            convolves = self.learns_spectra and len(targets.sides) > 1
            target = targets.sides[1].clone() if convolves else None
            solved = fused.system.solve(prepared.factors, targets, s)
            point = solved.point.clone() if self.learns_spectra or self.learns_parameters else None
            images = solved.images if self.learns_parameters else ()
            copies = [point if x is solved.point else x.clone() for x in images]
            kept.append(_Kept([torch.empty_like(x) for x in v], target, point, tensors_of(copies)))
            return solved, kept[-1].r

        if not sources.images:
            z, found = fused.run(prepared, sources.anchor, z, self.count, self.certified, solve)
        else:
            kept.append(_Kept([torch.empty_like(x) for x in v]))
            states = block_states(z, sources.anchor)
            given = prepared.coefficients, states, Minimiser(z.s, sources.images), kept[0].r
            found = fused.certify(*given) if self.certified else None
            z = iterate_of(z.s, states if self.certified else fused.update(*given))
        if self.learns_parameters:
            kept = [replace(kept[0], v=z.v)]
        certificate = [*_vectors(found.evidence), *found.sums] if found else []
        return [z.s.clone(), *z.v, *z.u, *certificate], kept

    def backward(
        self, sources: Sources, kept: list[_Kept], of_s: Tensor | None, of_state: Sequence[Any]
    ) -> dict[Tensor, Tensor]:
        """The gradient of each source that needs one."""
        reverse, blocks = ReverseSteps(self.fused, self.prepared), len(sources.v)
        found, solved = _accumulators(reverse, sources), None
        reverse.through_prox(None, kept[-1].r, of_state[:blocks], of_state[blocks:])

        def add(source: Tensor, gradient: Tensor) -> None:
            found[source] = found[source].add_(gradient) if source in found else gradient.clone()

        for number in reversed(range(len(kept))) if not sources.images else ():
            solved, of_s = reverse.through_system(of_s), None
            if sources.pull is not None and sources.pull.requires_grad:
                add(sources.pull, solved.point)
            if self.learns_spectra:
                gradients = _of_spectra(reverse, sources, solved, kept[number])
                for pair in zip(sources.learned_spectra, gradients, strict=True):
                    add(*pair)
            if number:
                reverse.through_prox(solved, kept[number - 1].r)
        for image, of_h in zip(sources.images, reverse.of_h, strict=False):
            found[image] = _of_image(self.prepared.parameters, of_h)
        if self.learns_parameters:
            for pair in _of_parameters(reverse, sources, kept[0], of_state[blocks:], solved):
                add(*pair)
        for vector, gradients in zip((sources.v, sources.u), reverse.end(solved), strict=True):
            found.update(zip(vector, gradients, strict=True))
        for formula in sources.formulas:
            for slot, term in enumerate(formula.terms()):
                if term in found and found[term].is_complex() and not is_value_term(formula, slot):
                    found[term] = found[term].real + found[term].imag
        return {
            x: (gradient if x.is_complex() else gradient.real).sum_to_size(x.shape)
            for x, gradient in found.items()
        }

    def plain(self, sources: Sources) -> list[Tensor]:
        """The same outputs without the sums, from plain steps that autograd records."""
        old = self.fused.problem
        s: Subproblem = _KnownImages(old.s.variable, sources.images)
        if not sources.images:
            s = copy.copy(old.s)
            assert isinstance(s, Spectral)
            s.grams, s.transfers = sources.grams, list(sources.transfers)
            s.pull = None if sources.pull is None else s.basis.analyse(sources.pull)
        y = [
            choose(Variable(Function(formula.prox), part.variable.maps, part.variable.blocks))
            for part, formula in zip(old.y, sources.formulas, strict=True)
        ]
        problem = Problem(s, y, [None] * len(y), old.default_y)
        k = Coefficients(problem, sources.parameters)
        z = Iterate(s.space.zeros(), sources.v, sources.v, sources.u)
        for _ in range(self.count):
            z, certificate = step(problem, k, sources.anchor, z)
        return [z.s, *z.v, *z.u, *(_vectors(certificate()) if self.certified else ())]


class _KnownImages(Subproblem):
    """Stands in for a step (a) that has been taken already."""

    def __init__(self, variable: Variable, images: Sequence[Tensor]) -> None:
        super().__init__(variable)
        self.images = images

    def factor(self, parameters: SubproblemParameters) -> None:
        return None

    def solve(self, factors: None, request: Request) -> Minimiser:
        return Minimiser(request.previous, self.images)


def _vectors(evidence: Evidence) -> list[Tensor]:
    return [*evidence.u_tilde, *evidence.q, *evidence.p]


def _accumulators(reverse: ReverseSteps, sources: Sources) -> dict[Tensor, Tensor]:
    """Zeros, to which the kernels add the gradients of the anchor and of the formulas' terms."""
    found: dict[Tensor, Tensor] = {}

    def zeros(source: Tensor | None, like: Tensor, joined: Sequence[int] = ()) -> Tensor | None:
        if source is None or not source.requires_grad:
            return None
        shape = [1 if axis in joined else size for axis, size in enumerate(like.shape)]
        return found.setdefault(source, like.new_zeros(shape))

    for i, (formula, like) in enumerate(zip(sources.formulas, reverse.of_h, strict=True)):
        terms = [zeros(term, like, group_axes(formula)) for term in formula.terms()]
        reverse.wanted[i] = reverse.wanted[i]._replace(
            of_v0=zeros(sources.v0[i], like),
            of_x0=zeros(sources.x0[i], like),
            of_terms=terms + [None] * (4 - len(terms)),
        )
    return found


def _of_image(parameters: StepParameters, of_h: Tensor) -> Tensor:
    """d̄ = ακ·h̄."""
    return of_h * per_sample(parameters.relaxation * parameters.kappa(), of_h.ndim)


def _of_spectra(
    reverse: ReverseSteps, sources: Sources, solved: Minimiser, kept: _Kept
) -> Sequence[Tensor]:
    """The gradients of the spectra: those of ⟨ζ, right side − Ms⟩ + ⟨d̄, Ds⟩ with all else fixed."""
    problem, parameters = reverse.stepper.problem, map_tensors(Tensor.detach, sources.parameters)
    assert isinstance(problem.s, Spectral)
    assert kept.s is not None
    basis, space = problem.s.basis, problem.s.space
    spectrum = basis.analyse(kept.s)
    with torch.enable_grad():
        grams = problem.s._weighted_grams(parameters.of_subproblem(problem, 0), sources.grams)
        defect, terms = -total([basis.eigenvalues(gram, space) for gram in grams]) * spectrum, []
        for transfer, of_h in zip(sources.transfers, reverse.of_h, strict=True):
            if transfer is not None and kept.target is not None:
                defect = defect + transfer.conj() * basis.analyse(kept.target)
                image = basis.synthesise(transfer * spectrum, space)
                terms.append((_of_image(parameters, of_h).conj() * image).sum())
        terms.append((solved.point.conj() * basis.synthesise(defect, space)).sum())
        return torch.autograd.grad(total(terms).real, sources.learned_spectra)


def _of_parameters(
    reverse: ReverseSteps,
    sources: Sources,
    kept: _Kept,
    of_u: Sequence[Tensor | None],
    solved: Minimiser | None,
) -> list[tuple[Tensor, Tensor]]:
    """For a single step: each block's gradients of β, μ and θ, paired with those parameters."""
    fused, parameters, pairs = reverse.stepper, sources.parameters, []
    states = block_states(Iterate(_PLACE, (), sources.v, sources.u), sources.anchor)
    mu, theta, images = parameters.mu, parameters.theta, sources.images or kept.images
    for i, (block, beta, given) in enumerate(zip(fused.blocks, parameters.beta, of_u, strict=True)):
        sums = block.sensitivities(
            reverse.prepared.coefficients,
            states[i],
            dense(images[i]),
            kept.v[i],
            None if given is None else dense(given),
            reverse.of_h[i],
            None if solved is None else dense(solved.images[i]),
        )
        gradients = fused.backend.per_sample(parameter_gradients, sums, beta, mu, theta)
        rows = zip((beta, mu, theta), gradients, strict=True)
        pairs += [(x, gradient) for x, gradient in rows if x is not None and x.requires_grad]
    return pairs


class _Steps(torch.autograd.Function):
    """The autograd node of `recorded_steps`, which returns its results as one flat tuple."""

    @staticmethod
    def forward(ctx: Any, stretch: _Stretch, *tensors: Tensor) -> tuple[Tensor, ...]:
        outputs, kept = stretch.forward(_filled(stretch.outline, tensors))
        ctx.stretch, ctx.count, ctx.kept = stretch, len(tensors), _outline(kept)
        ctx.save_for_backward(*tensors, *tensors_of(kept))
        if stretch.certified:
            ctx.mark_non_differentiable(*outputs[-len(stretch.outline.v) :])
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        stretch, saved, graph = ctx.stretch, ctx.saved_tensors, torch.is_grad_enabled()
        needed = ctx.needs_input_grad[1:]
        with torch.enable_grad():  # one source may be another's ancestor, or stand in two places
            tensors = [
                x.view_as(x) if graph else x.detach().requires_grad_(wanted)
                for x, wanted in zip(saved, needed, strict=False)
            ]
        sources, given = _filled(stretch.outline, tensors), [g for g in gradients if g is not None]
        states = 1 + 2 * len(sources.v)
        batched = any(map(is_batched, given))
        if not (is_watched() or graph or batched or tensors_of(gradients[states:])):
            kept = _filled(ctx.kept, saved[ctx.count :])
            found = stretch.backward(sources, kept, gradients[0], gradients[1:states])
        else:  # second derivatives and those of the certificate are rare
            with torch.enable_grad():
                pairs = zip(stretch.plain(sources), gradients, strict=False)
                outputs = [x for x, g in pairs if g is not None]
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
