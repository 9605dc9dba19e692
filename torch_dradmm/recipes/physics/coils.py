"""An MRI scan with one coil or several, whatever its trajectory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._tensors import magnitude_squared, ratio, root
from ...estimates.noise.scanners import noisy_coils
from ...estimates.statistics import typical_size
from ..measurement import Measurement
from .base import RTOL, FixedOperator

_EVENED_RTOL = 3e-3
Maps = Tensor | str | None


@dataclass(frozen=True, eq=False)
class CoilScan(FixedOperator):
    """An MRI scan as a forward model. Each set of coil maps has its own channel of the image."""

    zero_filled: Tensor  # the adjoint of the samples, which is about Σ|maps|² · x
    power: Tensor | float  # (N,): the maximum of Σ|maps|², times the density of the samples
    noise: Tensor
    support: Tensor | None = None  # where estimated maps have found a signal
    ramp: Tensor | None = None  # the phase ramp that centring the echo removed
    evened: bool = False  # the operator comes from `cartesian._evened`
    measures_pictures = False

    def channels(self, b: Tensor) -> int:
        return self.zero_filled.shape[1]

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        x = x if self.support is None else x * self.support
        if x.shape[1] > 1:
            x = torch.sgn(x[:, :1]) * root(magnitude_squared(x).sum(1, keepdim=True))
        return x if self.ramp is None else x * self.ramp

    def tv_weight(self, data: Measurement) -> Tensor:
        """A power law in the noise relative to the zero-filled image."""
        magnitude = root(magnitude_squared(self.zero_filled).sum(1))
        size = typical_size(magnitude, magnitude > 0)
        return 0.45 * size * ratio(self.noise * self.power**0.5, size).clamp(2e-3, 1) ** 1.25

    def rtol(self, data: Measurement) -> float:
        return _EVENED_RTOL if self.evened else RTOL

    def fit_check(self, data: Measurement) -> None:
        return None

    def findings(self, data: Measurement) -> dict[str, Any]:
        return {"noise": self.noise}


def whitened(b: Tensor, maps: Maps, radius: Tensor) -> tuple[Tensor, Maps]:
    """Divide each coil's data and map by its relative noise level, if the levels differ."""
    levels = noisy_coils(b, radius)
    if (levels == 1).all():
        return b, maps
    levels = levels.reshape(*b.shape[:2], *[1] * (b.ndim - 2))
    return b / levels, maps / levels if isinstance(maps, Tensor) else maps


def most_power(maps: Tensor | None) -> Tensor | float:
    return 1.0 if maps is None else magnitude_squared(maps).sum(1).flatten(1).amax(1)
