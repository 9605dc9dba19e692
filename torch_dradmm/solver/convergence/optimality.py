"""How far an iterate is from the optimum, in the objective's own units.

With ξ the subgradients that the certificate gives, and z* the optimum,

    objective − optimum  ≤  Σ [f(Ds − c) − f(y) − ⟨ξ, p⟩]  +  ⟨r, z − z*⟩  −  ½‖s − s*‖²_(∇²g)

No term depends on β, on the start, or on an offset that the objective ignores. z* is taken to be
within a share of each block's own size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._checks import holds
from ..._tensors import (
    PerSample,
    centred,
    directly,
    dot,
    magnitude_squared,
    norm,
    per_sample,
    ratio,
    squared_norm,
    tensors_of,
    total,
)
from ...prox.function import Function
from ..problem import Iterate, Problem, subtract
from ..solution import Solution, unpacked
from ..step import Evidence, StepParameters
from ..subproblems import LinearSystem, Subproblem, SubproblemParameters
from .residual import BlockMeasures, Sums, dual_residual_of

_SLACK = 4.0  # the gap and the violation may be this many times rtol
_LOOSEST = 0.01  # the limit on that, unless rtol itself is larger
REACH = 0.3  # the share of a block's size within which z* is taken to be
_LEAST_VARIATION = 1e-3  # the size given to a nearly constant block, relative to its norm
_EXACT = 3e-7  # an s within this share of its variation from an exact fit counts as one
_NEARLY = 10  # a feasible copy of s may have so many times the objective of rounding errors
_HIDDEN = 10  # s may be this many times as large as the operators show it to be
_REPORTED = 1e-3  # the rtol for which the gap is estimated where none is in force


@dataclass(frozen=True, eq=False)
class Optimality:
    """The gap and the violation of each sample. Each tensor is `(N,)`."""

    objective: Tensor
    gap: Tensor
    shortfall: Tensor  # the worst test over its limit; at most 1 where all pass
    violation: Tensor  # the worst violation of a constraint, relative to the size of its block


@dataclass(frozen=True)
class _Kind:
    """The properties of a function that the gap depends on."""

    has_value: bool
    constraint: bool
    may_be_negative: bool
    direct: bool = False  # its y is its one block

    @staticmethod
    def of(function: Function, direct: bool = False) -> _Kind:
        return _Kind(
            function.value is not None, function.constraint, function.may_be_negative, direct
        )


@dataclass(frozen=True, eq=False)
class _Measured:
    """The sums over the iterate's arrays that the gap needs, apart from g's curvature."""

    g: _Kind
    kinds: Sequence[_Kind]  # of each block's f
    blocks: Sequence[BlockMeasures]
    value_of_g: Tensor | None
    tilts: Sequence[Tensor | None]  # for s and each y, ‖r‖ times the variable's size


@dataclass(frozen=True, eq=False)
class _Bound:
    """The parts of the gap, each `(N,)`."""

    known: Tensor  # the part of the objective that the functions can tell
    size: Tensor  # `known`, plus a guess at the rest of the objective
    allowed: Tensor  # the share of `size` that the gap may be
    violation: Tensor
    fixed: Tensor  # the part of the gap that g's curvature cannot lower
    flat: Tensor  # the rest: what the dual residual of s can hide if g has no curvature
    sizes: Sequence[Tensor]  # of each block


def allowed_share(rtol: Tensor) -> Tensor:
    """The share of the objective that the gap may be."""
    return torch.minimum(_SLACK * rtol, rtol.clamp_min(_LOOSEST))


def _is_direct(part: Subproblem) -> bool:
    """Whether this y is its one block, so that f can be evaluated at Ds − c."""
    return len(part.variable.maps) == 1 and part.variable.maps[0].scale == 1


def _size(function: Function, x: Tensor) -> Tensor:
    """The norm of the part of `x` to which the function responds."""
    if function.deviation is not None:
        return norm(function.deviation(x))
    if function.value is not None:
        return norm(x)
    return torch.maximum(norm(centred(x)), _LEAST_VARIATION * norm(x))


def is_measured(problem: Problem, evidence: Evidence, sums: Sums) -> bool:
    """Whether the step has already summed all that `assess` needs, so that it reads no array."""
    if sums.measures is None or problem.s.variable.function.value is not None:
        return False
    return not tensors_of([evidence.moves, evidence.errors])


@torch.no_grad()
def assess(
    problem: Problem,
    k: StepParameters,
    z: Iterate,
    evidence: Evidence,
    sums: Sums,
    rtol: Tensor | float | None,
    first_residual: Tensor,
    in_one_go: PerSample = directly,
) -> Optimality:
    """Test the gap against the objective, and each constraint's violation against its size."""
    s, g = problem.s, problem.s.variable.function
    tilts = [dual_residual_of(problem, k, evidence, j) for j in range(len(problem.subproblems))]
    pairs = zip([z.s, *z.y], tilts, strict=True)
    measured = _Measured(
        _Kind.of(g),
        [_Kind.of(y.variable.function, _is_direct(y)) for y in problem.y for _ in y.variable.maps],
        _measures(problem, z, evidence) if sums.measures is None else sums.measures,
        None if g.value is None else g.value(z.s),
        [None if r is None else norm(r) * _size(Function(), point) for point, r in pairs],
    )
    given = measured, k.beta, sums, _REPORTED if rtol is None else rtol, first_residual
    if not (isinstance(s, LinearSystem) and s.quadratic is not None):
        return in_one_go(_without_curvature, *given)
    bound = in_one_go(_bound, *given)
    rows = zip(s.variable.maps, k.beta, evidence.q, strict=True)
    terms = [per_sample(beta, z.s.ndim) * D.transposed(q) for D, beta, q in rows]
    r = total(terms if tilts[0] is None else [*terms, tilts[0]])
    flat, limit = bound.flat, bound.allowed * bound.size
    # Factoring the system anew is only worth it where the result could change the verdict.
    is_open = (bound.fixed <= limit) & (bound.fixed + flat > limit / 2)
    if not (s.factorises and s.space.context.wait) or holds(is_open.any()):
        flat = torch.fmin(flat, _against_curvature(s, r, bound.sizes, limit))
    return in_one_go(_concluded, measured, bound, torch.maximum(flat, _along_one_column(s, r)))


def with_differentiable_objective(problem: Problem, solution: Solution) -> Solution:
    """Attach the gradient to the solution's objective, whose value `assess` has computed."""
    if solution.objective is None or not solution.s.requires_grad:
        return solution
    g, maps = problem.s.variable.function, problem.s.variable.maps
    values = [] if g.value is None else [g.value(solution.s)]
    for part, y in zip(problem.y, unpacked(solution.y), strict=True):
        if (value := part.variable.function.value) is not None:
            i = part.variable.blocks[0]
            (point,) = subtract([maps[i](solution.s)], [problem.c[i]]) if _is_direct(part) else [y]
            values.append(value(point))
    changes = [value - value.detach() for value in values]
    return replace(solution, objective=total([solution.objective, *changes]))


def _measures(problem: Problem, z: Iterate, evidence: Evidence) -> list[BlockMeasures]:
    found = []
    for part, y in zip(problem.y, z.y, strict=True):
        f, direct = part.variable.function, _is_direct(part)
        for i in part.variable.blocks:
            v, p, value, change, unseen = z.v[i], evidence.p[i], None, None, None
            if f.value is not None and direct:
                value = f.value(y + p)
                change = value - f.value(y)
            elif f.value is not None and i == part.variable.blocks[0]:
                value = f.value(y)
            if f.unseen is not None and direct:
                unseen = norm(f.unseen(evidence.q[i])) * norm(f.unseen(centred(v)))
            inner = dot(evidence.u_tilde[i], p) if change is not None or f.constraint else None
            size = _size(f if direct else Function(), v)
            if f.constraint and (c := problem.c[i]) is not None:  # as if c were part of f's set
                size = size.maximum(_LEAST_VARIATION * norm(c))
            found.append(BlockMeasures(size, inner, value, change, unseen))
    return found


def _bound(
    measured: _Measured,
    penalties: Sequence[Tensor],
    sums: Sums,
    rtol: Tensor | float,
    first_residual: Tensor,
) -> _Bound:
    g, zero = measured.g, torch.zeros_like(first_residual)
    allowed = allowed_share(zero + rtol)
    p, q, u = torch.stack([sums.p, sums.q, sums.u]).sqrt()
    known = zero if measured.value_of_g is None else measured.value_of_g
    guessed = gap = violation = zero
    sizes, flat = [], tensors_of(measured.tilts[0])
    hidden = tensors_of(measured.tilts[1:])
    for i, (f, block) in enumerate(zip(measured.kinds, measured.blocks, strict=True)):
        beta, size = penalties[i], block.size.maximum(p[i])
        if block.change is not None and block.inner is not None:
            gap = gap + (block.change + beta * (block.inner + sums.pq[i])).abs()
        else:
            gap = gap + beta * (u[i] * p[i] if block.inner is None else block.inner.abs())
        if not (f.has_value and f.direct) or g.constraint:
            # A block that is held at a constant has no size but that of its multiplier.
            violation = torch.maximum(violation, ratio(p[i], torch.maximum(size, 0.01 * u[i])))
        if f.may_be_negative or g.may_be_negative:
            guessed = guessed + beta * u[i] * size
        if block.unseen is not None:  # what a fidelity does not see may be far from its misfit
            hidden.append(beta * block.unseen)
        known = known if block.value is None else known + block.value
        flat.append(beta * q[i] * size)
        sizes.append(size)
    functions, size = [g, *measured.kinds], known.abs() + guessed
    is_measure = [f.has_value and not f.may_be_negative for f in functions]
    if any(f.may_be_negative for f in functions) and not any(is_measure):
        size = torch.maximum(size, allowed * first_residual.square())  # it may well be zero
    gap = gap + REACH * total(hidden) if hidden else gap
    return _Bound(known, size, allowed, violation, gap, REACH * total(flat), sizes)


def _concluded(measured: _Measured, bound: _Bound, flat: Tensor) -> Optimality:
    gap = bound.fixed + flat
    if not any(f.has_value or f.may_be_negative for f in [measured.g, *measured.kinds]):
        gap = torch.zeros_like(gap)  # any feasible point is optimal
    relative = ratio(gap, bound.size, torch.where(gap > 0, torch.inf, gap))
    shortfall = torch.maximum(relative, bound.violation) / bound.allowed
    return Optimality(bound.known, gap, shortfall, bound.violation)


def _without_curvature(measured: _Measured, *arguments: Any) -> Optimality:
    bound = _bound(measured, *arguments)
    return _concluded(measured, bound, bound.flat)


def _against_curvature(
    s: LinearSystem, r: Tensor, sizes: Sequence[Tensor], allowed: Tensor
) -> Tensor:
    """Bound ⟨r, Δ⟩ − ½‖Δ‖²_(∇²g) where ‖DᵢΔ‖ <= reachᵢ, by a multiplier τᵢ for each of those."""
    share = allowed / len(sizes)
    tau = [ratio(share, (REACH * size).square()).clamp_max(1e20) for size in sizes]
    energy = dot(r, s.inverse(SubproblemParameters(tau, torch.zeros_like(allowed)), r)).abs()
    # Smaller multipliers raise the energy at most in proportion.
    bound = torch.where(energy < allowed, energy.sqrt() * allowed.sqrt(), (energy + allowed) / 2)
    return torch.where(allowed > 0, bound, torch.inf)


def _along_one_column(s: LinearSystem, r: Tensor) -> Tensor:
    """The gain from changing one entry alone.

    Behind a small column it can exceed the usual bound.
    """
    assert s.quadratic is not None
    gram = s.quadratic.gram()
    if gram is None or gram.kind != "dense":
        return r.real.new_zeros(len(r))
    power = magnitude_squared(gram.values).sum(1)
    power = power.reshape(len(power), *[1] * (r.ndim - 2), -1)
    return ratio(magnitude_squared(r), 2 * power).flatten(1).amax(1)


@torch.no_grad()
def vanishes(problem: Problem, z: Iterate, found: Optimality) -> Tensor:
    """Whether a feasible point's objective, which is never negative, is zero to within rounding.

    It is, if an error in the last digits of s would change it by its own size.
    """
    objective = found.objective
    feasible = found.violation <= max(10 * _EXACT, 80 * torch.finfo(objective.dtype).eps)
    if any(f.may_be_negative for f in problem.functions):
        return torch.zeros_like(objective, dtype=torch.bool)
    space, g = problem.s.space, problem.s.variable.function
    last_digits = 8 * torch.finfo(space.real).eps * z.s.abs()
    error = space.probe() * torch.maximum(last_digits, _EXACT * centred(z.s).abs())
    # A large part of s that no operator sees must not excuse the rest.
    expected = _HIDDEN * ratio(norm(error), norm(z.s)) * _seen(problem, z.s)
    error = error * per_sample(ratio(expected, _seen(problem, error)).clamp_max(1), error.ndim)
    maps = [problem.s.variable.maps[part.variable.blocks[0]] for part in problem.y]

    def after(change: Tensor) -> Tensor:
        value = torch.zeros_like(objective) if g.value is None else g.value(z.s + change)
        for part, y, D in zip(problem.y, z.y, maps, strict=True):
            if (f := part.variable.function).value is not None:
                value = value + f.value(y + D(change) if _is_direct(part) else y)
        return value

    # Beside one very large entry, a violation that would cost much looks like rounding.
    for part, y, D, c in zip(problem.y, z.y, maps, problem.c, strict=False):
        if part.variable.function.constraint and _is_direct(part) and D.scale == 1 and c is None:
            objective = torch.maximum(objective, after(y - z.s) / _NEARLY)
    return feasible & (2 * objective <= after(error))


def _seen(problem: Problem, s: Tensor) -> Tensor:
    """The norm of `s` under all its operators, each scaled to a mean gain of 1."""
    g, maps = problem.s.variable.function, list(problem.s.variable.maps)
    if g.quadratic is not None:
        maps.append(g.quadratic.map)
    elif g.prox is not None:
        return norm(s)
    return total([ratio(squared_norm(A(s)), A.mean_eigenvalue()) for A in maps]).sqrt()
