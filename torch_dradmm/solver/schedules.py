"""Rules for the regularisation parameter μ, shared by DR-ADMM and the HPE frameworks."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import require_choice
from .._tensors import ratio


@dataclass(frozen=True, eq=False)
class Progress:
    """What a schedule sees at a stopping test. Each tensor is `(N,)`."""

    mu: Tensor
    tolerance: Tensor  # ρ
    residual: Tensor  # ‖r̃‖, which certifies the problem itself
    distance: Tensor  # ‖∇(dw)_z₀(z̃)‖, so that the regularisation adds at most μ·distance to ‖r̃‖
    cycle_over: Tensor | None = None  # the regularised problem is solved to ρ/2; only if `restarts`


class Schedule:
    """A rule for μ. Subclass it and pass an instance as `schedule=`.

    `next_mu(progress)` gets the tensors `mu`, `tolerance`, `residual` and `distance`, each `(N,)`,
    at every stopping test. The certificate holds for any μ >= 0.

    >>> class Constant(dr.Schedule):
    ...     first_mu = 1e-6
    ...     def next_mu(self, progress):
    ...         return progress.mu
    >>> layer = dr.Reconstruction(dr.ops.Identity(), dr.prox.L1(0.5), schedule=Constant())
    >>> bool(layer.solve(torch.ones(1, 3)).converged)
    True
    """

    first_mu: float = 0.0
    interval: int = 5  # iterations between stopping tests; above 1, it grows as the run does
    restarts: bool = False  # run in cycles that return to z₀, and stop only at the end of one
    safeguarded: bool = False  # a slow solve gives a share of its steps to the paper's cycles

    def next_mu(self, progress: Progress) -> Tensor:
        """The μ of the following steps, `(N,)`."""
        return progress.mu


class Paper(Schedule):
    """Solve the regularised problem to ρ/2; unless that certifies ρ, halve μ and start over."""

    first_mu, interval, restarts = 1.0, 1, True

    def next_mu(self, progress: Progress) -> Tensor:
        assert progress.cycle_over is not None
        return torch.where(progress.cycle_over, progress.mu / 2, progress.mu)


class Adaptive(Schedule):
    """Halve μ, from 1, until μ·‖z̃ − z₀‖ <= ρ/2, and go on from the current iterate.

    The first step has μ = 0, since it is what measures that distance.
    """

    safeguarded = True

    def next_mu(self, progress: Progress) -> Tensor:
        allowed = ratio(progress.tolerance / 2, progress.distance, 1.0)
        current = torch.where(progress.mu > 0, progress.mu, 1)
        return torch.minimum(current, torch.exp2(torch.floor(torch.log2(allowed))))


_NAMED = {"adaptive": Adaptive, "paper": Paper, "none": Schedule}
BUILT_IN = {kind: kind() for kind in _NAMED.values()}  # their `next_mu` has no state


def as_schedule(schedule: str | Schedule) -> Schedule:
    if isinstance(schedule, Schedule):
        return schedule
    require_choice(schedule, "schedule, unless it is a Schedule,", _NAMED)
    return _NAMED[schedule]()


def next_test(schedule: Schedule, done: int, limit: int) -> int:
    """The iteration of the stopping test that follows iteration `done`."""
    if done == 0 or schedule.interval == 1:
        return done + 1
    gap = schedule.interval * min(max(done // (14 * schedule.interval), 1), 10)
    return min(done + gap - (done == 1), limit)
