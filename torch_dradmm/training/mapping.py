"""Training the blur map, and the restoration by it, on simulated layers."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import magnitude_squared, sample_mean, sample_sum
from ..estimates.blur.shapes import framed
from ..models.blur_map import SIDE, STEP, BlurMapper, Subproblems
from ..models.estimator.fits import roughness, transfer
from .simulation.layers import layered_shot
from .simulation.patches import Patches
from .steady import SteadyThenFalling

_SIZE, _BORDER = 160, 6
_NOISE = 0.003  # its power, over that of a scene's gradient
_SOFTNESS = 0.08  # in the logarithm of an error: entries as close as that share a label


class Mapping(SteadyThenFalling):
    """A place's label is the entry of the dictionary that would restore it best."""

    model: BlurMapper

    def __init__(self, model: BlurMapper, patches: Patches, pace: float) -> None:
        super().__init__(model, 1.2e-3 * pace)
        self.patches = patches
        self.small = Subproblems(torch.zeros(1, 1, SIDE, SIDE))

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        shot = layered_shot(rng, self.patches, _SIZE)
        b, truth, shares = (
            torch.tensor(x, dtype=torch.float32)
            for x in (shot.picture / 255, shot.truth, shot.shares)
        )
        labels = self._labels([torch.tensor(k, dtype=torch.float32) for k in shot.kernels])
        sharp = sum(s for s, k in zip(shares, shot.kernels, strict=True) if k.size == 1)
        labels = torch.einsum("lk,lyx->kyx", labels, F.avg_pool2d(shares, STEP))
        # What is sharp keeps its noise.
        return b[None], (truth + sharp * (b - truth))[None], labels

    def _labels(self, kernels: list[Tensor]) -> Tensor:
        """`(kernels, 1 + entries)`, by the expected error for a scene with white gradients."""
        grid, small = self.small.grid, self.small
        true = transfer(torch.stack([framed(k, SIDE - 1) for k in kernels]), grid)[:, None]
        filters = F.pad(small.inverse * (1 - small.blur), (0, 0, 0, 0, 1, 0)) + 1
        scene = 1 / (roughness(grid, filters) + 0.01)
        errors = magnitude_squared(filters * true - 1) * scene + _NOISE * filters.square()
        return (-errors.mean((2, 3)).log() / _SOFTNESS).softmax(1)

    def forward(self, b: Tensor, truth: Tensor, labels: Tensor) -> Tensor:
        subproblems = Subproblems(b)
        steps = subproblems.steps(b, b)
        logits = self.model.logits(b, steps)
        x = self.model.restored(b, logits.detach().softmax(1), subproblems, steps)
        inside = np.s_[..., _BORDER:-_BORDER, _BORDER:-_BORDER]
        before, after = (sample_mean((each - truth)[inside].square()) + 1e-4 for each in (b, x))
        # Only edges show a blur, and only there does it matter.
        power, mean = (F.avg_pool2d(x, 5 * STEP, STEP, 2 * STEP, False, False) for x in (b * b, b))
        edges = (power - mean.square() + 1e-5).sqrt()[:, 0]
        surprise = F.kl_div(logits.log_softmax(1), labels, reduction="none").sum(1)
        mapped = sample_sum(edges * surprise) / sample_sum(edges)
        return ((after / before).log() + 0.25 * mapped).mean()
