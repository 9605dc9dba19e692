"""What kind of noise a picture has, beyond its level."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import ratio
from .camera_noise import TILE, block_noise
from .coverage import Coverage
from .noise import patchy_noise


def noise_traits(b: Tensor, coverage: Coverage, noise: Tensor) -> Tensor:
    """`(N, 2)`, near zero for white noise. Trained weights depend on both.

    The first is the logarithm of `noise` over what the finest scale holds, the second JPEG's share.
    """
    if min(b.shape[2:]) < 2 * TILE:
        return b.new_zeros(len(b), 2)
    finest = patchy_noise(b, coverage, (2, 3), 2)
    grain = ratio(noise, finest, 8.0).clamp(0.7, 8).log()
    return torch.stack([grain, (block_noise(b) / noise).clamp(max=1)], 1)
