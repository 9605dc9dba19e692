"""How often `Reconstruction` converges at its defaults, and how near the optimum it then is."""

import warnings

import numpy as np
import torch

import torch_dradmm as dr

from .common import arguments, table
from .random_problems import REGIMES, solve

COUNT = 30


def row(regime, dtype):
    with warnings.catch_warnings(action="ignore", category=dr.ConvergenceWarning):
        outcomes = [solve(1000 + seed, regime, dtype) for seed in range(COUNT)]
    errors = [each.error for each in outcomes if each.status == "converged"]
    statuses = [each.status for each in outcomes]
    counts = (statuses.count(status) for status in ("converged", "precision", "max_iter"))
    steps = np.median([each.iterations for each in outcomes])
    return regime, str(dtype)[6:], *counts, f"{max(errors):.2%}", f"{steps:.0f}"


if __name__ == "__main__":
    arguments(__doc__)
    header = "problems", "dtype", "converged", "precision", "max_iter", "worst error", "iterations"
    dtypes = torch.float32, torch.float64
    table("optimality", header, (row(regime, dtype) for regime in REGIMES for dtype in dtypes))
