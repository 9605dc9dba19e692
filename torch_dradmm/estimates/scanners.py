"""The noise in k-space and in sinograms."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._tensors import magnitude_squared, per_sample, root, total
from ..ops.space import Space
from ..ops.transforms import frequencies
from .coverage import Coverage
from .noise import patchy_noise
from .robust import median, quantiles


def kspace_noise(b: Tensor, centered: bool) -> Tensor:
    """The size of the outermost tenth of the samples, where noise outweighs the anatomy.

    An exact zero was not measured, whatever the mask says: it is padding, or a dead coil.
    """
    radius = total([frequencies(Space.of(b), axis).square() for axis in (-2, -1)])
    radius = (torch.fft.fftshift(radius) if centered else radius).expand(b.shape)
    measured = b != 0
    (far,) = quantiles(radius, [0.9], measured)
    outer = measured & (radius >= per_sample(far, b.ndim))
    return root(median(magnitude_squared(b), outer) / math.log(2))


def sinogram_noise(b: Tensor, coverage: Coverage) -> Tensor:
    """From differences along the detector, on which a projection is smooth."""
    return patchy_noise(b, coverage, (2,), 3)


def coarse_noise(b: Tensor, coverage: Coverage, angles: Tensor) -> Tensor:
    return b.new_zeros(len(b))
