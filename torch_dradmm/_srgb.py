"""Between sRGB values in [0, 1] and linear light."""

from __future__ import annotations

import torch
from torch import Tensor

_KNEE, _SLOPE = 0.04045, 12.92


def to_linear(x: Tensor) -> Tensor:
    return torch.where(x > _KNEE, ((x.clamp_min(_KNEE) + 0.055) / 1.055) ** 2.4, x / _SLOPE)


def to_srgb(x: Tensor) -> Tensor:
    knee = _KNEE / _SLOPE
    return torch.where(x > knee, 1.055 * x.clamp_min(knee) ** (1 / 2.4) - 0.055, _SLOPE * x)
