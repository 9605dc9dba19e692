"""The number of inner steps of inexact subproblems, which follows the error that they report."""

from __future__ import annotations

import torch
from torch import Tensor

from ..convergence.residual import Norms
from ..problem import Problem
from ..subproblems.iterative import EXACT_CG

_FIRST_STEPS, _UNROLLED_STEPS, _MOST_STEPS = 3, 10, 256


def initial_inner_iterations(problem: Problem, adapts: bool) -> int:
    size = max([part.space.size for part in problem.subproblems if part.iterative], default=0)
    if size <= EXACT_CG:
        return size and size + 2
    if adapts:
        return _FIRST_STEPS
    s, quadratic = problem.s.variable, problem.s.variable.function.quadratic
    if s.in_few_steps and quadratic is not None and all(D.scale == 1 for D in s.maps):
        return quadratic.map.inner_iterations or _UNROLLED_STEPS
    return _UNROLLED_STEPS


def next_inner_iterations(inner_iterations: Tensor, norms: Norms) -> Tensor:
    share = norms.inexact / norms.residual
    inner_iterations = torch.where(
        share < 0.03, inner_iterations - torch.floor(inner_iterations / 3), inner_iterations
    )
    mendable = (share > 0.3) & (norms.inexact > 4 * norms.rounding)
    return torch.where(mendable, 2 * inner_iterations, inner_iterations).clamp_max(_MOST_STEPS)
