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
from ..._precision import exact_products, widest_float
from ..._tensors import map_tensors, norm, ratio, squared_norm
from ..adaptation.inner_iterations import initial_inner_iterations
from ..options import Options
from ..problem import Iterate, Problem, scaled
from ..solution import Solution, packed, unpacked, warn_unconverged
from ..step import Coefficients, StepParameters, step

_STEPS_PER_ROUND = 3  # plain steps between two mixtures, which cost about as much as a step
_NO_SECOND = (
    "The implicit backward pass has no second derivative; use unroll=K or "
    'backward="unrolled" for one.'
)
_MEMORY = 6
_PATIENCE = 100  # rounds without progress, after which a sample has stalled


@dataclass(frozen=True, eq=False)
class _Linearisation:
    states: int  # how many of the differentiable tensors are the next state
    units: Sequence[Tensor]  # for each of them, the scale that makes the step non-expansive
    rtol: Tensor
    limit: int
    certified: bool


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
    mu = (solution._relative_tolerance / 2).clamp(torch.finfo(space.real).eps, 1e-2)
    theta = options.fixed(space, len(beta))[1]
    theta = None if theta is None else theta.detach()
    inner_iterations = initial_inner_iterations(problem, options.unroll is None)
    parameters = StepParameters(beta, mu, theta, options.relaxation, None, inner_iterations)
    anchor = map_tensors(Tensor.detach, anchor)
    k, z = Coefficients(problem, parameters), problem.iterate_at(anchor, beta)

    def outputs(z: Iterate) -> tuple[Iterate, list[Tensor]]:
        z, certificate = step(problem, k, anchor, z)
        return z, [z.s, *z.y, *scaled(certificate().u_tilde, beta)]

    if probe and not any(tensor.requires_grad for tensor in outputs(z)[1]):
        return solution
    z = map_tensors(lambda tensor: tensor.detach().requires_grad_(), z)
    following, results = outputs(z)
    before, units = _state(problem, z, beta)
    after, _ = _state(problem, following, beta)
    rtol = (
        torch.full_like(mu, options.backward_rtol) if options.backward_rtol else _default_rtol(mu)
    )
    how = _Linearisation(len(after), units, rtol, options.max_iter, problem.certified)
    values = [solution.s, *unpacked(solution.y), *unpacked(solution.x)]
    s, *rest = _Implicit.apply(how, before, values, *after, *results)
    y, x = packed(rest[: len(problem.y)]), packed(rest[len(problem.y) :])
    return replace(solution, s=s, y=y, x=x)


def _default_rtol(mu: Tensor) -> Tensor:
    return (20 * mu).clamp(100 * torch.finfo(mu.dtype).eps, 0.05)


def _state(
    problem: Problem, z: Iterate, beta: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The tensors that the next step reads, and their units."""
    roots = [each.sqrt() for each in beta]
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
    after, results = recorded[: how.states], recorded[how.states :]

    def pull_back(outputs: Sequence[Tensor], vectors: Sequence[Tensor | None]) -> list[Tensor]:
        pairs = zip(outputs, vectors, strict=True)
        live = [(o, v) for o, v in pairs if v is not None and o.requires_grad]
        found = torch.autograd.grad(
            [o for o, _ in live], before, [v for _, v in live], retain_graph=True, allow_unused=True
        )
        return [torch.zeros_like(x) if g is None else g for g, x in zip(found, before, strict=True)]

    given = _join(pull_back(results, gradients), how.units)
    # A sample whose gradient has overflowed hands that on, as a GradScaler expects.
    peak = given.abs().amax(1, keepdim=True)
    usable = peak.isfinite() & (peak > 0)
    start = torch.where(usable, given / peak, 0)
    source = _split(start, before, how.units)

    def apply(flat: Tensor) -> Tensor:
        w = _split(flat, before, how.units)
        for _ in range(_STEPS_PER_ROUND):
            w = [a + b for a, b in zip(pull_back(after, w), source, strict=True)]
        return _join(w, how.units)

    goal = _STEPS_PER_ROUND * how.rtol * norm(start)
    flat, error = fixed_point(apply, start, goal, max(how.limit // _STEPS_PER_ROUND, 1))
    if not (error <= goal).all():
        warn_unconverged(
            f"The implicit backward pass did not converge for {int((~(error <= goal)).sum())} "
            f"of {len(goal)} samples, so their gradients are inexact.",
            'Raise max_iter or backward_rtol, or use backward="checkpoint".',
        )
    return _split(torch.where(usable, flat * peak, given), before, how.units)


def _join(vectors: Sequence[Tensor], units: Sequence[Tensor]) -> Tensor:
    reals = [torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for v in vectors]
    return torch.cat(
        [v.flatten(1) / unit[:, None] for v, unit in zip(reals, units, strict=True)], 1
    )


def _split(flat: Tensor, likes: Sequence[Tensor], units: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([x[0].numel() * (1 + x.is_complex()) for x in likes], 1)
    sized = [part * unit[:, None] for part, unit in zip(parts, units, strict=True)]
    return [
        torch.view_as_complex(v.reshape(*x.shape, 2)) if x.is_complex() else v.reshape(x.shape)
        for v, x in zip(sized, likes, strict=True)
    ]


def fixed_point(
    apply: Callable[[Tensor], Tensor], start: Tensor, goal: Tensor, limit: int
) -> tuple[Tensor, Tensor]:
    """Solve w = apply(w) for real `(N, n)`, until ‖apply(w) − w‖ <= goal or for `limit` rounds.

    This is Anderson's acceleration, for each sample on its own. One that stalls keeps its best w.
    Returns w and that norm.
    """
    images, defects = (start.new_zeros(len(start), _MEMORY, start.shape[1]) for _ in range(2))
    products = start.new_zeros(len(start), _MEMORY, _MEMORY, dtype=widest_float(start.device))
    w = result = start
    error = mark = torch.full_like(goal, torch.inf)
    marked, live = torch.zeros_like(goal), torch.ones_like(goal, dtype=torch.bool)
    for count in range(limit):
        slot, used = count % _MEMORY, min(count + 1, _MEMORY)
        image = apply(w)
        images[:, slot] = image
        size = squared_norm(torch.sub(image, w, out=defects[:, slot])).sqrt()
        better = (size < error) & live
        result = image if better.all() else torch.where(better[:, None], image, result)
        error = torch.where(better, size, error)
        progress = error < 0.9 * mark
        mark, marked = torch.where(progress, error, mark), torch.where(progress, count, marked)
        live = live & (error > goal) & (count - marked <= max(_PATIENCE, count // 2))
        if not live.any():
            break
        row = (defects[:, slot, None] @ defects[:, :used].mT)[:, 0].to(products.dtype)
        products[:, slot, :used] = products[:, :used, slot] = row
        w = (_mixture(products[:, :used, :used], start.dtype)[:, None] @ images[:, :used])[:, 0]
    return result, error


def _mixture(products: Tensor, dtype: torch.dtype) -> Tensor:
    """The weights, summing to 1, of the shortest combination of defects."""
    diagonal = products.diagonal(0, -2, -1)
    ridge = 100 * torch.finfo(dtype).eps * diagonal + torch.finfo(products.dtype).tiny
    weights = torch.linalg.solve_ex(products + torch.diag_embed(ridge), torch.ones_like(diagonal))[
        0
    ]
    return ratio(weights, weights.sum(1, keepdim=True), 1 / weights.shape[1]).to(dtype)
