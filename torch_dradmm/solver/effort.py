"""The number of inner steps of inexact subproblems, which follows the error that they report."""

from __future__ import annotations

import torch
from torch import Tensor

from .problem import Problem
from .residual import Norms
from .subproblems.iterative import EXACT_CG

_MOST_EFFORT = 256


def initial_effort(problem: Problem, adapts: bool) -> int:
    size = max([part.space.size for part in problem.subproblems if part.iterative], default=0)
    if size <= EXACT_CG:
        return size and size + 2
    return 3 if adapts else 10


def next_effort(effort: Tensor, norms: Norms) -> Tensor:
    share = norms.inexact / norms.residual
    effort = torch.where(share < 0.03, effort - torch.floor(effort / 3), effort)
    mendable = (share > 0.3) & (norms.inexact > 4 * norms.rounding)
    return torch.where(mendable, 2 * effort, effort).clamp_max(_MOST_EFFORT)
