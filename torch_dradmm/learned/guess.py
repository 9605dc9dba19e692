"""The first guess of the trained priors: a few steps of robust TV. Their weights depend on it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import choose_rows, per_sample
from ..layer.reconstruction import Reconstruction
from ..ops import Blur
from ..prox.analysis import TV
from ..solver.step import Settings
from .frame import Frame

# (steps, a factor on β). A smaller β settles detail later, but reaches further into the unknown.
_EASY, _HARD = (10, 1.0), (50, 0.2)


def first_guess(frame: Frame) -> Tensor:
    """Only samples with clipped lights, holes or a vast range get the longer run."""
    hard = frame.is_hard()
    if hard.all() or not hard.any():
        return rough_tv(frame, bool(hard.any()))
    return choose_rows(hard, rough_tv(frame, True), rough_tv(frame, False))


def rough_tv(frame: Frame, hard: bool) -> Tensor:
    (steps, factor), weight = _HARD if hard else _EASY, frame.conditions.rough_tv_weight()
    gradient_beta = 15 * weight / frame.conditions.scale
    beta = [factor * (2 * gradient_beta).clamp(0.02, 1), factor * gradient_beta]

    def plan(_: int, base: Settings) -> Settings:
        return Settings(beta, base.mu, None, base.relaxation)

    prior, fit = TV(kind="coupled"), frame.fidelity()
    layer = Reconstruction(
        Blur(frame.kernel), prior, fidelity=fit, unroll=steps, schedule="none", beta=1.0
    )
    return layer._solve(frame.b, None, [(prior, "weight", per_sample(weight, 4))], plan, False).s
