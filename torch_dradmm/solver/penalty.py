"""The choice of β, at the start and as the solve goes on.

Every β lies on a grid of powers of two. It is then locally constant in the data, so that gradients
which ignore the choice are exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import dot, per_sample, ratio, squared_norm, total
from ..ops.linear_map import LinearMap
from ..prox.function import Function, Quadratic
from .problem import Problem
from .residual import Norms

LAST_CHANGE = 1000  # β stays fixed from this iteration on, as the convergence theory needs
P = dict(
    slope=1.0,
    data=0.1,
    other=1.0,
    target=1.0,
    power=0.5,
    clip=4.0,
    rule="rel",
    dead=0.0,
    dtarget=1.0,
)


def _on_grid(x: Tensor) -> Tensor:
    return torch.exp2(torch.round(4 * torch.log2(x)) / 4)


def _mean_eigenvalue(linear: LinearMap) -> Tensor:
    gram = linear.gram()
    if gram is not None:
        return gram.mean()
    probe = linear.domain.probe()
    return squared_norm(linear(probe)) / squared_norm(probe)


def _back_projection(quadratic: Quadratic) -> Tensor:
    """The best multiple of A*b."""
    pull = quadratic.pull()
    return pull * per_sample(
        ratio(squared_norm(pull), dot(pull, quadratic.hessian(pull))), pull.ndim
    )


def _curvature(function: Function) -> Tensor | None:
    quadratic = function.quadratic
    if quadratic is None:
        return function.curvature
    weight = quadratic.weight.reshape(len(quadratic.weight), -1).mean(1)
    return weight * _mean_eigenvalue(quadratic.map)


def _guess(problem: Problem) -> Tensor | None:
    """A rough s, from the data."""
    variable = problem.s.variable
    if variable.function.quadratic is not None:
        return _back_projection(variable.function.quadratic)
    start, one = problem.start(), problem.s.space.full(1.0)
    for linear, v, c in zip(variable.maps, start.v, problem.c, strict=True):
        data = v if v is not None else c
        if data is not None:
            return _back_projection(Quadratic(linear, data, per_sample(one, data.ndim)))
    prox = variable.function.prox
    return (
        None
        if prox is None
        else prox(problem.s.space.zeros(), per_sample(one, problem.s.space.ndim), None)
    )


@torch.no_grad()
def initial_penalties(problem: Problem) -> list[Tensor]:
    """For each block, the expected size of the multiplier over that of the variable."""
    maps, g = problem.s.variable.maps, problem.s.variable.function
    guess, zero = _guess(problem), problem.s.space.full(0.0)
    functions = [part.variable.function for part in problem.y for _ in part.variable.maps]
    gains = [_mean_eigenvalue(linear) for linear in maps]
    known = []
    for linear, f, gain in zip(maps, functions, gains, strict=True):
        beta, curvature = zero, _curvature(f)
        slope = f.slope if f.slope is not None or g.slope is None else ratio(g.slope, gain.sqrt())
        if curvature is not None:
            beta = P["data"] * curvature
        elif slope is not None and guess is not None:
            size = (squared_norm(linear(guess)) / linear.codomain.size).sqrt()
            # On a flat guess the size is mere rounding.
            least = 1e-3 * (gain * squared_norm(guess) / linear.domain.size).sqrt()
            beta = P["slope"] * ratio(slope, torch.maximum(size, least))
        known.append(beta)
    # A constraint has no scale of its own, so it matches the stiffness of the rest.
    stiffness = total([beta * gain for beta, gain in zip(known, gains, strict=True)])
    curvature = _curvature(g)
    stiffness = torch.where(stiffness > 0, stiffness, 0 if curvature is None else curvature)
    fallbacks = [
        torch.where(stiffness * gain > 0, P["other"] * ratio(stiffness, gain), 1) for gain in gains
    ]
    pairs = zip(known, fallbacks, strict=True)
    return [_on_grid(torch.where(beta > 0, beta, fallback)) for beta, fallback in pairs]


def balanced_penalties(
    problem: Problem, beta: Sequence[Tensor], first: Sequence[Tensor], norms: Norms
) -> list[Tensor]:
    """Move each β towards the value at which its block's two residuals are equal."""
    result = []
    functions = [part.variable.function for part in problem.y for _ in part.variable.maps]
    for old, start, p, q, v, u, f in zip(
        beta, first, norms.p, norms.q, norms.v, norms.u, functions, strict=True
    ):
        if P["rule"] == "rel":
            imbalance = ratio(ratio(p, v) * u, q, 1.0).sqrt()
        elif P["rule"] == "abs":
            imbalance = ratio(p, q, 1.0).sqrt()
        elif P["rule"] == "size":
            imbalance = ratio(u, v, 1.0).sqrt()
        else:
            imbalance = torch.ones_like(p)
        imbalance = torch.where(
            imbalance > 0, imbalance * (P["dtarget"] if f.quadratic else P["target"]), 1
        )
        factor = _on_grid((imbalance ** P["power"]).clamp(1 / P["clip"], P["clip"]))
        factor = torch.where(factor.log2().abs() > P["dead"], factor, 1)
        result.append(torch.clamp(old * factor, start / 4096, start * 4096))
    return result
