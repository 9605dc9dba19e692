"""Frameworks 1 to 3 of the paper."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._checks import require, require_count, require_finite, require_positive
from .._tensors import choose_rows
from ..ops.space import Space
from ..solver.schedules import Paper, Progress, Schedule, as_schedule
from ..solver.solution import warn_unconverged
from .ergodic import Ergodic
from .steps import ErrorConditionViolated, Step, Trial, column, excess

_PATIENCE = 50  # iterations for which a residual may be mere rounding
_COLLAPSE = 1e-5  # of the longest step
_TOO_FEW = "Raise max_iter or loosen tol"
_ROUNDED = "tol is below the precision that steps of this length have. Loosen it or use float64"
_COLLAPSED = (
    "The step has collapsed, as it does at a kink: the operator must be Lipschitz. Smooth the "
    "kink, or state it as a constraint or a resolvent"
)


@dataclass(frozen=True, eq=False)
class Result:
    """A point `z` with a certificate `r` ∈ T^epsilon(z), both `(N, n)`; the rest is `(N,)`.

    `residual` is the dual norm of `r`, and `iterations` counts the steps of all cycles.

    >>> dr.hpe.solve(dr.hpe.ProximalPoint(dr.prox.L1()), torch.zeros(1, 2), tol=1e-6).residual
    tensor([0.])
    """

    z: Tensor
    r: Tensor
    epsilon: Tensor
    residual: Tensor
    converged: Tensor
    iterations: Tensor


def iterates(
    step: Step, start: Tensor, mu: float = 0.0, check: bool = False
) -> Iterator[tuple[Trial, Tensor]]:
    """Framework 1: iterate on 0 ∈ S(z) + T(z) without end, and yield each `Trial` with its r_k.

    S is μ·∇(dw)_start, plus any μ-monotone part that the step has itself.

    Args:
        step: The `Step`, which defines T and the distance.
        start: z₀, `(N, n)`.
        mu: The regularisation μ.
        check: Verify the error condition at every iteration.

    >>> steps = dr.hpe.iterates(dr.hpe.ProximalPoint(dr.prox.L1()), torch.tensor([[2.5]]))
    >>> [next(steps)[0].z.item() for _ in range(3)]
    [1.5, 0.5, 0.0]
    """
    if not mu >= 0:
        raise ValueError(f"mu must not be negative, but is {mu}.")
    walk = _Walk(step, start, check)
    return (walk.advance(column(mu, start)[:, 0]) for _ in itertools.count())


def solve_static(
    step: Step,
    start: Tensor,
    *,
    tol: float,
    bound: float,
    epsilon: float | None = None,
    ergodic: bool = False,
    max_iter: int = 100_000,
    check: bool = False,
) -> Result:
    """Framework 2: solve the problem that is regularised by μ = tol / bound.

    Args:
        step: The `Step`, which defines T and the distance.
        start: z₀, `(N, n)`.
        tol: The tolerance on the residual.
        bound: If it is at least `Bounds.safe_bound`, the result has a residual within `tol`.
            Otherwise it may not, and there is a warning.

    The other arguments are as in `solve`.

    >>> step = dr.hpe.ProximalPoint(dr.prox.L1())
    >>> bool(dr.hpe.solve_static(step, torch.tensor([[2.5]]), tol=0.1, bound=10.0).converged)
    True
    """
    require_positive(bound, "bound")
    return _run(
        _Walk(step, start, check), Paper(), tol / bound, tol, epsilon, ergodic, max_iter, once=True
    )


def solve(
    step: Step,
    start: Tensor,
    *,
    tol: float,
    epsilon: float | None = None,
    schedule: str | Schedule = "adaptive",
    ergodic: bool = False,
    max_iter: int = 100_000,
    check: bool = False,
) -> Result:
    """Framework 3: find z and r ∈ T^ε(z) with ‖r‖* ≤ tol and ε ≤ epsilon, as a `Result`.

    Args:
        step: The `Step`, which defines T and the distance.
        start: z₀, `(N, n)`.
        tol: The tolerance on the residual.
        epsilon: The tolerance on ε; by default `tol`.
        schedule: As in `DRADMM`. `"paper"` is exactly the framework, and `"none"` is plain HPE.
        ergodic: Test and return the average of a cycle, and not the last iterate.
        max_iter: The limit on the steps of all cycles together.
        check: Verify the error condition at every iteration.

    >>> step = dr.hpe.ProximalPoint(dr.prox.L1())
    >>> bool(dr.hpe.solve(step, torch.tensor([[2.5]]), tol=0.1, schedule="paper").converged)
    True
    """
    walk = _Walk(step, start, check)
    return _run(walk, as_schedule(schedule), 1 / step.stepsize, tol, epsilon, ergodic, max_iter)


class _Walk:
    """The sequence z_k, and what the error condition remembers."""

    def __init__(self, step: Step, start: Tensor, check: bool) -> None:
        if Space.of(start, name="start").ndim != 2 or start.is_complex():
            raise ValueError(
                f"start must be real and (N, n), not {tuple(start.shape)}; flatten it."
            )
        require_finite(start, "start")
        self.step, self.anchor, self.check = step, start.detach(), check
        self.z, self.eta, self.count = self.anchor, column(step.eta, start)[:, 0], 0
        self.previous: Trial | None = None

    @torch.no_grad()
    def advance(self, mu: Tensor) -> tuple[Trial, Tensor]:
        step, z = self.step, self.z
        trial = step(z, self.anchor, mu, self.previous)
        numbers = {
            name: column(getattr(trial, name), z)[:, 0] for name in ("stepsize", "epsilon", "eta")
        }
        trial, self.count = replace(trial, **numbers), self.count + 1
        if self.check:
            beyond = excess(step, z, trial, self.eta)
            signs = (numbers["stepsize"] > 0) & (numbers["epsilon"] >= 0) & (numbers["eta"] >= 0)
            if not (signs & (beyond <= 0)).all():
                raise ErrorConditionViolated(
                    f"Iteration {self.count} breaks the error condition (by {beyond.max():.2e}), "
                    "or "
                    "has a negative λ, ε or η. Shorten the step, or check its σ and Lipschitz "
                    "constant."
                )
        self.z, self.eta, self.previous = trial.z, numbers["eta"], trial
        r = step.distance.gradient(z) - step.distance.gradient(trial.z)
        return trial, r / numbers["stepsize"][:, None]

    def restart(self, samples: Tensor) -> None:
        self.z = torch.where(samples[:, None], self.anchor, self.z)
        self.eta = torch.where(samples, column(self.step.eta, self.z)[:, 0], self.eta)


@torch.no_grad()
def _run(
    walk: _Walk,
    schedule: Schedule,
    unit: Tensor | float,
    tol: float,
    epsilon: float | None,
    ergodic: bool,
    max_iter: int,
    once: bool = False,
) -> Result:
    """Run the cycles. The schedule's μ is in units of `unit`. With `once`, stop after one cycle."""
    epsilon = tol if epsilon is None else epsilon
    require_positive(tol, "tol")
    require_positive(epsilon, "epsilon")
    require_count(max_iter, "max_iter")
    w, unit = walk.step.distance, column(unit, walk.z)[:, 0]
    home, level = w.gradient(walk.anchor), torch.full_like(unit, schedule.first_mu)
    live = torch.ones_like(unit, dtype=torch.bool)
    regularized_mean, mean, result = Ergodic(), Ergodic(), None
    longest, blind, collapsed, rounded = (
        torch.zeros_like(unit),
        torch.zeros_like(unit),
        ~live,
        ~live,
    )
    while live.any() and walk.count < max_iter:
        trial, r = walk.advance(level * unit)
        z, slack, away = (
            trial.z_tilde,
            column(trial.epsilon, r)[:, 0],
            w.gradient(trial.z_tilde) - home,
        )
        r_tilde = r - (level * unit)[:, None] * away
        if ergodic:
            regularized_mean.add(z, r, slack, trial.stepsize)
            mean.add(z, r_tilde, slack, trial.stepsize)
            r, (z, r_tilde, slack) = regularized_mean.triple()[1], mean.triple()
        require(
            r_tilde.isfinite(), "The iterates became NaN or Inf; run with check=True to see why."
        )
        # r is a difference of two points over λ, so a short step can round it to zero.
        length = column(trial.stepsize, r)[:, 0]
        rounding = torch.finfo(r.dtype).eps * w.dual_norm(w.gradient(trial.z)) / length
        residual = torch.maximum(w.dual_norm(r_tilde), rounding)
        longest = torch.maximum(longest, length)
        blind = torch.where((rounding > tol) & (residual <= 4 * rounding), blind + 1, 0)
        done = converged = (residual <= tol) & (slack <= epsilon)
        over = None
        if schedule.restarts:
            over = (w.dual_norm(r) <= tol / 2) & (slack <= epsilon)
            converged = converged & over
            done = over if once else converged
        now = Result(
            z,
            r_tilde,
            slack,
            residual,
            converged,
            torch.full_like(live, walk.count, dtype=torch.long),
        )
        result = choose_rows(live, now, result or now)
        stuck = live & ~done & (blind >= _PATIENCE)
        collapsed, rounded = collapsed | (stuck & (length < _COLLAPSE * longest)), rounded | stuck
        live = live & ~done & ~stuck
        level = schedule.next_mu(
            Progress(level, torch.full_like(unit, tol), residual, unit * w.dual_norm(away), over)
        )
        if over is not None and over.any():
            walk.restart(over)
            regularized_mean.reset(over)
            mean.reset(over)
    assert result is not None
    if not result.converged.all():
        remedy = "Raise bound, or let hpe.solve find it"
        for samples, advice in ((live, _TOO_FEW), (rounded, _ROUNDED), (collapsed, _COLLAPSED)):
            remedy = advice if samples.any() else remedy
        count = int((~result.converged).sum())
        worst = f"residual {result.residual.max():.2e}"
        finding = f"{count} of {len(live)} samples did not converge ({worst})."
        warn_unconverged(finding, f"{remedy}.")
    return result
