"""The first guess of the trained priors: a few steps of robust TV. Their weights depend on it."""

from __future__ import annotations

from torch import Tensor

from .._tensors import choose_rows, per_sample
from ..layer.scripted import Cue, ScriptedReconstruction
from ..ops import Blur
from ..prox.analysis import TV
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

    cues, fit = [Cue(beta)] * steps, frame.fidelity()
    layer = ScriptedReconstruction(Blur(frame.kernel), TV(kind="coupled"), cues, fidelity=fit)
    return layer(frame.b, weight=per_sample(weight, 4))
