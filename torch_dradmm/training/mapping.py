"""Training the blur map, on layered scenes."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..kernels import batches
from ..models.blur_map import CELL, BlurMap, band_energies
from .loop import Objective, steady_rate
from .muon import with_adam
from .simulation.layers import layered_shot
from .simulation.patches import Patches

# The signs of the labels.
_MIRRORED, _TRANSPOSED = torch.tensor([[1, 1, -1, 1], [1, -1, 1, 1]])[..., None, None]
_SLIGHT = 0.01  # a change of the values that hardly shows
_SIZE, _RIM = 256, 16
_RENEWAL, _ALIVE = 12, 400  # a slot gets a new shot after so many steps, and draws from so many


class Mapping(Objective):
    def __init__(
        self, model: BlurMap, patches: Patches, pace: float, mixed_precision: bool
    ) -> None:
        super().__init__()
        self.model, self.patches, self.pace = model, patches, pace
        self.mixed_precision = mixed_precision
        self._shot = functools.lru_cache(maxsize=8000)(self._new_shot)

    def optimisers(self) -> list[torch.optim.Optimizer]:
        return with_adam(self.model, 2e-3 * self.pace)

    def rate(self, step: int, steps: float) -> float:
        return steady_rate(step, steps)

    def _new_shot(self, slot: int, number: int) -> tuple[Tensor, Tensor]:
        """A picture, and for each cell the three moments and how much the blur has changed it."""
        rng = np.random.default_rng([self.patches.seed, slot, number])
        shot, inner = layered_shot(rng, self.patches, _SIZE + 2 * _RIM), np.s_[_RIM:-_RIM]
        kernels = (torch.from_numpy(kernel).float()[None, None] for kernel in shot.kernels)
        moments = torch.cat([batches.log_moments(batches.framed(k, max(k.shape))) for k in kernels])
        shares = F.avg_pool2d(torch.from_numpy(shot.shares[:, inner, inner]).float(), CELL)
        change = np.sqrt(shot.exposure.clip(0, 1)) - np.sqrt(shot.light.clip(0, 1))
        change = F.avg_pool2d(torch.from_numpy(abs(change[None, inner, inner])).float(), CELL)
        labels = torch.cat([torch.tensordot(moments.T, shares, 1), change])
        return torch.tensor(shot.picture[None, inner, inner]), labels

    @torch.no_grad()
    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        latest = step // _RENEWAL
        picture, labels = self._shot(slot, latest - int(torch.randint(min(_ALIVE, latest + 1), ())))
        for axis in (1, 2):
            if torch.rand(()) < 0.5:
                picture, labels = picture.flip(axis), labels.flip(axis) * _MIRRORED
        if torch.rand(()) < 0.5:
            picture, labels = picture.mT, labels.mT * _TRANSPOSED
        return picture / 255, labels

    def forward(self, pictures: Tensor, labels: Tensor) -> Tensor:
        moments, change = labels.split([3, 1], 1)
        energies = band_energies(pictures)
        said, error = self.model(energies, self.mixed_precision).split([3, 1], 1)
        distance = ((said - moments).square().sum(1, keepdim=True) + 0.01).sqrt()
        # A flat place hardly shows its blur, and a small subject must not drown in a sharp scene.
        stands_out = change / (change.mean((2, 3), keepdim=True) + _SLIGHT)
        detail = energies[:, -2:-1].sigmoid() + (0.5 * (stands_out - 1)).clamp(0, 3)
        calibration = distance.detach() * (-error).exp() + error - 1 - distance.detach().log()
        return (detail * distance).sum() / detail.sum() + 0.15 * calibration.mean()
