"""Norms of the certificate, in the metric of the first β so that they do not move with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import dot, per_sample, squared_norm, total
from .problem import Iterate, Problem, Start
from .step import Coefficients, Evidence


@dataclass(frozen=True, eq=False)
class Metric:
    """The constants of the paper's seminorm, and the sizes of the operators."""

    beta: Sequence[Tensor]
    theta: Tensor
    stiffness: Sequence[Tensor]  # Σ βᵢ‖Aᵢ‖² for s, then for each y


@dataclass(frozen=True, eq=False)
class Norms:
    """Norms for each sample. Those of the blocks are squared, with the dual ones divided by β²."""

    residual: Tensor  # ‖r̃‖, with the error of inexact subproblems
    inexact: Tensor  # that error alone
    distance: Tensor  # ‖z̃ − z₀‖
    regularized: Tensor | None  # ‖r‖, the paper's inner stopping test
    magnitude: Tensor  # the size of the numbers whose rounding limits the residual
    p: Sequence[Tensor]
    q: Sequence[Tensor]
    pq: Sequence[Tensor]  # the inner product
    v: Sequence[Tensor]
    u: Sequence[Tensor]


def move_scale(problem: Problem, k: Coefficients, metric: Metric, index: int) -> Tensor:
    """The factor by which the H or G of a step exceeds the one of the metric."""
    part, weights = problem.subproblems[index], k.weights[index]
    if not part.follows_penalty:
        return torch.ones_like(k.mu)
    return weights.penalties[0] / (weights.damping * metric.beta[part.variable.blocks[0]])


@torch.no_grad()
def measure(
    problem: Problem,
    k: Coefficients,
    metric: Metric,
    anchor: Start,
    z: Iterate,
    evidence: Evidence,
    regularized: bool,
) -> Norms:
    """‖r̃‖² = ‖b̃‖²_H + ‖ã‖²_G + ‖q̃‖²/β + βθ‖p̃‖² + Σ ‖error‖²/stiffness, and its relatives."""
    p, q, v, u = (
        [squared_norm(x) for x in xs] for xs in (evidence.p, evidence.q, z.v, evidence.u_tilde)
    )
    residual, distance, inner = [], [], []
    magnitude = [metric.stiffness[0] * squared_norm(z.s)]
    for i, (beta, first) in enumerate(zip(k.beta, metric.beta, strict=True)):
        of_q, of_p, a = beta * beta / first, first * metric.theta, k.scalars[i]
        v0, x0 = anchor.v[i], anchor.x[i]
        dv = z.v[i] if v0 is None else z.v[i] - v0
        du = evidence.u_tilde[i]
        du = du if x0 is None else du - x0 / per_sample(beta, x0.ndim)
        moved_v = v[i] if v0 is None else squared_norm(dv)
        moved_u = u[i] if x0 is None else squared_norm(du)
        residual.append(of_q * q[i] + of_p * p[i])
        distance.append(of_q * moved_v + first / metric.theta * moved_u)
        magnitude.append((of_q + of_p) * (v[i] + u[i]))
        if regularized:
            pull = a.mu if a.theta is None else a.mu / a.theta
            inner.append(of_q * squared_norm(evidence.q[i] - a.mu * dv))
            inner.append(of_p * squared_norm(evidence.p[i] + pull * du))

    inexact = [torch.zeros_like(residual[0])]
    points, starts = [z.s, *z.y], [anchor.s, *anchor.y]
    for j, part in enumerate(problem.subproblems):
        move, error, start = evidence.moves[j], evidence.errors[j], starts[j]
        if error is not None:
            inexact.append(squared_norm(error) / metric.stiffness[j])
        if move is not None:
            away = points[j] if start is None else points[j] - start
            pairs = [(residual, move), (distance, away)]
            if regularized:
                pairs.append((inner, move + per_sample(k.mu, away.ndim) * away))
            for terms, x in pairs:
                seminorm = dot(x, part.metric(k.weights[j], x)).abs()
                terms.append(move_scale(problem, k, metric, j) * seminorm)

    return Norms(
        total(residual + inexact).sqrt(),
        total(inexact).sqrt(),
        total(distance).sqrt(),
        total(inner + inexact).sqrt() if regularized else None,
        total(magnitude).sqrt(),
        p,
        q,
        [dot(a, b) for a, b in zip(evidence.p, evidence.q, strict=True)],
        v,
        u,
    )
