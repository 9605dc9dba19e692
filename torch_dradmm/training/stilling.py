"""Training the restoration of moving subjects."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import sample_mean
from ..models.subjects import SubjectRestorer
from .simulation.passers_by import busy_shot
from .simulation.patches import Patches
from .steady import SteadyThenFalling

_SIZE = 96


class Stilling(SteadyThenFalling):
    """The loss is an error's norm and not its square, so that what is still stays as it is."""

    def __init__(
        self, model: SubjectRestorer, patches: Patches, pace: float, mixed_precision: bool
    ) -> None:
        super().__init__(model, 1.5e-3 * pace)
        self.patches, self.mixed_precision = patches, mixed_precision

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        shot = busy_shot(np.random.default_rng(int(torch.randint(2**31, ()))), self.patches, _SIZE)
        return shot.picture, shot.truth, shot.moving, shot.motion

    def forward(self, b: Tensor, truth: Tensor, moving: Tensor, motion: Tensor) -> Tensor:
        found = self.model(b, self.mixed_precision)
        error = (sample_mean((found.picture - truth).square()) + 1e-5).sqrt().mean()
        surprise = F.binary_cross_entropy_with_logits(found.logit, moving)
        across, down = motion.split(1, 1)
        power = across.square() + down.square() + 1e-3
        # An angle counts upwards, as in `kernels.motion`.
        direction = torch.cat([across.square() - down.square(), -2 * across * down], 1) / power
        misses = torch.cat(
            [found.length - power.clamp_min(1).log() / 2, found.direction - direction], 1
        )
        return 30 * error + 0.4 * surprise + 1.2 * (moving * misses.square()).mean()
