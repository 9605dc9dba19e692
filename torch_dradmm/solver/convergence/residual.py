"""Norms of the certificate, in the metric of the first β so that they do not move with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tensors import PerSample, directly, dot, per_sample, squared_norm, total
from ..problem import Iterate, Problem, Start, add, subtract
from ..step import Evidence, StepParameters


@dataclass(frozen=True, eq=False)
class Metric:
    """The constants of the paper's seminorm, and the sizes of the operators."""

    beta: Sequence[Tensor]
    theta: Tensor
    stiffness: Sequence[Tensor]  # Σ βᵢ‖Aᵢ‖² for s, then for each y

    @staticmethod
    def of(problem: Problem, beta: Sequence[Tensor], theta: Tensor) -> Metric:
        first = [each.detach().clone() for each in beta]
        stiffness = [
            total([first[i] * A.squared_norm() for i, A in part.variable.by_block()])
            if part is problem.s or part.inexact
            else torch.zeros_like(theta)
            for part in problem.subproblems
        ]
        return Metric(first, theta, stiffness)


@dataclass(frozen=True, eq=False)
class BlockMeasures:
    """The sums of one block with the function f that the gap needs. Each is `(N,)`, or None."""

    size: Tensor  # the norm of the part of v to which f responds
    inner: Tensor | None  # ⟨ũ, p⟩
    value: Tensor | None  # f at Ds − c, or at y if that is not the block itself
    change: Tensor | None  # f(Ds − c) − f(y)
    unseen: Tensor | None  # ‖q‖·‖v − its mean‖ over the entries that f ignores


@dataclass(frozen=True, eq=False)
class Sums:
    """Squared norms of the blocks, each `(blocks, N)`, with the dual ones divided by β²."""

    p: Tensor
    q: Tensor
    pq: Tensor  # the inner product
    v: Tensor
    u: Tensor  # of ũ
    moved_v: Tensor  # from the anchor
    moved_u: Tensor
    regularized_p: Tensor | None = None  # the sums for the paper's inner stopping test
    regularized_q: Tensor | None = None
    measures: Sequence[BlockMeasures] | None = None  # set if the step computed them


@dataclass(frozen=True, eq=False)
class Norms:
    """The norms of the certificate. Each tensor is `(N,)`."""

    residual: Tensor  # ‖r̃‖, with the error of inexact subproblems
    inexact: Tensor  # that error alone
    distance: Tensor  # ‖z̃ − z₀‖
    regularized: Tensor | None  # ‖r‖, the paper's inner stopping test
    rounding: Tensor  # what the last digits of the iterate alone add to the residual
    blocks: Sums


@torch.no_grad()
def sums_of(
    parameters: StepParameters, anchor: Start, z: Iterate, evidence: Evidence, regularized: bool
) -> Sums:
    def squares(vector: Sequence[Tensor], known: Tensor | None = None) -> Tensor:
        return torch.stack([squared_norm(x) for x in vector]) if known is None else known

    p, q, mu = evidence.p, evidence.q, parameters.mu
    v, u = squares(z.v), squares(evidence.u_tilde)
    dv = subtract(z.v, anchor.v)
    from_zero, du = all(x0 is None for x0 in anchor.x), evidence.u_tilde
    if not from_zero:
        du = add(du, anchor.x, times=[-1 / beta for beta in parameters.beta])
    inner_p = inner_q = None
    if regularized:
        pull = mu if parameters.theta is None else mu / parameters.theta
        inner_p, inner_q = squares(add(p, du, times=pull)), squares(add(q, dv, times=-mu))
    return Sums(
        squares(p),
        squares(q),
        torch.stack([dot(a, b) for a, b in zip(p, q, strict=True)]),
        v,
        u,
        squares(dv, v if all(v0 is None for v0 in anchor.v) else None),
        squares(du, u if from_zero else None),
        inner_p,
        inner_q,
    )


def move_scale(problem: Problem, parameters: StepParameters, metric: Metric, index: int) -> Tensor:
    """The factor by which the H or G of a step exceeds the one of the metric."""
    part = problem.subproblems[index]
    if not part.follows_penalty:
        return torch.ones_like(parameters.mu)
    own = parameters.of_subproblem(problem, index)
    return own.penalties[0] / (own.damping * metric.beta[part.variable.blocks[0]])


def dual_residual_of(
    problem: Problem, parameters: StepParameters, evidence: Evidence, index: int
) -> Tensor | None:
    """The variable's dual residual: H·b̃ or G·ã, plus the error of an inexact subproblem."""
    part, move, error = problem.subproblems[index], evidence.moves[index], evidence.errors[index]
    terms = [] if move is None else [part.metric(parameters.of_subproblem(problem, index), move)]
    terms += [] if error is None else [error]
    return total(terms) if terms else None


@torch.no_grad()
def measure(
    problem: Problem,
    parameters: StepParameters,
    metric: Metric,
    anchor: Start,
    z: Iterate,
    evidence: Evidence,
    sums: Sums,
    in_one_go: PerSample = directly,
) -> Norms:
    """‖r̃‖² = ‖b̃‖²_H + ‖ã‖²_G + ‖q̃‖²/β + βθ‖p̃‖² + Σ ‖error‖²/stiffness, and its relatives."""
    extra = _ExtraTerms([], [], [], [])
    points, starts = [z.s, *z.y], [anchor.s, *anchor.y]
    for j, part in enumerate(problem.subproblems):
        move, error, start = evidence.moves[j], evidence.errors[j], starts[j]
        if error is not None:
            extra.inexact.append(squared_norm(error) / metric.stiffness[j])
        if move is not None:
            away = points[j] if start is None else points[j] - start
            pairs = [(extra.residual, move), (extra.distance, away)]
            if sums.regularized_p is not None:
                pairs.append((extra.inner, move + per_sample(parameters.mu, away.ndim) * away))
            for terms, x in pairs:
                seminorm = dot(x, part.metric(parameters.of_subproblem(problem, j), x)).abs()
                terms.append(move_scale(problem, parameters, metric, j) * seminorm)
    return in_one_go(_norms, parameters.beta, metric, sums, squared_norm(z.s), extra)


@dataclass(frozen=True, eq=False)
class _ExtraTerms:
    """What proximal terms and inexact subproblems add to the squares of `Norms`."""

    residual: list[Tensor]
    distance: list[Tensor]
    inner: list[Tensor]
    inexact: list[Tensor]


def _norms(
    penalties: Sequence[Tensor], metric: Metric, sums: Sums, of_s: Tensor, extra: _ExtraTerms
) -> Norms:
    first = torch.stack(list(metric.beta))
    beta = torch.stack([each.expand_as(metric.theta) for each in penalties])
    of_q, of_p, inexact = beta * beta / first, first * metric.theta, extra.inexact
    residual = torch.addcmul(of_q * sums.q, of_p, sums.p).sum(0)
    distance = torch.addcmul(of_q * sums.moved_v, first / metric.theta, sums.moved_u).sum(0)
    size = metric.stiffness[0] * of_s + ((of_q + of_p) * (sums.v + sums.u)).sum(0)
    regularized = None
    if sums.regularized_p is not None and sums.regularized_q is not None:
        inner = (of_q * sums.regularized_q + of_p * sums.regularized_p).sum(0)
        regularized = total([inner, *extra.inner, *inexact]).sqrt()
    return Norms(
        total([residual, *extra.residual, *inexact]).sqrt(),
        total(inexact).sqrt() if inexact else torch.zeros_like(size),
        total([distance, *extra.distance]).sqrt(),
        regularized,
        torch.finfo(size.dtype).eps * size.sqrt(),
        sums,
    )
