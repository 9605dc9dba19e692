"""The decisions taken at a stopping test, as tensor operations that never wait for the device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._tensors import total
from .options import Options
from .penalty import balanced_penalties, initial_penalties, room_for_change
from .problem import Problem
from .residual import Metric, Norms
from .schedules import Progress
from .solution import STATUSES

RUNNING, CONVERGED, MAX_ITER, PRECISION, DIVERGED, STOPPED, UNROLLED = range(len(STATUSES))

# In units of eps · magnitude: rounding alone can fake a residual below the first, and a problem's
# scale is taken to be at least the second.
_ROUNDING, _LEAST_SCALE = 2.0, 3e4
# A stall is this many iterations without progress, at a residual below this many of those units.
# Further above the rounding it takes longer, because linear programmes have true plateaus.
_STALLS = ((100, 20.0), (600, 1000.0))
_MOST_EFFORT = 256
_EXACT_CG = 64  # up to this size, CG starts with enough steps to be exact


@dataclass(frozen=True, eq=False)
class Control:
    """The adjustable state of a solve. Each tensor is `(N,)`."""

    metric: Metric
    beta: Sequence[Tensor]
    mu: Tensor
    effort: Tensor
    scale: Tensor  # the residual of a first step from the default start; 0 until it is known
    tolerance: Tensor
    room: Tensor  # the factor by which β may leave the metric's
    status: Tensor
    best: Tensor
    best_iteration: Tensor


def initial_effort(problem: Problem, options: Options) -> int:
    """The number of inner steps that inexact subproblems start with."""
    size = max([part.space.size for part in problem.subproblems if part.iterative], default=0)
    if size <= _EXACT_CG:
        return size and size + 2
    return 3 if options.unroll is None else 10


def initial_control(
    problem: Problem, options: Options, fixed: Sequence[Tensor] | None, theta: Tensor | None
) -> Control:
    space = problem.s.space
    zero = torch.zeros(space.shape[0], dtype=space.real, device=space.device)
    beta = [each + zero for each in fixed or initial_penalties(problem)]
    first = [each.detach().clone() for each in beta]
    stiffness = [
        total(
            [first[i] * linear.squared_norm() for i, linear in zip(v.blocks, v.maps, strict=True)]
        )
        if index == 0 or part.iterative
        else zero
        for index, (part, v) in enumerate([(part, part.variable) for part in problem.subproblems])
    ]
    metric = Metric(first, zero + (1 if theta is None else theta.detach()), stiffness)
    mu, effort = zero + options.schedule.first_mu, zero + initial_effort(problem, options)
    return Control(
        metric, beta, mu, effort, zero, zero, zero + 1, zero.long(), zero + torch.inf, zero
    )


def with_scale(control: Control, norms: Norms, rtol: Tensor | float, tol: float) -> Control:
    """Fix the problem's scale, and with it ρ, where it is not yet known."""
    noise, known = torch.finfo(norms.residual.dtype).eps * norms.magnitude, control.scale > 0
    scale = torch.where(known, control.scale, torch.maximum(norms.residual, _LEAST_SCALE * noise))
    tolerance = (scale * rtol).clamp_min(tol)
    room = torch.where(known, control.room, room_for_change(tolerance, noise))
    return replace(control, scale=scale, tolerance=tolerance, room=room)


def judge(
    control: Control, norms: Norms, options: Options, iteration: int
) -> tuple[Control, Progress]:
    """Set each sample's status."""
    residual, tolerance = norms.residual, control.tolerance
    noise = torch.finfo(residual.dtype).eps * norms.magnitude
    goal = torch.maximum(tolerance, _ROUNDING * noise)
    # A restart makes the residual rise, so there the progress of a cycle counts.
    watched = residual if norms.regularized is None else norms.regularized
    improved = watched < 0.98 * control.best
    best_iteration = torch.where(improved, iteration, control.best_iteration)
    best = torch.where(improved, watched, control.best)
    idle = iteration - best_iteration
    short, long = [
        (idle > max(wait, iteration // 4)) & (watched < level * noise) for wait, level in _STALLS
    ]
    stalled = short | long
    reached, cycle_over = residual <= goal, None
    if norms.regularized is not None:
        cycle_over = norms.regularized <= goal / 2
        reached, best = reached & cycle_over, torch.where(cycle_over, torch.inf, best)
    status = torch.where(reached | stalled, PRECISION, RUNNING)
    status = torch.where(reached & (goal == tolerance), CONVERGED, status)
    status = torch.where(residual.isfinite(), status, DIVERGED)
    progress = Progress(control.mu, goal, residual, norms.distance, cycle_over)
    return replace(control, status=status, best=best, best_iteration=best_iteration), progress


def adapt(
    problem: Problem,
    control: Control,
    norms: Norms,
    progress: Progress,
    options: Options,
    iteration: int,
    rebalance: bool,
) -> Control:
    """Choose μ, the inner effort and, with `rebalance`, β for the following steps."""
    beta, effort = control.beta, control.effort
    if rebalance:
        first, room = control.metric.beta, control.room
        wanted = balanced_penalties(problem, beta, first, norms, options.relaxation, iteration)
        beta = [new.clamp(old / room, old * room) for new, old in zip(wanted, first, strict=True)]
    if problem.iterative and options.unroll is None:
        share = norms.inexact / norms.residual
        effort = torch.where(share < 0.03, effort - torch.floor(effort / 3), effort)
        effort = torch.where(share > 0.3, 2 * effort, effort).clamp_max(_MOST_EFFORT)
    return replace(control, beta=beta, mu=options.schedule.next_mu(progress), effort=effort)
