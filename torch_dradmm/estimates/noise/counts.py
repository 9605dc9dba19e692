"""How the noise of a photon counter grows with the signal: variance = gain · (mean + shift)."""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor

from ..._tensors import ratio
from ..statistics import MEDIAN_OF_ABS_NORMAL, median, quantiles

# Bright things are often few, so the bins narrow towards the top. The very top is mostly structure.
_EDGES = (0.0, 0.15, 0.35, 0.55, 0.75, 0.88, 0.95, 0.98, 0.993, 0.998)
_LEAST_VALUES, _MOST_VALUES = 60, 2**19
_CLEARLY = 1.4  # times the variance of the darkest bin
_ORDER = {1: 4, 2: 3, 3: 2}  # of the differences, by the number of axes


def variance_curve(b: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The means and variances `(N, bins)` of areas from dark to bright, and which bins count."""
    noise, mean, order = b, b, _ORDER[b.ndim - 2]
    for axis in range(2, b.ndim):
        if b.shape[axis] > 2 * order:
            noise = noise.diff(order, axis) / math.comb(2 * order, order) ** 0.5
            mean = mean.unfold(axis, order + 1, 1).mean(-1)
            valid = valid.unfold(axis, order + 1, 1).all(-1)
    stride = noise[0].numel() // _MOST_VALUES | 1
    noise, mean, valid = (x.flatten(1)[:, ::stride] for x in (noise, mean, valid))
    mean, ranking = torch.where(valid, mean, torch.inf).sort(1)
    sizes, total = noise.gather(1, ranking).abs(), valid.sum(1, keepdim=True)
    means, variances = [], []
    for low, high in pairwise(_EDGES):
        picks = torch.linspace(low, high, 2048, dtype=b.dtype, device=b.device) * total
        picks = picks.long().clamp(max=sizes.shape[1] - 1)
        means.append(median(mean.gather(1, picks)))
        variances.append((median(sizes.gather(1, picks)) / MEDIAN_OF_ABS_NORMAL).square())
    enough = total * b.new_tensor(_EDGES).diff() >= _LEAST_VALUES
    return torch.stack(means, 1), torch.stack(variances, 1), enough & (noise is not b)


def gain_of(means: Tensor, variances: Tensor, usable: Tensor) -> Tensor:
    """The gain `(N,)`, as the slope of the variance against the mean; zero if it cannot be told.

    Structure only adds to a bin's variance, so one of the lower slopes from the darkest bin is
    taken.
    """
    rises = usable & (variances > _CLEARLY * variances[:, :1]) & (means > means[:, :1])
    slopes = ratio(variances - variances[:, :1], means - means[:, :1])
    return quantiles(slopes, [0.4], rises & usable[:, :1])[0]
