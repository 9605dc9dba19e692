"""The decisions taken at a stopping test, as tensor operations that need not wait."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._tensors import choose_rows, total
from .optimality import Optimality
from .options import Options
from .penalty import (
    Landmark,
    balanced_penalties,
    initial_penalties,
    room_for_change,
    travelled_penalties,
)
from .problem import Problem
from .residual import Metric, Norms
from .schedules import Progress
from .solution import STATUSES
from .subproblems.iterative import EXACT_CG

RUNNING, CONVERGED, MAX_ITER, PRECISION, DIVERGED, STOPPED, UNROLLED, INFEASIBLE, UNBOUNDED = range(
    len(STATUSES)
)

_ROUNDING = 2.0  # in units of eps · magnitude: rounding alone can fake a residual below this
_NEAR_ROUNDING = 100.0  # up to here, a residual may be all that is left of an exact fit
# A stall is this many iterations without progress, at a residual below this many of those units.
# Further above the rounding it takes longer, because linear programmes have true plateaus.
_STALLS = ((100, 20.0), (600, 1000.0))
_SLOW, _SUSPICIOUS = 200, 20  # iterations: in all, and without progress
_TIGHT = 5e-6
_WIDEST_ROOM = 2.0**20
_MOST_EFFORT = 256


@dataclass(frozen=True, eq=False)
class Control:
    """The adjustable state of a solve. Each tensor is `(N,)`."""

    metric: Metric
    first_beta: Sequence[Tensor]
    least_beta: Sequence[Tensor]
    beta: Sequence[Tensor]
    mu: Tensor
    effort: Tensor
    scale: Tensor  # the residual of a first step from the default start; 0 until it is known
    tolerance: Tensor
    aim: Tensor  # the residual that μ makes room for: the tolerance, or less if that proved loose
    room: Tensor  # the factor by which β may leave the metric's
    status: Tensor
    best: Tensor  # the least residual so far
    best_shortfall: Tensor
    best_iteration: Tensor


def initial_effort(problem: Problem, options: Options) -> int:
    """The number of inner steps that inexact subproblems start with."""
    size = max([part.space.size for part in problem.subproblems if part.iterative], default=0)
    if size <= EXACT_CG:
        return size and size + 2
    return 3 if options.unroll is None else 10


def _metric(problem: Problem, beta: Sequence[Tensor], theta: Tensor) -> Metric:
    first = [each.detach().clone() for each in beta]
    stiffness = [
        total([first[i] * A.squared_norm() for i, A in zip(v.blocks, v.maps, strict=True)])
        if index == 0 or part.iterative
        else torch.zeros_like(theta)
        for index, (part, v) in enumerate([(part, part.variable) for part in problem.subproblems])
    ]
    return Metric(first, theta, stiffness)


def initial_control(
    problem: Problem, options: Options, fixed: Sequence[Tensor] | None, theta: Tensor | None
) -> Control:
    space = problem.s.space
    zero = torch.zeros(space.shape[0], dtype=space.real, device=space.device)
    given = (fixed, fixed) if fixed else initial_penalties(problem)
    beta, least = ([each + zero for each in part] for part in given)
    metric = _metric(problem, beta, zero + (1 if theta is None else theta.detach()))
    mu, effort = zero + options.schedule.first_mu, zero + initial_effort(problem, options)
    never = zero + torch.inf
    return Control(
        metric=metric,
        first_beta=metric.beta,
        least_beta=least,
        beta=beta,
        mu=mu,
        effort=effort,
        scale=zero,
        tolerance=zero,
        aim=zero,
        room=zero + 1,
        status=zero.long(),
        best=never,
        best_shortfall=never,
        best_iteration=zero,
    )


def _rounding(norms: Norms) -> Tensor:
    return torch.finfo(norms.residual.dtype).eps * norms.magnitude


def with_scale(control: Control, norms: Norms, rtol: Tensor | float, tol: float) -> Control:
    """Fix the problem's scale, and with it ρ, where it is not yet known."""
    known = control.scale > 0
    scale = torch.where(known, control.scale, norms.residual)
    tolerance = (scale * rtol).clamp_min(tol)
    room = torch.where(known, control.room, room_for_change(tolerance, _rounding(norms)))
    return replace(control, scale=scale, tolerance=tolerance, aim=tolerance, room=room)


def worth_assessing(control: Control, norms: Norms) -> Tensor:
    return norms.residual <= torch.maximum(control.tolerance, _NEAR_ROUNDING * _rounding(norms))


def is_slow(control: Control, iteration: int) -> Tensor:
    return (control.aim < control.tolerance) | (iteration >= _SLOW)


def is_stalled(control: Control, iteration: int) -> Tensor:
    idle = iteration - control.best_iteration >= _SUSPICIOUS
    return (idle & (control.status == RUNNING)) | (control.status == PRECISION)


def judge(
    control: Control, norms: Norms, iteration: int, tol: float, found: Optimality | None, wait: bool
) -> tuple[Control, Progress]:
    """Set each sample's status. With `found`, a residual above `tol` needs its confirmation."""
    residual, tolerance, noise = norms.residual, control.tolerance, _rounding(norms)
    least = _ROUNDING * noise
    goal = torch.maximum(tolerance, least)
    reached, cycle_over = residual <= goal, None
    # A restart makes the residual rise, so there the progress of a cycle counts.
    watched = residual if norms.regularized is None else norms.regularized
    improved = watched < 0.98 * control.best
    control = replace(control, best=torch.where(improved, watched, control.best))
    if norms.regularized is not None:
        cycle_over = norms.regularized <= goal / 2
        reached = reached & cycle_over
        control = replace(control, best=torch.where(cycle_over, torch.inf, control.best))
    converged, exhausted = reached & (goal == tolerance), reached
    if found is not None:
        assessed = worth_assessing(control, norms) & ~(converged & (residual <= tol))
        short = assessed & ~(found.shortfall <= 1)
        exact = assessed & (short | ~converged)
        exact = exact if wait and not exact.any() else exact & found.vanishes()
        closer = short & (found.shortfall < 0.98 * control.best_shortfall)
        converged, exhausted = (converged & ~short) | exact, reached & ~short
        lower = torch.minimum(control.aim, residual / found.shortfall.clamp(2, 16))
        improved, control = (
            improved | closer,
            replace(
                control,
                tolerance=torch.where(exact, torch.maximum(tolerance, residual), tolerance),
                aim=torch.where(short & reached & (lower > 0), lower, control.aim),
                best_shortfall=torch.where(closer, found.shortfall, control.best_shortfall),
            ),
        )
    best_iteration = torch.where(improved, iteration, control.best_iteration)
    idle = iteration - best_iteration
    for patience, level in _STALLS:
        exhausted = exhausted | (idle > max(patience, iteration // 4)) & (watched < level * noise)
    status = torch.where(converged, CONVERGED, torch.where(exhausted, PRECISION, RUNNING))
    status = torch.where(residual.isfinite(), status, DIVERGED)
    aim = torch.where(control.aim < tolerance, control.aim, goal)
    progress = Progress(control.mu, aim, residual, norms.distance, cycle_over)
    return replace(control, status=status, best_iteration=best_iteration), progress


def adapt(
    problem: Problem,
    control: Control,
    norms: Norms,
    progress: Progress,
    options: Options,
    iteration: int,
    rebalance: bool,
    journey: tuple[Landmark, Landmark] | None,
) -> Control:
    """Choose μ, the inner effort and, with `rebalance`, β for the following steps."""
    beta, effort = control.beta, control.effort
    if rebalance:
        first, room = control.first_beta, control.room
        wanted = balanced_penalties(problem, beta, first, norms, options.relaxation, iteration)
        slow = None if journey is None or options.tol is not None else journey[0].slow
        if slow is not None:  # a tolerance this tight is about the residual itself
            slow = slow & (control.tolerance > _TIGHT * control.scale)
        if journey is not None:
            wanted = travelled_penalties(problem, beta, wanted, *journey)
        room = room if slow is None else torch.where(slow, _WIDEST_ROOM, room)
        rows = zip(wanted, first, control.least_beta, strict=True)
        beta = [new.clamp(old / room, old * room).maximum(least) for new, old, least in rows]
        if slow is not None:  # the first β has proved a poor unit, and the gap guards the answer
            metric = choose_rows(slow, _metric(problem, beta, control.metric.theta), control.metric)
            best = torch.where(slow, norms.residual, control.best)
            control = replace(control, metric=metric, best=best)
    if problem.iterative and options.unroll is None:
        share = norms.inexact / norms.residual
        effort = torch.where(share < 0.03, effort - torch.floor(effort / 3), effort)
        mendable = (share > 0.3) & (norms.inexact > 4 * _rounding(norms))
        effort = torch.where(mendable, 2 * effort, effort).clamp_max(_MOST_EFFORT)
    return replace(control, beta=beta, mu=options.schedule.next_mu(progress), effort=effort)
