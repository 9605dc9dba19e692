"""How often `Reconstruction` converges at its defaults, and how near the optimum it then is."""

import warnings

import numpy as np
import torch

import torch_dradmm as dr

from . import random_problems, singular_problems
from .common import arguments, table

# 336 regular problems and 176 singular ones, half of each in float32
REGULAR, SINGULAR = 336 // len(random_problems.REGIMES), 176 // len(singular_problems.SORTS)


def row(label, solve, kind, count):
    dtypes = torch.float32, torch.float64
    with warnings.catch_warnings(action="ignore", category=dr.ConvergenceWarning):
        outcomes = [solve(1000 + seed, kind, dtypes[seed % 2]) for seed in range(count)]
    errors = [each.error for each in outcomes if each.status == "converged"]
    statuses = [each.status for each in outcomes]
    counts = (statuses.count(status) for status in ("converged", "precision", "max_iter"))
    steps = np.median([each.iterations for each in outcomes])
    return label, count, *counts, f"{max(errors):.2%}", f"{steps:.0f}"


def rows():
    for regime in random_problems.REGIMES:
        yield row(regime, random_problems.solve, regime, REGULAR)
    for sort in singular_problems.SORTS:
        yield row(f"singular: {sort}", singular_problems.solve, sort, SINGULAR)


if __name__ == "__main__":
    arguments(__doc__)
    header = "problems", "count", "converged", "precision", "max_iter", "worst error", "iterations"
    table("optimality", header, rows())
