"""Clipped and stray pixels for the priors that take too few steps to deal with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ...prox import RobustLeastSquares
from .base import Task
from .classical import TotalVariation


def mender(task: Task) -> Callable[[Tensor, Tensor | None], Tensor]:
    """A function that replaces such pixels by what a robust TV solve expects there."""
    fidelity = task.fidelity(split=False)
    if not isinstance(fidelity, RobustLeastSquares):
        return lambda b, _: b
    rough = replace(task, nonnegative=False, options={})
    solve = TotalVariation().solver(rough, rough.tv_weight())
    return lambda b, seen: fidelity._mended(b, solve(b, seen).predicted())
