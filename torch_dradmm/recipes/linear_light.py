"""Undoing a photograph's blur where it happened: in the light, before the camera's tone curve.

With f the curve's inverse and s its slope at each pixel's value, the objective is

    Σ h((kernel ∗ x − f(b)) · m / s) + m · weight · prior(x),  x ≥ 0,

where m is the mean of s, and h the robust loss that lets clipped pixels go. The noise and the
weight are those of the file's values, so the noise in the light grows with it as s does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from .._tensors import per_sample, sample_mean
from .._tone import ToneCurve
from ..estimates.coverage import Coverage
from .holes import filled
from .noise_models import Gaussian, UnevenGaussian
from .priors.base import Prior, Restored, Solver, Task


@dataclass(frozen=True, eq=False, kw_only=True)
class _ThroughCurve(UnevenGaussian):
    """A prior that knows only one level may take this for `sigma` everywhere."""

    gaussian = True


def solver_for(prior: Prior, task: Task, weight: Tensor | None) -> Solver:
    """It takes and returns the file's values, as `task` describes them."""
    if task.tone is None or prior.reads_tone:
        return prior.solver(task, weight)
    return _in_light(prior, task, task.tone)


def _in_light(prior: Prior, task: Task, tone: ToneCurve) -> Solver:
    model, scene, whole = task.model, task.scene, task.observed
    assert isinstance(model, Gaussian)
    unit = sample_mean(tone.gain(whole.b[..., ::4, ::4]))
    in_units = {name: unit * x for name, x in vars(scene).items() if name != "channels"}
    scene = replace(scene, **in_units)
    # The fidelity takes off twice the noise, which has to happen in the values.
    white = tone.to_light(model.clipping_level(whole, task.scene))
    white = white + 2 * per_sample(scene.noise.detach(), 4)

    def solve(b: Tensor, seen: Tensor | None) -> Restored:
        share = None if seen is None else seen.expand(b.shape).to(b.dtype)
        relative = tone.noise_gain(b if share is None else filled(b * share, share))
        noise = _ThroughCurve(
            scene.noise, model.robust, model.trust, relative=relative / per_sample(unit, 4)
        )
        light = tone.to_light(b)
        coverage = replace(Coverage.of(b, seen), white=white)
        observed = replace(whole, b=light, coverage=coverage)
        lit = replace(task, observed=observed, model=noise, measured=lambda: scene, tone=None)
        weight = prior.weight(None, b, lambda: prior.automatic_weight(replace(lit, observed=whole)))
        restored = prior.solver(lit, weight)(light, seen)
        return Restored(
            tone.to_values(restored.picture),
            restored.solution,
            lambda: tone.to_values(restored.predicted()),
        )

    return solve
