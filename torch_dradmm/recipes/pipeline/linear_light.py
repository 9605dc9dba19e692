"""Undoing a photograph's blur where it happened: in the light, before the camera's tone curve.

With f the curve's inverse and s its slope at each pixel's value, the objective is

    Σ h((kernel ∗ x − f(b)) · m / s) + m · weight · prior(x),  x ≥ 0,

where m is the mean of s, and h the robust loss that lets clipped pixels go. The noise and the
weight are those of the file's values, so the noise in the light grows with it as s does.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ..._tensors import per_sample, sample_mean
from ...estimates.coverage import Coverage
from ..measurement import Measurement, Statistics
from ..noise.gaussian import Gaussian, clipping_margin
from ..physics.borders import filled
from ..priors.base import Prior, Restored, Solver


def solver_for(prior: Prior, data: Measurement, weight: Tensor | None) -> Solver:
    """The prior's solver, wrapped so that it works in linear light if `data` has a tone curve.

    It takes and returns the file's values.
    """
    tone, noise = data.tone, data.noise
    if tone is None or prior.reads_tone:
        return prior.solver(data, weight)
    assert isinstance(noise, Gaussian)
    unit = sample_mean(tone.gain(data.b[..., ::4, ::4]))
    in_units = {name: unit * x for name, x in vars(data.scene).items() if name != "channels"}
    scene, margin = replace(data.scene, **in_units), clipping_margin(data)
    # The fidelity subtracts a margin from the white level. That margin is meant in the file's
    # values.
    white = tone.to_light(data.coverage.white - margin) + margin * per_sample(unit.detach(), 4)
    lit = replace(data, tone=None, statistics=Statistics(data.coverage, scene))
    weight = None if weight is None else weight * unit**prior.weight_degree

    def solve(b: Tensor, mask: Tensor | None) -> Restored:
        share = None if mask is None else mask.expand(b.shape).to(b.dtype)
        relative = tone.noise_gain(b if share is None else filled(b * share, share))
        relative = relative if noise.relative is None else relative * noise.relative
        light = tone.to_light(b)
        uneven = Gaussian(scene.noise, noise.robust, relative / per_sample(unit, 4))
        coverage = replace(data.coverage if b is data.b else Coverage.of(b, mask), white=white)
        own = replace(lit, b=light, mask=mask, noise=uneven, statistics=Statistics(coverage, scene))
        restored = prior.solver(own, weight)(light, mask)
        return Restored(
            tone.to_values(restored.picture),
            restored.solution,
            lambda: tone.to_values(restored.predicted()),
        )

    return solve
