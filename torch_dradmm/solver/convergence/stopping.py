"""The stopping test, as tensor operations that need not wait for the device."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..solution import STATUSES
from .optimality import Optimality
from .residual import Norms

RUNNING, CONVERGED, MAX_ITER, PRECISION, DIVERGED, STOPPED, UNROLLED, INFEASIBLE, UNBOUNDED = range(
    len(STATUSES)
)

Number = Tensor | float  # within a kernel, every number is a tensor
_ROUNDING = 2.0  # in units of `Norms.rounding`, which alone can fake a residual below this
_NEAR_ROUNDING = 100.0  # up to here, a residual may be all that is left of an exact fit
# A stall is this many iterations without progress, at a residual below this many of those units.
# Further above the rounding it takes longer, because linear programmes have true plateaus.
_STALLS = ((100, 20.0), (600, 1000.0))
_SLOW, _SUSPICIOUS = 200, 20  # iterations: in all, and without progress
_DRIFT = 30.0  # β this far from the first one makes that a poor unit of the residual
_ALONE = 0.5  # the share of its limit that the gap must then reach on its own
_PROGRESS = 0.98
_SMALL = 1e-4  # of the iterate's squared size: the objective of an exact fit is far below this


@dataclass(frozen=True, eq=False)
class StoppingState:
    """The stopping state of each sample. Each tensor is `(N,)`."""

    status: Tensor
    scale: Tensor  # the residual of a first step from the default start; 0 until it is known
    tolerance: Tensor
    aim: Tensor  # the residual that μ makes room for: the tolerance, or less if that proved loose
    best: Tensor  # the least residual so far
    best_shortfall: Tensor
    best_iteration: Tensor
    assessed_at: Tensor  # the residual when the gap was last estimated

    @staticmethod
    def first(zero: Tensor) -> StoppingState:
        never = zero + torch.inf
        return StoppingState(zero.long(), zero, zero, zero, never, never, zero, never)

    def with_scale(self, residual: Tensor, rtol: Number, tol: Number) -> StoppingState:
        """Fix the problem's scale, and with it ρ, where it is not yet known."""
        scale = torch.where(self.scale > 0, self.scale, residual)
        tolerance = (scale * rtol).clamp_min(tol)
        return replace(self, scale=scale, tolerance=tolerance, aim=tolerance)

    def goal(self, norms: Norms) -> Tensor:
        """The tolerance, or as near to it as this precision gets."""
        return torch.maximum(self.tolerance, _ROUNDING * norms.rounding)

    def cycle_over(self, norms: Norms) -> Tensor | None:
        """Whether the regularised problem is solved, for a schedule that restarts."""
        return None if norms.regularized is None else norms.regularized <= self.goal(norms) / 2

    def worth_assessing(self, norms: Norms, goal: Tensor, iteration: Number) -> Tensor:
        """Whether to estimate the gap now.

        Above the goal that can only find an exact fit or a stall, so it is rare.
        """
        idle = self.best_iteration <= iteration - _SUSPICIOUS
        news = (4 * norms.residual <= self.assessed_at) | idle
        near = norms.residual <= _NEAR_ROUNDING * norms.rounding
        return (norms.residual <= goal) | (near & news)

    def is_slow(self, iteration: Number) -> Tensor:
        return (self.aim < self.tolerance) | (iteration >= _SLOW)

    def is_stalled(self, iteration: Number) -> Tensor:
        idle = iteration - self.best_iteration >= _SUSPICIOUS
        return (idle & (self.status == RUNNING)) | (self.status == PRECISION)


# The bits of a verdict
ENDED = 15  # these hold the status, which is 0 while a sample runs
DUE = 16  # the residual calls for the gap
MAY_VANISH = 32  # the objective is so small that it may be zero to within rounding
AIMS_LOWER = 64  # the gap has shown the tolerance to be too loose
STALLED, CYCLE_OVER = 128, 256


@dataclass(frozen=True, eq=False)
class Flags:
    """The verdicts of a stopping test, read to the host, which decides its next move by them."""

    verdicts: np.ndarray  # 0 for a sample whose result has been taken

    @functools.cached_property
    def _raised(self) -> int:
        return int(np.bitwise_or.reduce(self.verdicts))

    @property
    def status(self) -> np.ndarray:
        return self.verdicts & ENDED

    def with_status(self, status: np.ndarray) -> Flags:
        return Flags(self.verdicts & ~ENDED | status)

    def any(self, flag: int) -> bool:
        return bool(self._raised & flag)

    def any_slow(self, iteration: int) -> bool:
        return self.any(AIMS_LOWER) or iteration >= _SLOW


def stall_limits(iteration: int) -> list[int | None]:
    """For each kind of stall, the iteration since which there must have been progress, if any."""
    return [
        iteration - max(patience, iteration // 4) if iteration > patience else None
        for patience, _ in _STALLS
    ]


def judged(
    stopping: StoppingState,
    norms: Norms,
    found: Optimality | None,
    vanishes: Tensor | None,
    suspect: bool,
    penalties: tuple[Sequence[Tensor], Sequence[Tensor], Tensor] | None,
    iteration: Number,
    tol: Number,
    *limits: Number | None,
) -> tuple[StoppingState, Tensor]:
    """Set each sample's status, and put that and its flags into one number, its verdict.

    With `found`, a residual above `tol` needs the gap's confirmation. `vanishes` says where the
    objective is zero to within rounding, if anyone has looked. Only a `suspect` problem may
    have no solution, so that a stall matters. `penalties` are the arguments of `_have_drifted`, if
    the gap may stand in for a residual whose unit has proved poor.
    """
    goal, cycle_over = stopping.goal(norms), stopping.cycle_over(norms)
    reached, due = norms.residual <= goal, stopping.worth_assessing(norms, goal, iteration)
    reached = reached if cycle_over is None else reached & cycle_over
    converged = reached & (goal == stopping.tolerance)
    poor_unit = None if penalties is None else _have_drifted(*penalties)
    due = due if poor_unit is None else due | poor_unit
    flags = {DUE: due, CYCLE_OVER: cycle_over}
    if found is not None:
        assessed = due & ~(converged & (norms.residual <= tol))
        short = assessed & ~(found.shortfall <= 1)
        magnitude = norms.rounding / torch.finfo(goal.dtype).eps
        small = found.objective <= _SMALL * magnitude.square()
        flags[MAY_VANISH] = may_vanish = assessed & (short | ~converged) & small
        exact = torch.zeros_like(due) if vanishes is None else may_vanish & vanishes
        if poor_unit is not None:
            exact = exact | (poor_unit & (found.shortfall <= _ALONE))
        stopping = _after_gap(stopping, norms, iteration, found, assessed, short, exact, reached)
        converged, reached = (converged & ~short) | exact, reached & ~short
    stopping = _noting_progress(stopping, norms, iteration, cycle_over)
    for limit, (_, level) in zip(limits, _STALLS, strict=True):
        if limit is not None:  # stuck in rounding
            idle = stopping.best_iteration < limit
            reached = reached | (idle & (_watched(norms) < level * norms.rounding))
    status = torch.where(converged, CONVERGED, reached * PRECISION)
    stopping = replace(stopping, status=torch.where(norms.residual < torch.inf, status, DIVERGED))
    flags[AIMS_LOWER] = stopping.aim < stopping.tolerance
    flags[STALLED] = stopping.is_stalled(iteration) if suspect else None
    verdict = stopping.status
    for flag, raised in flags.items():
        verdict = verdict if raised is None else verdict.add(raised, alpha=flag)
    return stopping, verdict


def _have_drifted(beta: Sequence[Tensor], first: Sequence[Tensor], room: Tensor) -> Tensor:
    """Whether β is so far from the first one that the residual, measured in that, misleads.

    It then overrates one of its two parts or, beyond the factor `room`, is mostly rounding.
    """
    drift = [torch.maximum(now / then, then / now) for now, then in zip(beta, first, strict=True)]
    return functools.reduce(torch.maximum, drift) > room.clamp_max(_DRIFT)


def _put(x: Tensor, mask: Tensor, value: Number) -> Tensor:
    return torch.where(mask, value, x) if isinstance(value, Tensor) else x.masked_fill(mask, value)


def _watched(norms: Norms) -> Tensor:
    """The residual whose progress is watched. With restarts it is that of the current cycle."""
    return norms.residual if norms.regularized is None else norms.regularized


def _noting_progress(
    stopping: StoppingState, norms: Norms, iteration: Number, cycle_over: Tensor | None
) -> StoppingState:
    improved = _watched(norms) < _PROGRESS * stopping.best
    best = torch.where(improved, _watched(norms), stopping.best)
    return replace(
        stopping,
        best=best if cycle_over is None else torch.where(cycle_over, torch.inf, best),
        best_iteration=_put(stopping.best_iteration, improved, iteration),
    )


def _after_gap(
    stopping: StoppingState,
    norms: Norms,
    iteration: Number,
    found: Optimality,
    assessed: Tensor,
    short: Tensor,
    exact: Tensor,
    reached: Tensor,
) -> StoppingState:
    """Lower the aim of samples whose gap falls `short`, and end those with an `exact` fit."""
    residual, tolerance = norms.residual, stopping.tolerance
    closer = short & (found.shortfall < _PROGRESS * stopping.best_shortfall)
    lower = torch.minimum(stopping.aim, residual / found.shortfall.clamp(2, 16))
    return replace(
        stopping,
        tolerance=torch.where(exact, torch.maximum(tolerance, residual), tolerance),
        aim=torch.where(short & reached & (lower > 0), lower, stopping.aim),
        best_shortfall=torch.where(closer, found.shortfall, stopping.best_shortfall),
        best_iteration=_put(stopping.best_iteration, closer, iteration),
        assessed_at=torch.where(assessed, residual, stopping.assessed_at),
    )
