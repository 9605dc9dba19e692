"""Ending a solve of sparse coding at the sparse code itself, which is the block y.

The dense s has a small entry wherever y has a zero. Behind a large dictionary those are so many
that s needs three times the steps of y to get near the optimal objective.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..problem import Iterate, Problem
from ..step import Evidence, StepParameters
from ..subproblems.channels import ChannelSystem
from .optimality import REACH, allowed_share
from .residual import Sums


def is_sparse_coding(problem: Problem) -> bool:
    """Whether it is least squares through a wide filter bank, plus a norm of s itself."""
    s, maps = problem.s, [A for part in problem.subproblems for A in part.variable.maps]
    if not (isinstance(s, ChannelSystem) and s.by_woodbury and s.quadratic is not None):
        return False
    is_copy = len(maps) == 2 and all(A.scale == 1 for A in maps) and problem.c[0] is None
    return is_copy and not s.proximal and problem.functions[1].has_kink


@torch.no_grad()
def may_pass(
    problem: Problem, k: StepParameters, z: Iterate, sums: Sums, rtol: Tensor | float
) -> Tensor:
    """A quick guess at whether the gap at y is small enough, from its dual part and the norm."""
    value = problem.functions[1].value
    assert value is not None
    dual = REACH * k.beta[0] * (sums.q[0] * sums.v[0]).sqrt()
    return dual <= allowed_share(torch.zeros_like(dual) + rtol) * value(z.y[0])


def moved_to_code(problem: Problem, z: Iterate, evidence: Evidence) -> tuple[Iterate, Evidence]:
    """The iterate with s = y, and its evidence: p is zero, and the fit's gradient has changed."""
    fit, (p,) = problem.functions[0].quadratic, evidence.p
    assert fit is not None
    moved = replace(evidence, p=[torch.zeros_like(p)], errors=[-fit.hessian(p), None])
    return replace(z, s=z.y[0].clone()), moved
