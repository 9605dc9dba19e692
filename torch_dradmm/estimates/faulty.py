"""Measurements that failed: dead coils, blank or dark views, and stray photons.

One idea finds them all. Real measurements resemble their neighbours, so one that stands far from
the bulk of its neighbours, in units of their own spread, is masked. That is the identifier of
Hampel, "The Breakdown Points of the Mean Combined with Some Rejection Rules" (1985). A view or coil
in which no neighbours resemble each other, while those of others do, holds only noise.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import magnitude_squared, per_sample, ratio
from .statistics import MEDIAN_OF_ABS_NORMAL, median, quantiles

_FAR = 6.0  # standard deviations
_ONLY_NOISE, _CLEAR_SIGNAL = 3.0, 10.0  # ratios of the power of signal and noise to that of noise
_FEWEST = 8  # views or detector pixels, for the bulk of them to be told
_VIEW_CHANGE, _SAMPLE_CHANGE = 0.3, 0.03  # the least faults, as shares of the signal


def _is_silent(power: Tensor, noise: Tensor) -> Tensor:
    """Which of the members `(N, members)` are empty or only noise, where others have a signal."""
    strength = ratio(power, noise.maximum(1e-6 * power))
    clear = strength.amax(1, keepdim=True)
    return (strength < _ONLY_NOISE) & (clear > _CLEAR_SIGNAL * strength.clamp_min(1)) | (
        (power == 0) & (clear > 0)
    )


def _spread(deviations: Tensor, valid: Tensor) -> Tensor:
    """A robust standard deviation of each sample, shaped to broadcast."""
    return per_sample(median(deviations.abs(), valid) / MEDIAN_OF_ABS_NORMAL, deviations.ndim)


@torch.no_grad()
def dead_coils(kspace: Tensor, radius: Tensor) -> Tensor:
    """`(N, coils)`: True where the middle of k-space is no stronger than its rim."""
    power, measured = magnitude_squared(kspace), (kspace != 0).any(1, keepdim=True)
    radius = radius.expand(measured.shape)
    near, far = (per_sample(x, kspace.ndim) for x in quantiles(radius, [0.02, 0.7], measured))
    middle, rim = (
        ratio((power * part).flatten(2).sum(2), part.flatten(2).sum(2).to(power.dtype))
        for part in (measured & (radius <= near), measured & (radius >= far))
    )
    dead = _is_silent(middle, rim)
    return dead & (2 * dead.sum(1, keepdim=True) <= dead.shape[1])  # most coils see the body


@torch.no_grad()
def lost_views(b: Tensor, known: Tensor) -> Tensor:
    """`(N, views)`: True for the views of `(N, C, detectors, views)` that show no sample."""
    counts = known.sum((1, 2))
    lost = 2 * counts < counts.amax(1, keepdim=True)
    if min(b.shape[2:]) < _FEWEST:
        return lost

    def mean(x: Tensor, valid: Tensor) -> Tensor:
        return ratio((x * valid).sum(2), valid.sum(2).to(b.dtype))

    level = mean(b, known)
    power = mean((b - level[:, :, None]).square(), known).mean(1)
    noise = mean(b.diff(dim=2).square() / 2, known[:, :, 1:] & known[:, :, :-1]).mean(1)
    level = level.mean(1)
    silent = _is_silent(power * ~lost, noise)
    usual, contrast = (median(x, ~(lost | silent))[:, None] for x in (level, power.sqrt()))
    away = (level - usual).abs()
    odd = silent | (away > _FAR * _spread(away, ~(lost | silent)))
    odd &= ~lost & (away > _VIEW_CHANGE * usual.abs().maximum(contrast))
    # The views of a flat sample also change a lot, but by degrees. A fault begins with a jump.
    begins = F.pad(odd[:, 1:] != odd[:, :-1], (1, 0))
    runs = (begins * torch.arange(odd.shape[1], device=b.device)).cummax(1).values
    steps = level.diff(dim=1).abs() * (odd[:, 1:] != odd[:, :-1])
    edges = F.pad(steps, (1, 0)).maximum(F.pad(steps, (0, 1)))
    jump, depth = (
        torch.zeros_like(away).scatter_reduce(1, runs, x, "amax").gather(1, runs)
        for x in (edges, away)
    )
    return lost | (odd & (2 * jump > depth))


@torch.no_grad()
def stray_photons(b: Tensor, known: Tensor) -> Tensor:
    """True where a sinogram is far brighter, so lower, than its surroundings in the next views."""
    if min(b.shape[2:]) < _FEWEST:
        return torch.zeros_like(known)
    detectors, views = b.shape[2:]
    padded = F.pad(torch.where(known, b, torch.inf), (2, 2, 1, 1), value=torch.inf)
    # The second lowest of twelve neighbours, since one of them may be hit too.
    lowest = second = torch.full_like(b, torch.inf)
    for view in (0, 1, 3, 4):
        for pixel in range(3):
            other = padded[:, :, pixel : pixel + detectors, view : view + views]
            second = second.minimum(lowest.maximum(other))
            lowest = lowest.minimum(other)
    pairs = known[:, :, 2:] & known[:, :, 1:-1] & known[:, :, :-2]
    bends = b.diff(2, 2)
    noise = _spread(bends, pairs & (bends != 0)) / 6**0.5  # padding has none
    low, high = quantiles(b, [0.05, 0.99], known)
    least = (_FAR * noise).maximum(per_sample(_SAMPLE_CHANGE * (high - low), 4))
    # At the rim of a moving shadow, a neighbour in the same view is as bright.
    beside = F.max_pool2d(F.pad(b.mT, (2, 2), value=-torch.inf), (1, 3), 1).mT
    beside = beside[:, :, :-2].minimum(beside[:, :, 2:])
    return known & second.isfinite() & (b < second.minimum(beside) - least)
