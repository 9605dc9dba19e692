"""A short trial solve that shows how well the kernel describes the lights in a picture.

The errors of a kernel and of a tone curve grow with a light's brightness. They leave patches that
no scene explains, and fitting those spreads ripples.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._tensors import per_sample, sample_mean
from ...estimates.noise.white import windows
from ...estimates.outliers import crowded
from ..measurement import Measurement
from ..noise.gaussian import Gaussian
from ..physics.camera import Camera, placed
from ..priors.classical import TotalVariation
from .linear_light import solver_for

_STEPS = 30
_WILD = 5.0  # times the noise
_HARMLESS = 2.5e-4  # the share of such patches that exact kernels leave after so few steps
_MOST = 4  # the largest factor that is reported


def with_trial_solve(data: Measurement) -> Measurement:
    """`data` with the kernel's error at clipped lights, by which the robust fit is tightened."""
    noise = data.noise
    robust = isinstance(noise, Gaussian) and noise.robust is not False
    if not (robust and isinstance(data.physics, Camera) and data.coverage.any_clips):
        return data
    # An estimated field is never exact, and a trial with it would take longer than the solve.
    rough = data.physics.field is not None and data.kernel_uncertainty.of_estimate is not None
    excess = torch.full_like(data.scene.noise, _MOST) if rough else _excess(data)
    at_lights = torch.where(data.coverage.clips, excess, 1)
    return replace(data, kernel_uncertainty=replace(data.kernel_uncertainty, at_lights=at_lights))


@torch.no_grad()
def _excess(data: Measurement) -> Tensor:
    """How many times more unexplained patches there are than an exact kernel leaves, `(N,)`.

    It is rounded to a power of two, so that it has no gradient.
    """
    b, coverage, short = data.b, data.coverage, data.for_trial_solve(unroll=_STEPS)
    weight, shares = TotalVariation().automatic_weight(data), []
    limit = per_sample(_WILD * data.scene.noise, b.ndim)
    for part in windows(tuple(b.shape), tuple(data.kernel.shape[2:])):
        mask = coverage.mask[part]
        if mask.flatten(2).any(2).all():
            solve = solver_for(TotalVariation(), placed(short, part[2:]), weight)
            error = solve(b[part].contiguous(), None if mask.all() else mask).predicted() - b[part]
            wild = (error.abs() > limit) & coverage.informative[part]
            shares.append(sample_mean(crowded(wild).to(b.dtype)))
    share = torch.stack(shares or [0 * data.scene.noise]).mean(0)
    return torch.exp2((share / _HARMLESS).log2().floor()).clamp(1, _MOST)
