"""Gradients of a solution by the implicit function theorem, in memory that one step takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..._autograd import last_derivative
from ..._precision import exact_products
from ..._tensors import map_tensors
from ...ops.space import Space
from ...prox.function import Function
from ..adaptation.inner_iterations import initial_inner_iterations
from ..convergence.optimality import with_differentiable_objective
from ..fused.engines import fused_stepper
from ..fused.reverse import ReverseSteps
from ..options import Options
from ..problem import Iterate, Problem, add, scaled
from ..solution import Solution, packed, unpacked
from ..step import Coefficients, Evidence, StepParameters, step
from ..subproblems import LinearSystem
from ..subproblems.iterative import ConjugateGradients
from .adjoint import Linearisation, adjoint_state
from .warm import WarmSystem

# Factors on the forward β with which the linearised problem was measured to converge soonest
_KINKED_BETA, _SMOOTH_BETA = 0.4, 2.0
_LOOSER, _LOOSEST = 20, 0.05  # the default tolerance over the forward one, and its limit
_NO_SECOND = (
    "The implicit backward pass has no second derivative; use unroll=K or "
    'backward="unrolled" for one.'
)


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
    how = Linearisation(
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
        ctx: Any, how: Linearisation, before: list[Tensor], values: list[Tensor], *recorded: Tensor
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
            w = adjoint_state(how, before, recorded, gradients)
        # Whatever the answer depends on is an ancestor of these.
        sources = [*recorded, *[g for g in gradients if g is not None]]
        results = [
            None if g is None else last_derivative(g, sources, _NO_SECOND) for g in (*w, *gradients)
        ]
        return None, None, None, *results
