"""Zero-sum matrix games."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor, require_count, require_finite, require_positive
from .._precision import require_float64
from ..prox.constraints import project_simplex
from ..solver.solution import warn_unconverged
from .distances import Euclidean
from .ergodic import Ergodic
from .steps import Extragradient

_TEST_EVERY = 20


@dataclass(frozen=True, eq=False)
class Game:
    """Mixed strategies, and a `value` within `gap` of the game's."""

    row: Tensor
    column: Tensor
    value: Tensor
    gap: Tensor
    converged: Tensor
    iterations: Tensor


@torch.no_grad()
def solve_matrix_game(payoff: Any, tol: float = 1e-6, *, max_iter: int = 1_000_000) -> Game:
    """Solve a zero-sum game: min over `row`, max over `column`, of rowᵀ · payoff · column.

    Both strategies lie on simplices. The method is the extragradient step in float64, restarted
    from its ergodic average whenever that has cut the gap. It converges linearly on games.

    Args:
        payoff: `(m, n)`, or `(N, m, n)` for a batch.
        tol: The largest duality gap to accept.
        max_iter: The limit on the steps.

    Returns:
        `row`, `column`, `value`, `gap`, `converged` and `iterations`, in the precision of `payoff`.

    >>> game = dr.hpe.solve_matrix_game([[0, 1, -1], [-1, 0, 1], [1, -1, 0]], tol=1e-8)
    >>> game.row.float(), bool(game.gap <= 1e-8)
    (tensor([0.3333, 0.3333, 0.3333]), True)
    """
    given = as_tensor(payoff)
    if given.ndim not in (2, 3) or given.is_complex():
        raise ValueError(
            f"payoff must be a real matrix (m, n) or (N, m, n), not {tuple(given.shape)}."
        )
    require_finite(given, "payoff")
    require_positive(tol, "tol")
    require_count(max_iter, "max_iter")
    require_float64(given.device, "solve_matrix_game", "Solve on the CPU")
    dtype = torch.float32 if given.dtype == torch.float32 else torch.float64
    A, sizes = given.double().reshape(-1, *given.shape[-2:]), list(given.shape[-2:])

    def operator(z: Tensor) -> Tensor:
        row, column = z.split(sizes, 1)
        return torch.cat([(A @ column[..., None])[..., 0], -(row[:, None] @ A)[:, 0]], 1)

    def gap(z: Tensor) -> Tensor:
        losses, gains = operator(z).split(sizes, 1)
        return -gains.amin(1) - losses.amin(1)

    def project(z: Tensor, _: Tensor) -> Tensor:
        return torch.cat([project_simplex(part, 1.0, 1) for part in z.split(sizes, 1)], 1)

    # Strategies move only within the simplices, where the row and column means have no effect.
    centred = A - A.mean(1, keepdim=True)
    lipschitz = torch.linalg.matrix_norm(centred - centred.mean(2, keepdim=True), 2)
    lipschitz = torch.maximum(lipschitz, 1e-3 * centred.abs().amax((1, 2))).clamp_min(1e-3 * tol)
    step = Extragradient(operator, lipschitz, Euclidean(project), sigma=0.95)
    z = best = project(A.new_zeros(len(A), sum(sizes)), A)
    mean, zero = Ergodic(), torch.zeros_like(lipschitz)
    at_restart, restarted, iterations = gap(z), zero, zero.long()
    live = gap(z.to(dtype).double()) > tol
    for count in range(1, max_iter + 1):
        if not live.any():
            break
        trial = step(z, z, zero, None)
        mean.add(trial.z_tilde, z - trial.z, 0.0, 1.0)
        z = trial.z
        if count % _TEST_EVERY and count < max_iter:
            continue
        average = mean.triple()[0]
        candidate = torch.where((gap(average) < gap(z))[:, None], average, z)
        best, iterations = (
            torch.where(live[:, None], candidate, best),
            torch.where(live, count, iterations),
        )
        # The gap that counts is that of the strategies as they are returned.
        live = live & (gap(best.to(dtype).double()) > tol) & (gap(best) > 1e-3 * tol)
        due = (gap(candidate) < 0.3 * at_restart) | (count - restarted > 0.4 * count)
        z = torch.where(due[:, None], candidate, z)
        at_restart, restarted = (
            torch.where(due, gap(candidate), at_restart),
            torch.where(due, count, restarted),
        )
        mean.reset(due)

    best = best.to(dtype).double()
    (row, column), final = best.split(sizes, 1), gap(best).relu()
    if (final > tol).any():
        remedy = "Raise max_iter, loosen tol, or use float64."
        warn_unconverged(f"The gap is {final.max():.2e}, above tol.", remedy)
    value = (row[:, None] @ A @ column[..., None])[:, 0, 0]
    fields = [*(x.to(dtype) for x in (row, column, value, final)), final <= tol, iterations]
    return Game(*(x if given.ndim == 3 else x[0] for x in fields))
