"""A short solve that shows how well the kernel describes the lights in a picture.

A kernel's small errors grow with a light's brightness, and so does the effect of a camera's tone
curve. Both leave patches that no scene explains, and fitting those spreads ripples.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._tensors import per_sample, sample_mean
from ..estimates.strays import crowded
from ..estimates.white_noise import windows
from .linear_light import solver_for
from .noise_models import NoiseModel
from .priors.base import Task
from .priors.classical import TotalVariation

_STEPS = 30
_WILD = 5.0  # times the noise
_HARMLESS = 2.5e-4  # the share of such patches that exact kernels leave after so few steps
_LEAST_TRUST = 0.25


def checked_model(task: Task) -> NoiseModel:
    """The task's noise model, with less trust in the data where its lights do not fit."""
    return task.model.doubted(task.observed, lambda: _trust(task))


@torch.no_grad()
def _trust(task: Task) -> Tensor:
    """A power of two, `(N,)`, and so locally constant in the data."""
    b, coverage = task.observed.b, task.observed.coverage
    short = replace(task, nonnegative=False, options={"unroll": _STEPS})
    solve, shares = solver_for(TotalVariation(), short, short.tv_weight()), []
    limit = per_sample(_WILD * task.scene.noise, b.ndim)
    for part in windows(tuple(b.shape), tuple(task.observed.kernel.shape[2:])):
        seen = coverage.seen[part]
        if seen.flatten(2).any(2).all():
            error = solve(b[part].contiguous(), None if seen.all() else seen).predicted() - b[part]
            wild = (error.abs() > limit) & coverage.informative[part]
            shares.append(sample_mean(crowded(wild).to(b.dtype)))
    share = torch.stack(shares or [0 * task.scene.noise]).mean(0)
    return torch.exp2(-(share / _HARMLESS).log2().floor()).clamp(_LEAST_TRUST, 1)
