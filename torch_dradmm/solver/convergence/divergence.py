"""Proofs that a stalled problem has no solution, from the proxes alone.

A prox with a very short step projects on its function's domain, and any prox gives a subgradient.
So both tests look far along a direction that the iterates have settled on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tensors import dot, norm, per_sample, ratio, squared_norm, total
from ...prox.function import Function
from ..problem import Iterate, Problem


def _horizon(like: Tensor) -> float:
    """How far the tests look, in units of the iterate's size."""
    return 1e3 if like.real.dtype == torch.float32 else 1e5


def _times(factor: Tensor, x: Tensor) -> Tensor:
    return per_sample(factor, x.ndim) * x


def may_be_infeasible(problem: Problem) -> bool:
    functions = problem.functions
    free = all(part.variable.maps[0].scale for part in problem.y)  # y can meet any Ds − c
    return problem.certified and (not free or any(f.constraint or f.opaque for f in functions))


def may_be_unbounded(problem: Problem) -> bool:
    return problem.certified and any(f.may_be_negative for f in problem.functions)


@dataclass(frozen=True, eq=False)
class Drift:
    """Where s and each y were at the last test, and which samples had stalled there."""

    stalled: Tensor
    points: Sequence[Tensor]


def diagnosed(
    problem: Problem,
    z: Iterate,
    p: Sequence[Tensor],
    beta: Sequence[Tensor],
    stalled: Tensor,
    before: Drift | None,
) -> tuple[Tensor, Tensor, Drift | None, Sequence[Tensor]]:
    """Which stalled samples are infeasible and which unbounded.

    Also returns the next `before`, and the ray.
    """
    apart = falling = torch.zeros_like(stalled)
    if may_be_infeasible(problem):
        apart = stalled & _infeasible(problem, z, p, beta)
    if not may_be_unbounded(problem):
        return apart, falling, None, ()
    now, ray = Drift(stalled, [x.detach().clone() for x in (z.s, *z.y)]), []
    if before is not None:
        ray = [new - old for new, old in zip(now.points, before.points, strict=True)]
        falling = stalled & before.stalled & _unbounded(problem, z, ray, beta)
    return apart, falling, now, ray


@torch.no_grad()
def _infeasible(
    problem: Problem, z: Iterate, p: Sequence[Tensor], beta: Sequence[Tensor]
) -> Tensor:
    """Whether w = β·p, the multiplier's step, has ⟨w, Ds − By − c⟩ > 0 on the whole domain."""
    w = [_times(b, x) for b, x in zip(beta, p, strict=True)]
    apart = total(dot(a, b) for a, b in zip(w, p, strict=True))
    gains = []
    for part, point in zip(problem.subproblems, [z.s, *z.y], strict=True):
        maps = part.variable.by_block()
        pull = total(A.transposed(w[i]) for i, A in maps) * (-1 if part is problem.s else 1)
        # The move of this variable that could close a gap of that size.
        needed = [ratio(norm(p[i]), A.mean_eigenvalue().sqrt()) for i, A in maps]
        reach = _horizon(point) * total([norm(point), *needed])
        gains.append(_support(part.variable.function, point, pull, reach))
    return (apart > 0) & (total(gains) < apart / 2)


def _support(function: Function, point: Tensor, direction: Tensor, reach: Tensor) -> Tensor:
    """The most that ⟨direction, · − point⟩ gets on the function's domain, within about `reach`."""
    if function.prox is None or function.quadratic is not None:
        return reach * norm(direction)
    far = point + _times(ratio(reach, norm(direction)), direction)
    step = per_sample(torch.full_like(reach, 1e-20), point.ndim)
    return dot(direction, function.prox(far, step) - point).relu()


@torch.no_grad()
def _unbounded(
    problem: Problem, z: Iterate, ray: Sequence[Tensor], beta: Sequence[Tensor]
) -> Tensor:
    """Whether `ray`, a move of s and each y, keeps Ds − By and lowers the objective far out."""
    points = [z.s, *z.y]
    of_s = [D(ray[0]) for D in problem.s.variable.maps]
    of_y = [B(x) for part, x in zip(problem.y, ray[1:], strict=True) for B in part.variable.maps]
    length = total(map(squared_norm, ray)).sqrt()
    drift = total(squared_norm(a - b) for a, b in zip(of_s, of_y, strict=True)).sqrt()
    image = total(map(squared_norm, of_s + of_y)).sqrt()
    distance = _horizon(z.s) * (1 + ratio(total(map(squared_norm, points)).sqrt(), length))
    slopes, sizes, curvatures = [], [], []
    for part, point, move in zip(problem.subproblems, points, ray, strict=True):
        function, step = part.variable.function, 1 / beta[part.variable.blocks[0]]
        gradient = _subgradient(function, point + _times(distance, move), step)
        slopes.append(dot(gradient, move))
        sizes.append(norm(gradient) * norm(move))
        curvatures.append(squared_norm(move) / step * (function.prox is not None))
    falling = total(slopes) < -0.01 * total(sizes)
    # A slope below the rounding of so distant a point is no slope.
    rounding = 10 * torch.finfo(length.dtype).eps * distance * total(curvatures)
    return (drift <= 1e-3 * image) & falling & (total(slopes) < -rounding)


def _subgradient(function: Function, x: Tensor, step: Tensor) -> Tensor:
    """A subgradient of `function` at a point near `x`."""
    if function.quadratic is not None:
        return function.quadratic.hessian(x) - function.quadratic.pull()
    if function.prox is None:
        return torch.zeros_like(x)
    return _times(1 / step, x - function.prox(x, per_sample(step, x.ndim)))
