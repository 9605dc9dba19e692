"""The first guess of the trained priors: a few steps of robust TV. Their weights depend on it."""

from __future__ import annotations

from torch import Tensor

from .._tensors import choose_rows, per_sample
from ..layer.scripted import Cue, ScriptedReconstruction
from ..ops import Blur
from ..prox import TV, Prox
from ..prox.light import Light
from .frame import Frame

# (steps, a factor on β). A smaller β settles detail later, but reaches further into the unknown.
_EASY, _HARD = (10, 1.0), (50, 0.2)
_IN_LIGHT = (15, 1.0), (40, 0.4)


def first_guess(frame: Frame) -> Tensor:
    """Only samples with clipped lights, holes or a vast range get the longer run."""
    hard = frame.is_hard()
    if hard.all() or not hard.any():
        return rough_tv(frame, bool(hard.any()))
    return choose_rows(hard, rough_tv(frame, True), rough_tv(frame, False))


def rough_tv(frame: Frame, hard: bool) -> Tensor:
    in_light, unit = frame.tone is not None, frame.mean_gain()
    steps, factor = _IN_LIGHT[hard] if in_light else _HARD if hard else _EASY
    weight = frame.conditions.rough_tv_weight()
    gradient_beta = 15 * weight / frame.conditions.scale
    beta = [factor * (2 * gradient_beta).clamp(0.02, 1), factor * gradient_beta]
    priors: list[Prox] = [TV(unit * per_sample(weight, 4), kind="coupled")]
    if in_light:
        priors, beta = [*priors, Light()], [*beta, beta[1]]
    cues, fit = [Cue(beta)] * steps, frame.fidelity(unit)
    return ScriptedReconstruction(Blur(frame.kernel), priors, cues, fidelity=fit)(frame.b)
