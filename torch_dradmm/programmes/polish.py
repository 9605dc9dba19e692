"""From a rough solution to the exact one, by solving on its active set and correcting that.

Each round is a Newton step of the proximal method of multipliers with an exact line search, as in
Hermans, Themelis and Patrinos' "QPALM". With the right active set, it is iterative refinement of
the KKT system. With a wrong one it still descends, where a single solve would have to be discarded.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._tensors import choose_rows, map_tensors
from ..ops.matrix import multiply_last
from ..solver.convergence.stopping import CONVERGED, INFEASIBLE, MAX_ITER, RUNNING, UNBOUNDED
from .programme import Programme, peak
from .verdicts import Errors, kkt_errors, proves_infeasible, proves_unbounded

# The penalty on the active rows is β·stiffness, and the proximal term's weight β/stiffness.
_FIRST, _GROWTH, STIFFEST = 1e2, 30.0, 1e6
_SHIFT, _RANGE = 10.0, 1e8  # the factor of one change of β, and its limit from the sizes' ratio
_LONGEST = 1e6  # in Newton steps


@dataclass(frozen=True, eq=False)
class Point:
    """The primal-dual iterate of the polish. The fields from `beta` on are `(N, 1)`."""

    x: Tensor
    z: Tensor  # Ax, moved within the bounds
    y: Tensor  # the multiplier: positive at an upper bound, and negative at a lower one
    centre: Tensor  # the x and y around which the present round is regularised
    anchor: Tensor
    ray: Tensor  # the last move of x, which is the proof if the programme is unbounded
    beta: Tensor
    scale: Tensor  # the size of the dual terms over that of the primal ones
    stiffness: Tensor
    error: Tensor
    status: Tensor
    steps: Tensor


def kkt_factor(given: Programme, active: Tensor, beta: Tensor, stiffness: Tensor | float) -> Tensor:
    """Cholesky's factor of the regularised KKT system, with the multipliers eliminated."""
    system = torch.baddbmm(given.P, given.A.mT, given.A * (active * beta * stiffness)[:, :, None])
    diagonal = system.diagonal(0, -2, -1)
    diagonal.add_(beta / stiffness + 1e-15 * system.shape[-1] * diagonal)
    return torch.linalg.cholesky_ex(system).L


def kkt_solve(factor: Tensor, right: Tensor) -> Tensor:
    """Solve with a Cholesky `factor`. On a CPU this is faster than `torch.cholesky_solve`."""
    half = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]


def polished(
    given: Programme, x: Tensor, y: Tensor, beta: Tensor, rtol: float, eps: float, max_steps: int
) -> Point:
    """Polish each sample until it has a status. Finished samples leave the batch."""
    zero = torch.zeros_like(beta)
    point = Point(x, y, y, x, y, x, beta, beta, zero + _FIRST, zero, zero.long(), zero.long())
    result, samples = point, torch.arange(len(x), device=x.device)
    for step in range(1, max_steps + 1):
        point = _newton_step(given, point, rtol, eps)
        if step == max_steps:
            point = replace(
                point, status=point.status.masked_fill(point.status == RUNNING, MAX_ITER)
            )
        (left,) = (point.status[:, 0] == RUNNING).nonzero(as_tuple=True)
        if len(left) < len(samples):
            result = map_tensors(lambda a, b, rows=samples: a.index_copy(0, rows, b), result, point)
            point = map_tensors(lambda a, rows=left: a[rows], point)
            given, samples = given.rows(left), samples[left]
        if len(left) == 0:
            break
    return result


def _newton_step(given: Programme, old: Point, rtol: float, eps: float) -> Point:
    penalty, weight = old.beta * old.stiffness, old.beta / old.stiffness
    is_equality, Ax = given.lower == given.upper, multiply_last(given.A, old.x)
    # How far Ax + anchor/penalty is above each bound. In this order of sums, y keeps its digits.
    heights = (Ax - torch.stack([given.lower, given.upper])) + old.anchor / penalty

    def multiplier(heights: Tensor) -> tuple[Tensor, Tensor]:
        """y, and on which side of its bounds each row is."""
        y = penalty * (heights[0].clamp_max(0) + heights[1].clamp_min(0))
        return y, y.sign().masked_fill(is_equality, 1)

    y, before = multiplier(heights)
    gradient = multiply_last(given.P, old.x) + given.q + weight * (old.x - old.centre)
    gradient = gradient + multiply_last(given.A.mT, y)
    direction = -kkt_solve(kkt_factor(given, before != 0, old.beta, old.stiffness), gradient)
    moves = multiply_last(given.A, direction)
    curvature = (direction * (multiply_last(given.P, direction) + weight * direction)).sum(
        1, keepdim=True
    )
    slope = (direction * gradient).sum(1, keepdim=True)
    length = _line_search(heights, moves, penalty, curvature, slope)
    x, (y, after) = old.x + length * direction, multiplier(heights + length * moves)
    inside = (Ax + length * moves).clamp(given.lower, given.upper)
    z = torch.where(after > 0, given.upper, torch.where(after < 0, given.lower, inside))

    errors, ray = kkt_errors(given, x, z, y), x - old.centre
    status = (
        torch.zeros_like(old.status)
        .masked_fill((errors.primal <= 1e-5) & proves_unbounded(given, ray, eps), UNBOUNDED)
        .masked_fill(proves_infeasible(given, x, y - old.anchor, eps), INFEASIBLE)
        .masked_fill(errors.worst() <= rtol, CONVERGED)
    )
    new = replace(old, x=x, z=z, y=y, ray=ray, status=status, steps=old.steps + 1)
    new = replace(new, error=errors.worst(), scale=errors.scale)
    # If the active set has held, the step has solved this round.
    is_solved = (before == after).all(1) | (peak(direction) <= 1e-13 * peak(x))[:, 0]
    return choose_rows(is_solved, _next_round(new, errors), new)


def _next_round(point: Point, errors: Errors) -> Point:
    """Start a round with a higher penalty at this point. β favours the larger residual."""
    lag = (errors.primal / errors.dual).nan_to_num(1.0).sqrt().clamp(1 / _SHIFT, _SHIFT)
    beta = (point.beta * lag).clamp(errors.scale / _RANGE, errors.scale * _RANGE)
    stiffness = (_GROWTH * point.stiffness).clamp_max(STIFFEST)
    return replace(point, centre=point.x, anchor=point.y, beta=beta, stiffness=stiffness)


def _line_search(
    heights: Tensor, moves: Tensor, penalty: Tensor, curvature: Tensor, slope: Tensor
) -> Tensor:
    """The step length at which the slope reaches zero. The slope is piecewise linear."""
    places = torch.cat((-heights / moves).nan_to_num().clamp(0, _LONGEST).aminmax(dim=0), 1)
    added = penalty * moves.square()  # added to the curvature while a row is beyond its bounds
    places, order = places.sort(1)
    changes = torch.cat([-added, added], 1).gather(1, order)
    curvatures = curvature + (added.sum(1, keepdim=True) + changes.cumsum(1) - changes).relu()
    curvatures = torch.cat([curvatures, curvature + added.sum(1, keepdim=True)], 1)
    places = torch.nn.functional.pad(places, (1, 0))
    slopes = slope + torch.nn.functional.pad((curvatures[:, :-1] * places.diff()).cumsum(1), (1, 0))
    last = ((slopes < 0).sum(1, keepdim=True) - 1).relu()
    length = places.gather(1, last) - slopes.gather(1, last) / curvatures.gather(1, last)
    return length.nan_to_num().clamp(0, _LONGEST)
