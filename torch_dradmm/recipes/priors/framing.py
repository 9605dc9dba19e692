"""What the trained priors are told about a picture. Training asks here too, so both agree."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tone import ToneCurve
from ...learned.conditions import Conditions, is_grey
from ...learned.frame import UNLIMITED, Frame
from ...ops import LinearOperator
from ...ops.space import Space
from ...prox import RobustLeastSquares
from ..holes import filled
from .base import Task


@dataclass(frozen=True, eq=False)
class Framing:
    """The part of a `Frame` that all tiles of a picture share."""

    kernel: Tensor
    conditions: Conditions
    traits: Tensor
    delta: Tensor  # the limit on a pixel's pull
    white: Tensor
    tone: ToneCurve | None

    @staticmethod
    def of(task: Task) -> Framing:
        observed, scene = task.observed, task.scene
        fit = task.fidelity(split=task.camera.blurs)
        delta, white = (observed.b.new_full((), x) for x in (UNLIMITED, math.inf))
        if isinstance(fit, RobustLeastSquares):
            delta, white = fit.delta.clamp(max=UNLIMITED), fit.white
        others = [torch.zeros_like(scene.noise) + observed.guessed, task.sampled().log()]
        traits = torch.cat([task.model.traits(observed, scene), torch.stack(others, 1)], 1)
        # The noise of three copies does not average out in their brightness.
        noise = torch.where(is_grey(observed.b), 3**0.5 * scene.noise, scene.noise)
        conditions = Conditions.of(noise, scene.scale, observed.kernel)
        return Framing(observed.kernel, conditions, traits, delta, white, task.tone)

    def frame(self, b: Tensor, seen: Tensor | None, selection: LinearOperator) -> Frame:
        """`selection` takes the pixels of `b`, seen or not, from the grid."""
        limit = self.delta.expand(b.shape)
        if seen is not None:
            share = seen.expand(b.shape).to(b.dtype)
            b, limit = filled(b * share, share), limit * share
        linear = selection._bind(selection._domain(Space.of(b)))
        low, high = (linear.transposed(x) for x in (-limit, torch.where(b < self.white, limit, 0)))
        light = b if self.tone is None else self.tone.to_light(b)
        grid = light if linear.extend is None else linear.extend(light)
        return Frame(grid, low, high, self.kernel, self.conditions, self.traits, self.tone)
