"""How far an iterate is from the optimum, in the objective's own units.

With ξ the subgradients that the certificate gives, and z* the optimum,

    objective − optimum  ≤  Σ [f(Ds − c) − f(y) − ⟨ξ, p⟩]  +  ⟨r, z − z*⟩  −  ½‖s − s*‖²_(∇²g)

No term depends on β, on the start, or on an offset that the objective ignores. z* is taken to be
within a share of each block's own size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tensors import centred, dot, magnitude_squared, norm, per_sample, ratio, total
from ...prox.function import Function
from ..problem import Iterate, Problem
from ..step import Evidence, StepParameters
from ..subproblems import LinearSystem, Subproblem, SubproblemParameters
from .residual import Sums, own_tilt

_SLACK = 4.0  # the gap and the violation may be this many times rtol
_LOOSEST = 0.01  # but no more than this, unless rtol itself is
_REACH = 0.3  # the share of a block's size within which z* is taken to be
_EXACT = 3e-7  # of its variation: an s this close to an exact fit is one, also in float64
_NEARLY = 10  # times the objective of rounding errors, that of a feasible copy of s may be
_REPORTED = 1e-3  # the rtol for which the gap is estimated where none is in force


@dataclass(frozen=True, eq=False)
class Optimality:
    """Each is `(N,)`."""

    objective: Tensor
    gap: Tensor
    shortfall: Tensor  # the worst test over its limit; at most 1 where all pass
    vanishes: Callable[[], Tensor]  # the objective, never negative, is zero to within rounding


@dataclass(frozen=True, eq=False)
class _Lengths:
    """The norms of the certificate's blocks, each `(blocks, N)`."""

    p: Tensor
    q: Tensor
    u: Tensor
    pq: Tensor  # the inner product


@dataclass(frozen=True, eq=False)
class _Side:
    """What the terms of the objective and the constraints add up to, each `(N,)`."""

    known: Tensor  # the values that the functions can tell
    guessed: Tensor  # the size of the others
    gap: Tensor
    violation: Tensor  # the worst, over the size of its block


def _is_direct(part: Subproblem) -> bool:
    """Whether this y is its one block, so that f can be evaluated at Ds − c."""
    return len(part.variable.maps) == 1 and part.variable.maps[0].scale == 1


def _size(function: Function, x: Tensor) -> Tensor:
    """That of the part of `x` to which the function responds."""
    if function.deviation is not None:
        return norm(function.deviation(x))
    if function.value is not None:
        return norm(x)
    return torch.maximum(norm(centred(x)), 1e-3 * norm(x))


@torch.no_grad()
def assess(
    problem: Problem,
    k: StepParameters,
    z: Iterate,
    evidence: Evidence,
    sums: Sums,
    rtol: Tensor | float | None,
    first_residual: Tensor,
) -> Optimality:
    """Test the gap against the objective, and each constraint's violation against its size."""
    share = torch.zeros_like(first_residual) + (_REPORTED if rtol is None else rtol)
    allowed = torch.minimum(_SLACK * share, share.clamp_min(_LOOSEST))
    p, q, u = torch.stack([sums.p, sums.q, sums.u]).sqrt()
    lengths = _Lengths(p, q, u, sums.pq)
    sizes = [
        _size(part.variable.function if _is_direct(part) else Function(), z.v[i]).maximum(
            lengths.p[i]
        )
        for part in problem.y
        for i in part.variable.blocks
    ]
    side = _primal_side(problem, k, z, evidence, lengths, sizes)
    functions = problem.functions
    size = side.known + side.guessed
    if any(f.opaque for f in functions) and all(f.value is None for f in functions):
        size = torch.maximum(size, allowed * first_residual.square())  # it may well be zero
    gap = side.gap + _dual_side(problem, k, z, evidence, lengths, sizes, allowed * size)
    if all(f.value is None and not f.opaque for f in functions):  # any feasible point is optimal
        gap = torch.zeros_like(gap)
    relative = ratio(gap, size, torch.where(gap > 0, torch.inf, gap))
    feasible = side.violation <= max(10 * _EXACT, 80 * torch.finfo(gap.dtype).eps)
    shortfall = torch.maximum(relative, side.violation) / allowed
    return Optimality(
        side.known, gap, shortfall, lambda: feasible & _vanishes(problem, z, side.known)
    )


def _primal_side(
    problem: Problem,
    k: StepParameters,
    z: Iterate,
    evidence: Evidence,
    lengths: _Lengths,
    sizes: Sequence[Tensor],
) -> _Side:
    zero, g = torch.zeros_like(sizes[0]), problem.s.variable.function
    known = zero if g.value is None else g.value(z.s)
    guessed = gap = violation = zero
    for part, y in zip(problem.y, z.y, strict=True):
        f, own = part.variable.function, part.variable.blocks
        direct = _is_direct(part)
        value = zero if f.value is None else f.value(y)
        for i in own:
            p, u, beta = evidence.p[i], evidence.u_tilde[i], k.beta[i]
            if f.value is not None and direct:
                value, before = f.value(y + p), value
                gap = gap + (value - before + beta * (dot(u, p) + lengths.pq[i])).abs()
            else:
                gap = gap + beta * (
                    dot(u, p).abs() if f.constraint else lengths.u[i] * lengths.p[i]
                )
            if f.value is None or not direct or g.constraint:
                # A block that is held at a constant has no size but that of its multiplier.
                size = torch.maximum(sizes[i], 0.01 * lengths.u[i])
                violation = torch.maximum(violation, ratio(lengths.p[i], size))
            if f.opaque or g.opaque:
                guessed = guessed + beta * lengths.u[i] * sizes[i]
        known = known + value
    return _Side(known, guessed, gap, violation)


def _dual_side(
    problem: Problem,
    k: StepParameters,
    z: Iterate,
    evidence: Evidence,
    lengths: _Lengths,
    sizes: Sequence[Tensor],
    allowed: Tensor,
) -> Tensor:
    """The most that the tilt r can hide."""
    tilts = [own_tilt(problem, k, evidence, j) for j in range(len(problem.subproblems))]
    rows = zip(problem.subproblems, [z.s, *z.y], tilts, strict=True)
    zero = torch.zeros_like(allowed)
    of_s, *of_y = [
        zero if r is None else norm(r) * _size(Function(), point) for _, point, r in rows
    ]
    of_blocks = [b * q * size for b, q, size in zip(k.beta, lengths.q, sizes, strict=True)]
    flat, s = _REACH * total([of_s, *of_blocks]), problem.s
    if isinstance(s, LinearSystem) and s.quadratic is not None:
        pairs = zip(s.variable.maps, k.beta, evidence.q, strict=True)
        terms = [per_sample(beta, z.s.ndim) * D.transposed(q) for D, beta, q in pairs]
        r = total(terms if tilts[0] is None else [*terms, tilts[0]])
        flat = torch.fmin(flat, _against_curvature(s, r, sizes, allowed))
        flat = torch.maximum(flat, _along_one_column(s, r))
    for part in problem.y:  # what a fidelity does not see may be far from where its misfit is
        unseen, i = part.variable.function.unseen, part.variable.blocks[0]
        if unseen is not None and _is_direct(part):
            of_y.append(k.beta[i] * norm(unseen(evidence.q[i])) * norm(unseen(centred(z.v[i]))))
    return total([flat, *[_REACH * each for each in of_y]])


def _against_curvature(
    s: LinearSystem, r: Tensor, sizes: Sequence[Tensor], allowed: Tensor
) -> Tensor:
    """Bound ⟨r, Δ⟩ − ½‖Δ‖²_(∇²g) where ‖DᵢΔ‖ <= reachᵢ, by a multiplier τᵢ for each of those."""
    share = allowed / len(sizes)
    tau = [ratio(share, (_REACH * size).square()).clamp_max(1e20) for size in sizes]
    energy = dot(r, s.inverse(SubproblemParameters(tau, torch.zeros_like(allowed)), r)).abs()
    # Smaller multipliers raise the energy at most in proportion.
    bound = torch.where(energy < allowed, energy.sqrt() * allowed.sqrt(), (energy + allowed) / 2)
    return torch.where(allowed > 0, bound, torch.inf)


def _along_one_column(s: LinearSystem, r: Tensor) -> Tensor:
    """What one entry could gain alone. Behind a small column, that may be far out of reach."""
    assert s.quadratic is not None
    gram = s.quadratic.gram()
    if gram is None or gram.kind != "dense":
        return r.real.new_zeros(len(r))
    power = magnitude_squared(gram.values).sum(1)
    power = power.reshape(len(power), *[1] * (r.ndim - 2), -1)
    return ratio(magnitude_squared(r), 2 * power).flatten(1).amax(1)


@torch.no_grad()
def _vanishes(problem: Problem, z: Iterate, objective: Tensor) -> Tensor:
    """Whether an error in the last digits of s would change the objective by its own size."""
    if any(f.opaque for f in problem.functions):
        return torch.zeros_like(objective, dtype=torch.bool)
    space, g = problem.s.space, problem.s.variable.function
    last_digits = 8 * torch.finfo(space.real).eps * z.s.abs()
    error = space.probe() * torch.maximum(last_digits, _EXACT * centred(z.s).abs())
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
    return 2 * objective <= after(error)
