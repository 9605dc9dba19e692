"""The DR-ADMM step: (a) to (c) of section 4.1 of the paper."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._tensors import per_sample
from .problem import Iterate, Problem, Start
from .subproblems import Minimiser, Request, Subproblem, Weights


@dataclass(frozen=True, eq=False)
class Settings:
    """The parameters of a step. Tensors are `(N,)` or `(1,)`."""

    beta: Sequence[Tensor]  # one for each block
    mu: Tensor
    theta: Tensor | None = None  # None for 1, which saves a pass
    relaxation: float = 1.0
    effort: Tensor | None = None
    most_effort: int = 0


@dataclass(frozen=True, eq=False)
class _Scalars:
    """The coefficients of `step` for one block, shaped to broadcast against it."""

    mu: Tensor
    theta: Tensor | None
    kappa: Tensor  # β₁ / β
    anchor_x: Tensor  # μ / (θβ)
    minus_damping: Tensor
    of_d: Tensor
    of_v: Tensor
    of_w: Tensor
    of_anchor: Tensor


class Coefficients:
    """Everything that a step needs and that changes only with its settings."""

    def __init__(self, problem: Problem, settings: Settings, iteration: int = 0) -> None:
        mu, alpha = settings.mu, settings.relaxation
        theta = 1.0 if settings.theta is None else settings.theta
        kappa, damping = theta / (theta + mu), 1 + mu
        shared = (
            -damping,
            alpha * kappa / damping,
            (1 - alpha * kappa) / damping,
            -kappa / damping,
        )
        self.beta, self.mu = settings.beta, mu
        self.scalars = [
            _Scalars(
                per_sample(mu, block.ndim),
                None if settings.theta is None else per_sample(settings.theta, block.ndim),
                *[
                    per_sample(x, block.ndim)
                    for x in (kappa, mu / (theta * beta), *shared, mu / damping)
                ],
            )
            for block, beta in zip(problem.blocks, settings.beta, strict=True)
        ]
        self.weights = [
            Weights(
                [
                    settings.beta[i] * (kappa if part is problem.s else damping)
                    for i in part.variable.blocks
                ],
                damping,
                iteration,
                settings.effort,
                settings.most_effort,
            )
            for part in problem.subproblems
        ]
        pairs = zip(problem.subproblems, self.weights, strict=True)
        self.factors = [part.factor(weights) for part, weights in pairs]


class Workspace:
    """Memory for the steps of a solve that needs no gradient. Otherwise every entry is None."""

    def __init__(self, problem: Problem) -> None:
        self.in_place = problem.s.space.context.in_place
        self.main, self.q, self.u_tilde = ([b.buffer() for b in problem.blocks] for _ in range(3))
        maps = [linear for part in problem.y for linear in part.variable.maps]
        self.v_is_y = [linear.scale == 1 for linear in maps]
        self.v = [None if linear.scale == 1 else linear.codomain.buffer() for linear in maps]


@dataclass(frozen=True, eq=False)
class Evidence:
    """The vectors of the certificate, with the dual ones divided by β."""

    u_tilde: Sequence[Tensor]
    q: Sequence[Tensor]
    p: Sequence[Tensor]
    moves: Sequence[Tensor | None]  # b̃, then ã for each y; None where H or G is zero
    errors: Sequence[Tensor | None]  # of inexact subproblems, in the same order


def step(
    problem: Problem, k: Coefficients, work: Workspace, anchor: Start, z: Iterate, certify: bool
) -> tuple[Iterate, Evidence | None]:
    """Advance `z`. In terms of v = −Cy and u = x/β, with κ = θ/(θ + μ) and relaxation α:

        w  = u + (μ/θ)·u₀                                    (x̂ / β₁)
        s  = argmin g + β₁/2·‖Ds − c − v − w‖² + …           d = Ds − c
        ũ  = κ·(w + v − d)                                   (x̃ / β)
        r  = (v + μ·v₀ − κ·(w + α·(v − d))) / (1 + μ)
        y⁺ = argmin f + β₂/2·‖−Cy − r‖² + …                  v⁺ = −Cy⁺
        u⁺ = u + θ·(v⁺ − (1 + μ)·r + μ·v₀ − u)

    With α = 1 this is the paper's step. For any α, q̃ = β·((1 + μ)·(v⁺ − r) − ũ) and p̃ = d − v⁺.
    """
    blocks, reuse = range(len(problem.c)), work.in_place
    w = [_plus(z.u[i], k.scalars[i].anchor_x, anchor.x[i], work.u_tilde[i]) for i in blocks]
    targets = [torch.add(z.v[i], w[i], out=work.main[i]) for i in blocks]
    targets = [_shifted(targets[i], problem.c[i], 1, work.main[i]) for i in blocks]
    s, b = _minimise(problem.s, k.factors[0], k.mu, targets, z.s, anchor.s, work.main, certify)
    d = [_shifted(s.images[i], problem.c[i], -1, work.main[i]) for i in blocks]

    r, u_tilde = [], []
    for i in blocks:
        a, out = k.scalars[i], work.q[i] if certify else work.main[i]
        mix = torch.addcmul(torch.mul(d[i], a.of_d, out=out), a.of_v, z.v[i], out=out)
        r.append(_plus(torch.addcmul(mix, a.of_w, w[i], out=out), a.of_anchor, anchor.v[i], out))
        if certify:
            out = work.u_tilde[i]
            gap = torch.sub(torch.add(w[i], z.v[i], out=out), d[i], out=out)
            u_tilde.append(torch.mul(gap, a.kappa, out=out))

    ys = [
        _minimise(part, k.factors[1 + j], k.mu, r, z.y[j], anchor.y[j], work.v, certify)
        for j, part in enumerate(problem.y)
    ]
    v = [image for y, _ in ys for image in y.images]

    u, q, p = [], [], []
    for i in blocks:
        a, own = k.scalars[i], z.u[i] if reuse else None
        if certify:
            p.append(torch.sub(d[i], v[i], out=work.main[i]))
        out = (
            own
            if a.theta is None or not reuse
            else torch.empty_like(z.u[i])
            if certify
            else work.main[i]
        )
        goal = _plus(torch.addcmul(v[i], a.minus_damping, r[i], out=out), a.mu, anchor.v[i], out)
        u.append(
            goal if a.theta is None else torch.lerp(z.u[i], goal, a.theta.to(goal.dtype), out=own)
        )
        if certify:
            out = work.q[i]
            pull = torch.mul(torch.sub(r[i], v[i], out=out), a.minus_damping, out=out)
            q.append(torch.sub(pull, u_tilde[i], out=out))

    following = Iterate(s.point, [y.point for y, _ in ys], v, u)
    if not certify:
        return following, None
    errors = [s.error, *[y.error for y, _ in ys]]
    return following, Evidence(u_tilde, q, p, [b, *[a for _, a in ys]], errors)


def _minimise(
    part: Subproblem,
    factors: Any,
    mu: Tensor,
    targets: Sequence[Tensor],
    previous: Tensor,
    anchor: Tensor | None,
    outs: Sequence[Tensor | None],
    certify: bool,
) -> tuple[Minimiser, Tensor | None]:
    """Solve a subproblem. With H or G, also return b̃ or ã, which is (1 + μ)·(centre − point)."""
    centre, mu = previous, per_sample(mu, previous.ndim) if part.proximal else mu
    if part.proximal:
        centre = _plus(previous, mu, anchor, None) / (1 + mu)
    own = part.variable.blocks
    request = Request([targets[i] for i in own], centre, previous, [outs[i] for i in own], certify)
    result = part.solve(factors, request)
    return result, (1 + mu) * (centre - result.point) if certify and part.proximal else None


def _plus(x: Tensor, factor: Tensor, term: Tensor | None, out: Tensor | None) -> Tensor:
    return x if term is None else torch.addcmul(x, factor, term, out=out)


def _shifted(x: Tensor, c: Tensor | None, sign: int, out: Tensor | None) -> Tensor:
    return x if c is None else torch.add(x, c, alpha=sign, out=out)
