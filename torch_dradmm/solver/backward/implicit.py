"""Gradients of a solution by the implicit function theorem, in memory that one step takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..._autograd import last_derivative
from ..._precision import exact_products
from ..._tensors import map_tensors, per_sample, ratio
from ...ops.space import Space
from ...prox.function import Function
from ..adaptation.inner_iterations import initial_inner_iterations
from ..convergence.optimality import with_differentiable_objective
from ..fused.blocks import dense
from ..fused.engines import fused_stepper
from ..fused.reverse import ReverseSteps
from ..options import Options
from ..problem import Iterate, Problem, add, scaled
from ..solution import Solution, packed, unpacked, warn_unconverged
from ..step import Coefficients, Evidence, StepParameters, step
from ..subproblems import LinearSystem
from ..subproblems.iterative import ConjugateGradients
from .anderson import fixed_point
from .warm import WarmSystem

# Steps between two of Anderson's mixtures, each of which costs one plain step or three fused ones.
_PLAIN_STEPS, _FUSED_STEPS = 3, 8
# Factors on the forward β with which the linearised problem was measured to converge soonest
_KINKED_BETA, _SMOOTH_BETA = 0.4, 2.0
_LOOSER, _LOOSEST = 20, 0.05  # the default tolerance over the forward one, and its limit
_NEGLIGIBLE = 1e-3  # the share of the largest block below which another's own size does not count
_NO_SECOND = (
    "The implicit backward pass has no second derivative; use unroll=K or "
    'backward="unrolled" for one.'
)


@dataclass(frozen=True, eq=False)
class _Linearisation:
    states: int  # how many of the differentiable tensors are the next state
    units: Sequence[Tensor]  # for each of them, the scale that makes the step non-expansive
    goal: Tensor
    accepted: Tensor
    limit: int
    certified: bool
    reverse: Callable[[], ReverseSteps | None]
    arguments: Sequence[Tensor]  # r, of each block's prox
    warm: Sequence[WarmSystem]
    warm_units: Sequence[Tensor]


def attach_gradient(
    bind: Callable[[], Problem], solution: Solution, options: Options, probe: bool
) -> Solution:
    """Make `s`, `y` and `x` differentiable. With `probe`, only if anything requires a gradient."""
    # The backward pass reads the recorded step many times, and under the caller's checkpoint each
    # reading would repeat the whole solve.
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    hooked = hooks is not None and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"
    with saved_tensors_hooks(Tensor.detach, lambda x: x) if hooked else nullcontext():
        return _attached(bind(), solution, options, probe)


def _attached(problem: Problem, solution: Solution, options: Options, probe: bool) -> Solution:
    space, beta = problem.s.space, list(solution.last_beta.unbind(1))
    s, y, x = map_tensors(Tensor.detach, solution.iterate)
    # Anchored at the solution, μ leaves the fixed point where it is and makes the step contract.
    # It only damps directions that converge too slowly for the forward pass to have resolved them.
    anchor = problem.start(s, unpacked(y), unpacked(x))
    mu = (solution._relative_tolerance / 10).clamp(torch.finfo(space.real).eps, 2e-3)
    given_beta, theta = options.fixed(space, len(beta))
    if problem.certified:  # any β has the same fixed point
        pairs = zip(beta, problem.block_functions, strict=True)
        beta = [x * _beta_factor(f) for x, f in pairs]
    elif given_beta is not None:  # a denoiser's fixed point depends on β
        beta = [own + (x - x.detach())[:, 0] for own, x in zip(beta, given_beta, strict=True)]
    theta = None if theta is None else theta.detach()
    inner_iterations = initial_inner_iterations(problem, options.unroll is None)
    parameters = StepParameters(beta, mu, theta, options.relaxation, None, inner_iterations)
    anchor, constants = map_tensors(Tensor.detach, (anchor, parameters))
    parts = [WarmSystem(x) if isinstance(x, ConjugateGradients) else x for x in problem.subproblems]
    problem = replace(problem, s=parts[0], y=parts[1:])
    warm = [part for part in parts if isinstance(part, WarmSystem)]
    k, z = Coefficients(problem, parameters), problem.iterate_at(anchor, beta)

    def outputs(z: Iterate) -> tuple[Iterate, list[Tensor], Evidence]:
        z, certificate = step(problem, k, anchor, z)
        found = certificate()
        return z, [z.s, *z.y, *scaled(found.u_tilde, beta)], found

    def reverse() -> ReverseSteps | None:
        direct = isinstance(problem.s, LinearSystem) and not (problem.s.inexact or warm)
        fused = fused_stepper(problem) if direct else None
        return None if fused is None else ReverseSteps(fused, fused.prepare(constants))

    if probe and not any(tensor.requires_grad for tensor in outputs(z)[1]):
        return solution
    z = map_tensors(lambda tensor: tensor.detach().requires_grad_(), z)
    following, results, found = outputs(z)
    before, units = _state(problem, z, beta)
    after, _ = _state(problem, following, beta)
    with torch.no_grad():
        r = add(following.v, add(found.q, found.u_tilde), times=-1 / (1 + mu))
        warm_units = [part.unit(beta) for part in warm]
    goal, accepted = _tolerances(solution, options, space)
    how = _Linearisation(
        len(after),
        units,
        goal,
        accepted,
        options.max_iter,
        problem.certified,
        reverse,
        r,
        warm,
        warm_units,
    )
    values = [solution.s, *unpacked(solution.y), *unpacked(solution.x)]
    s, *rest = _Implicit.apply(how, before, values, *after, *results)
    y, x = packed(rest[: len(problem.y)]), packed(rest[len(problem.y) :])
    return with_differentiable_objective(problem, replace(solution, s=s, y=y, x=x))


def _tolerances(solution: Solution, options: Options, space: Space) -> tuple[Tensor, Tensor]:
    """The relative defect to aim for, and the one beyond which the caller is warned.

    They differ where the forward solve had to go further than it was asked to.
    """
    reached = solution._relative_tolerance
    if options.backward_rtol is not None:
        goal = torch.full_like(reached, options.backward_rtol)
        return goal, goal
    goal = (_LOOSER * reached).clamp(300 * torch.finfo(space.real).eps, _LOOSEST)
    asked = torch.zeros_like(goal) + options.tolerances(space)[0]
    return goal, goal.maximum((_LOOSER * asked).clamp_max(_LOOSEST))


def _beta_factor(f: Function) -> float:
    if f.quadratic is not None or f.slope is None:
        return 1.0
    return _KINKED_BETA if f.has_kink and f.curvature is None else _SMOOTH_BETA


def _state(
    problem: Problem, z: Iterate, beta: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The tensors that the next step reads, and their units."""
    roots = [each.detach().sqrt() for each in beta]
    pairs = zip(problem.subproblems, [z.s, *z.y], strict=True)
    remembered = [(point, roots[part.variable.blocks[0]]) for part, point in pairs if part.proximal]
    points, units = [point for point, _ in remembered], [unit for _, unit in remembered]
    return [*z.v, *z.u, *points], [*roots, *roots, *units]


class _Implicit(torch.autograd.Function):
    """Returns the solution's values. Backward solves w = (∂out/∂z)ᵀg + (∂step/∂z)ᵀw, and sends w
    into the recorded step, whose graph leads on to whatever the problem was built from."""

    @staticmethod
    def forward(
        ctx: Any, how: _Linearisation, before: list[Tensor], values: list[Tensor], *recorded: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.how = how
        ctx.save_for_backward(*before, *recorded)
        ctx.set_materialize_grads(False)
        return tuple(value.clone() for value in values)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        how, saved = ctx.how, ctx.saved_tensors
        before, recorded = saved[: how.states], saved[how.states :]
        with torch.no_grad(), exact_products() if how.certified else nullcontext():
            w = _adjoint_state(how, before, recorded, gradients)
        # Whatever the answer depends on is an ancestor of these.
        sources = [*recorded, *[g for g in gradients if g is not None]]
        results = [
            None if g is None else last_derivative(g, sources, _NO_SECOND) for g in (*w, *gradients)
        ]
        return None, None, None, *results


def _adjoint_state(
    how: _Linearisation,
    before: Sequence[Tensor],
    recorded: Sequence[Tensor],
    gradients: Sequence[Tensor | None],
) -> list[Tensor]:
    results = recorded[how.states :]

    def pull_back(outputs: Sequence[Tensor], vectors: Sequence[Tensor | None]) -> list[Tensor]:
        pairs = zip(outputs, vectors, strict=True)
        live = [(o, v) for o, v in pairs if v is not None and o.requires_grad]
        found = torch.autograd.grad(
            [o for o, _ in live], before, [v for _, v in live], retain_graph=True, allow_unused=True
        )
        return [torch.zeros_like(x) if g is None else g for g, x in zip(found, before, strict=True)]

    for part in how.warm:
        part.adjoint = part.space.zeros()
    given = _join(pull_back(results, gradients), how.units)
    # A sample whose gradient has overflowed hands that on, as a GradScaler expects.
    peak = given.abs().amax(1, keepdim=True)
    usable = peak.isfinite() & (peak > 0)

    def normalised(x: Tensor) -> Tensor:
        return torch.where(per_sample(usable, x.ndim), x / per_sample(peak, x.ndim), 0)

    start, reverse = normalised(given), how.reverse()
    steps = _PLAIN_STEPS if reverse is None else _FUSED_STEPS
    rounds = max(how.limit // steps, 1)
    if reverse is None:
        source = map_tensors(normalised, list(gradients))
        adjoints = [normalised(part.adjoint) for part in how.warm]
        flat, error = _plain_fixed_point(
            how,
            lambda w: pull_back(recorded, [*w, *source]),
            [*_split(start, before, how.units), *adjoints],
            rounds,
        )
        for part in how.warm:  # autograd solves once more, on its way through the recorded step
            part.adjoint = part.adjoint * per_sample(torch.where(usable, peak, 0), part.space.ndim)
    else:
        parts = _split(start, before, how.units)
        flat, error = _fused_fixed_point(how, reverse, parts, rounds)
    if not (converged := error <= how.accepted).all():
        warn_unconverged(
            f"The implicit backward pass did not converge for {int((~converged).sum())} "
            f"of {len(error)} samples, so their gradients are inexact.",
            'Raise max_iter or backward_rtol, or use backward="checkpoint".',
        )
    return _split(torch.where(usable, flat * peak, given), before, how.units)


def _plain_fixed_point(
    how: _Linearisation,
    pull_back: Callable[[Sequence[Tensor]], list[Tensor]],
    first: Sequence[Tensor],
    rounds: int,
) -> tuple[Tensor, Tensor]:
    """w, by autograd through the recorded step. The state is w, and then ζ of each CG system."""
    units = [*how.units, *how.warm_units]

    def load(flat: Tensor) -> list[Tensor]:
        state = _split(flat, first, units)
        for part, adjoint in zip(how.warm, state[how.states :], strict=True):
            part.adjoint = adjoint
        return state[: how.states]

    def plain_round(flat: Tensor) -> Tensor:
        w = load(flat)
        for _ in range(_PLAIN_STEPS):
            w = pull_back(w)
        return _join([*w, *[part.adjoint for part in how.warm]], units)

    measure = _worst_block(first, len(how.arguments))
    flat, error = fixed_point(plain_round, _join(first, units), measure, how.goal, rounds)
    return _join(load(flat), how.units), error


def _fused_fixed_point(
    how: _Linearisation, reverse: ReverseSteps, source: Sequence[Tensor], rounds: int
) -> tuple[Tensor, Tensor]:
    """The same w, by way of h̄ and any carry. For θ = 1 there is none, so that is half as long."""
    count, r = len(reverse.of_h), [dense(x) for x in how.arguments]
    reverse.through_prox(None, r, source[:count], source[count:])
    state = [*reverse.of_h, *reverse.carry]
    first, units = [x.clone() for x in state], how.units[: len(state)]
    added = (source[:count], source[count:], ()) if reverse.carry else ((), (), first)

    def load(flat: Tensor) -> None:
        for own, x in zip(state, _split(flat, first, units), strict=True):
            own.copy_(x)

    def fused_round(flat: Tensor) -> Tensor:
        load(flat)
        for _ in range(_FUSED_STEPS):
            reverse.through_prox(reverse.through_system(), r, *added)
        return _join(state, units)

    measure = _worst_block(first, count)
    flat, error = fixed_point(fused_round, _join(first, units), measure, how.goal, rounds)
    load(flat)
    of_v, of_u = reverse.end(reverse.through_system())
    return _join(add([*of_v, *of_u], source), how.units), error


def _worst_block(state: Sequence[Tensor], blocks: int) -> Callable[[Tensor, Tensor], Tensor]:
    """A measure of the defect: the largest among the blocks, each relative to its own size.

    A block with a small β, or a direction that the data do not see, can make up nearly all of the
    state and yet nothing of a gradient. The first `blocks` tensors pair up with the next as many.
    """
    lengths = [_length(x) for x in state]

    def by_block(flat: Tensor) -> Tensor:
        sizes = torch.stack([torch.linalg.vector_norm(x, dim=1) for x in flat.split(lengths, 1)])
        if len(sizes) == blocks:
            return sizes
        return torch.cat([sizes[:blocks].hypot(sizes[blocks : 2 * blocks]), sizes[2 * blocks :]])

    def measure(defect: Tensor, w: Tensor) -> Tensor:
        sizes = by_block(w)
        return ratio(by_block(defect), sizes + _NEGLIGIBLE * sizes.amax(0)).amax(0)

    return measure


def _length(x: Tensor) -> int:
    """The real numbers in a sample."""
    return x[0].numel() * (1 + x.is_complex())


def _join(vectors: Sequence[Tensor], units: Sequence[Tensor]) -> Tensor:
    reals = [torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for v in vectors]
    return torch.cat(
        [v.flatten(1) / unit[:, None] for v, unit in zip(reals, units, strict=True)], 1
    )


def _split(flat: Tensor, likes: Sequence[Tensor], units: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([_length(x) for x in likes], 1)
    sized = [part * unit[:, None] for part, unit in zip(parts, units, strict=True)]
    return [
        torch.view_as_complex(v.reshape(*x.shape, 2)) if x.is_complex() else v.reshape(x.shape)
        for v, x in zip(sized, likes, strict=True)
    ]
