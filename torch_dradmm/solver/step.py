"""The DR-ADMM step: (a) to (c) of section 4.1 of the paper, and its certificate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._tensors import per_sample
from .problem import Iterate, Problem, Start, Vector, add, scaled, subtract, towards
from .subproblems import Minimiser, Request, SubproblemParameters


@dataclass(frozen=True, eq=False)
class StepParameters:
    """The parameters of one step. Tensors are `(N,)` or `(1,)`."""

    beta: Sequence[Tensor]  # one for each block
    mu: Tensor
    theta: Tensor | None = None  # None for 1, which saves a pass
    relaxation: float = 1.0  # α
    inner_iterations: Tensor | None = (
        None  # inner iterations for each sample, if not `max_inner_iterations` for all
    )
    max_inner_iterations: int = 0
    number: int = 0  # the step's index, for functions that differ from step to step
    weight: Tensor | None = None  # a factor on the priors, None for 1

    def repeats(self, other: StepParameters) -> bool:
        """Whether `other` has the same parameters, apart from the step's number."""
        ours, theirs = (
            [x.mu, x.theta, x.weight, x.inner_iterations, *x.beta] for x in (self, other)
        )
        same = all(a is b for a, b in zip(ours, theirs, strict=True))
        inner = self.max_inner_iterations == other.max_inner_iterations
        return same and inner and self.relaxation == other.relaxation

    def kappa(self) -> Tensor:
        """κ = θ/(θ + μ), which is β₁/β."""
        theta = self.theta
        return (1 + self.mu).reciprocal() if theta is None else theta / (theta + self.mu)

    def anchor_factors(self) -> list[Tensor]:
        """μ/(θβ) for each block, the share of x₀ in w."""
        mu_over_theta = self.mu if self.theta is None else self.mu / self.theta
        return [mu_over_theta / beta for beta in self.beta]

    def of_subproblem(self, problem: Problem, index: int) -> SubproblemParameters:
        """The parameters of a subproblem: β₁ for s, which has index 0, and β₂ = (1 + μ)·β for each
        y.
        """
        damping = 1 + self.mu
        if index and self.weight is not None and problem.is_prior(index - 1):
            damping = damping / self.weight  # all of the subproblem is divided by it
        factor = damping if index else self.kappa()
        penalties = [self.beta[i] * factor for i in problem.subproblems[index].variable.blocks]
        return SubproblemParameters(
            penalties, damping, self.number, self.inner_iterations, self.max_inner_iterations
        )


class Coefficients:
    """The factors that a step derives from its parameters, computed once for all steps that share
    them.
    """

    def __init__(self, problem: Problem, parameters: StepParameters) -> None:
        self.parameters, self.mu, self.theta = parameters, parameters.mu, parameters.theta
        self.kappa, self.mu_share = parameters.kappa(), self.mu / (1 + self.mu)
        self.minus_kappa, self.alpha_kappa = -self.kappa, parameters.relaxation * self.kappa
        self.mu_over_theta_beta = parameters.anchor_factors()
        self.factors = [
            part.factor(parameters.of_subproblem(problem, index))
            for index, part in enumerate(problem.subproblems)
        ]


@dataclass(frozen=True, eq=False)
class Evidence:
    """The vectors of the certificate, with the dual ones divided by β."""

    u_tilde: Vector
    q: Vector
    p: Vector
    moves: Sequence[Tensor | None]  # b̃, then ã for each y; None where H or G is zero
    errors: Sequence[Tensor | None]  # the errors of inexact subproblems, in the same order


def step(
    problem: Problem, k: Coefficients, anchor: Start, z: Iterate
) -> tuple[Iterate, Callable[[], Evidence]]:
    """The next iterate, and a function that gives its certificate.

    It is written in v = −Cy and u = x/β. With relaxation α = 1 it is the paper's step.
    """
    # (a)  w = x̂/β₁ = u + μ/θ·u₀;  s minimises g + β₁/2·‖Ds − c − v − w‖² and the term of H
    w = add(z.u, anchor.x, times=k.mu_over_theta_beta)
    t = add(z.v, w)
    s = _minimiser(problem, 0, k, add(t, problem.c), z.s, anchor.s)
    d = subtract(s.images, problem.c)

    # (b)  h = v + ακ·(d − v) − κ·w;  y minimises f + β₂/2·‖−Cy − r‖² and the term of G
    h = add(towards(z.v, d, k.alpha_kappa), w, times=k.minus_kappa)
    r = towards(h, anchor.v, k.mu_share)
    ys = [_minimiser(problem, 1 + j, k, r, y, anchor.y[j]) for j, y in enumerate(z.y)]
    v = [image for y in ys for image in y.images]

    # (c)  u⁺ = u + θ·(v⁺ − h − u)
    u = towards(z.u, subtract(v, h), k.theta)

    def certificate() -> Evidence:
        u_tilde = scaled(subtract(t, d), k.kappa)
        q = subtract(scaled(subtract(v, r), 1 + k.mu), u_tilde)
        solved = s, *ys
        moves = [_move(each, k.mu) for each in solved]
        return Evidence(u_tilde, q, subtract(d, v), moves, [each.error() for each in solved])

    return Iterate(s.point, [y.point for y in ys], v, u), certificate


def _minimiser(
    problem: Problem, index: int, k: Coefficients, targets: Vector, previous: Tensor, anchor: Any
) -> Minimiser:
    part = problem.subproblems[index]
    (centre,) = towards([previous], [anchor], k.mu_share) if part.proximal else [previous]
    request = Request([targets[i] for i in part.variable.blocks], centre, previous)
    return part.solve(k.factors[index], request)


def _move(solved: Minimiser, mu: Tensor) -> Tensor | None:
    """The certificate's b̃ or ã: (1 + μ) times the move from the subproblem's centre."""
    if solved.centre is None:
        return None
    return per_sample(1 + mu, solved.point.ndim) * (solved.centre - solved.point)
