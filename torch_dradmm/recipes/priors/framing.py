"""The description of a picture that the trained priors get, both in use and in training."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tone import ToneCurve
from ...estimates.noise.level import noise_features
from ...models.conditions import Conditions, is_grey
from ...models.frame import UNLIMITED, Frame
from ...ops import LinearOperator
from ...ops.space import Space
from ...prox import RobustLeastSquares
from ..measurement import Measurement
from ..physics.borders import filled


@dataclass(frozen=True, eq=False)
class Framing:
    """The part of a `Frame` that all tiles of a picture share."""

    kernel: Tensor
    conditions: Conditions
    noise_features: Tensor
    delta: Tensor  # the Huber limit on a pixel's residual
    white: Tensor
    tone: ToneCurve | None

    @staticmethod
    def of(data: Measurement, level: Tensor) -> Framing:
        """Describe `data` for a model that is to remove noise of that `level`, `(N,)`."""
        scene, doubt = data.scene, data.kernel_uncertainty.of_estimate
        fit, zero = data.noise.fidelity(data, data.physics.blurs), torch.zeros_like(scene.noise)
        delta, white = (data.b.new_full((), x) for x in (UNLIMITED, math.inf))
        if isinstance(fit, RobustLeastSquares):
            delta, white = fit.delta.clamp(max=UNLIMITED), fit.white
        of_noise = noise_features(data.b, data.coverage, data.measured_noise())
        others = torch.stack([zero if doubt is None else doubt, data.sampled().log()], 1)
        # The noise of three copies does not average out in their brightness.
        noise = torch.where(is_grey(data.b), 3**0.5 * level, level)
        conditions = Conditions.of(noise, scene.scale, data.kernel)
        return Framing(
            data.kernel, conditions, torch.cat([of_noise, others], 1), delta, white, data.tone
        )

    def frame(self, b: Tensor, mask: Tensor | None, selection: LinearOperator) -> Frame:
        """The frame for the values or the tile `b`.

        `selection` crops the grid to the shape of `b`.
        """
        limit = self.delta.expand(b.shape)
        if mask is not None:
            share = mask.expand(b.shape).to(b.dtype)
            b, limit = filled(b * share, share), limit * share
        linear = selection._bind(selection._domain(Space.of(b)))
        low, high = (linear.transposed(x) for x in (-limit, torch.where(b < self.white, limit, 0)))
        light = b if self.tone is None else self.tone.to_light(b)
        grid = light if linear.extend is None else linear.extend(light)
        return Frame(grid, low, high, self.kernel, self.conditions, self.noise_features, self.tone)
