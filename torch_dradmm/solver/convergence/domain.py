"""Moving a layer's result into the domain of its fidelity, where that is not the whole space.

Poisson's likelihood needs Ax + background ≥ 0. Its block y keeps to that, but Ax only comes near y,
and may do so from outside. A layer with such a block has g = 0, so s can move without changing any
part of the certificate but p.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._checks import holds
from ..._tensors import choose_rows, per_sample, ratio, squared_norm
from ...ops.linear_map import LinearMap
from ..problem import Iterate, Problem, add
from ..step import Evidence

_MARGIN = 4  # in units of the rounding of the block's largest entry
_REFLECTIONS = 50


def has_domain(problem: Problem) -> bool:
    """Whether the problem is a layer's, and its first block is a fidelity with a limited domain."""
    return bool(problem.owners) and problem.block_functions[0].slack is not None


@torch.no_grad()
def is_inside(problem: Problem, s: Tensor) -> Tensor:
    """Whether the predicted data of each sample lie in the fidelity's domain, `(N,)`."""
    return _slack(problem, s).flatten(1).amin(1) >= 0


def moved_inside(problem: Problem, z: Iterate, evidence: Evidence) -> tuple[Iterate, Evidence]:
    """The iterate with its s in the domain, if a short search finds one, and its evidence."""
    with torch.no_grad():
        move = _way_inside(problem, z)
    p = add(evidence.p, [D(move) for D in problem.s.variable.maps])
    return replace(z, s=z.s + move), replace(evidence, p=p)


def _way_inside(problem: Problem, z: Iterate) -> Tensor:
    A, s = problem.s.variable.maps[0], z.s
    peak = z.v[0].abs().flatten(1).amax(1)
    margin = per_sample(_MARGIN * torch.finfo(peak.dtype).eps * peak, z.v[0].ndim)
    lift = _lift(A, (margin - _slack(problem, s)).relu())
    move = choose_rows(is_inside(problem, s + lift), lift, torch.zeros_like(s))
    # An operator with negative entries needs Motzkin and Schoenberg's relaxation method.
    for _ in range(_REFLECTIONS):
        outside = ~is_inside(problem, s + move)
        if not holds(outside.any()):
            break
        deficit = (margin - _slack(problem, s + move)).relu()
        direction = A.transposed(deficit)
        length = 2 * outside * ratio(squared_norm(deficit), squared_norm(direction))
        move = move + per_sample(length, s.ndim) * direction
    return move


def _lift(A: LinearMap, deficit: Tensor) -> Tensor:
    """A small move whose image covers `deficit`, if A has no negative entries."""
    # A lone entry needs a stronger push than one whose neighbours are pushed too.
    push = deficit * ratio(deficit, A(A.transposed(deficit)))
    direction = A.transposed(push)
    length = ratio(deficit, A(direction)).flatten(1).amax(1)
    return per_sample(length, direction.ndim) * direction


def _slack(problem: Problem, s: Tensor) -> Tensor:
    slack = problem.block_functions[0].slack
    assert slack is not None
    return slack(problem.s.variable.maps[0](s))
