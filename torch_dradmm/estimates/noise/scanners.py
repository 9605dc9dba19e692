"""The noise in k-space and in sinograms."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._tensors import magnitude_squared, per_sample, ratio, root, total
from ...ops.space import Space
from ...ops.transforms import frequencies
from ..coverage import Coverage
from ..statistics import MEDIAN_OF_ABS_NORMAL, median, quantiles
from .level import patchy_noise

_HIGHEST_MOMENT = 18
_LEAST_VIEWS, _LEAST_DETECTORS = 12, 32  # for a median over them to tell stripes from the sample
_STANDS_OUT = 3.0  # times what the noise of single views leaves in their mean
_UNEVEN = 1.6  # a ratio of two coils' levels that their distances from the body do not reach


def cartesian_radius(b: Tensor, centered: bool) -> Tensor:
    radius = total([frequencies(Space.of(b), axis).square() for axis in (-2, -1)])
    return torch.fft.fftshift(radius) if centered else radius


def kspace_noise(b: Tensor, radius: Tensor) -> Tensor:
    """The noise of k-space, from the outermost tenth of the samples, where it outweighs the
    anatomy.

    Exact zeros are skipped whatever the mask says, since they are padding or a dead coil.
    """
    radius, measured = radius.expand(b.shape), b != 0
    (far,) = quantiles(radius, [0.9], measured)
    outer = measured & (radius >= per_sample(far, b.ndim))
    return root(median(magnitude_squared(b), outer) / math.log(2))


def sinogram_noise(b: Tensor, coverage: Coverage) -> Tensor:
    """The noise of a sinogram, from differences along the detector."""
    return patchy_noise(b, coverage, (2,), 3)


def stripes(b: Tensor, coverage: Coverage) -> tuple[Tensor, Tensor]:
    """The noise that changes from view to view, and the size of the detector pixels' offsets.

    The offsets draw rings. Their size is 0 unless they stand out in the mean over the views.
    """
    used, views = coverage.informative, b.shape[3]
    if views < _LEAST_VIEWS or b.shape[2] < _LEAST_DETECTORS:
        return sinogram_noise(b, coverage), b.new_zeros(len(b))
    rough, whole = b.diff(3, 2) / math.sqrt(20), used.unfold(2, 4, 1).all(-1)
    counted = whole.sum(3, keepdim=True)
    means = (rough * whole).sum(3, keepdim=True) / counted.clamp_min(1)
    steady = median(means.abs(), 2 * counted > views) / MEDIAN_OF_ABS_NORMAL
    changing = median((rough - means).abs(), whole) / MEDIAN_OF_ABS_NORMAL
    chance = changing / math.sqrt(views)
    offsets = root(steady.square() - chance.square()) * (steady > _STANDS_OUT * chance)
    return torch.where(offsets > 0, changing, sinogram_noise(b, coverage)), offsets


def noisy_coils(b: Tensor, radius: Tensor) -> Tensor:
    """Each coil's noise relative to the median, `(N, coils)`; 1 where anatomy may explain it."""
    levels = kspace_noise(b.detach().flatten(0, 1), radius).view(b.shape[:2])
    relative = ratio(levels, median(levels, levels > 0)[:, None], 1.0)
    return torch.where((relative > 0) & (relative.log().abs() > math.log(_UNEVEN)), relative, 1)


def coarse_noise(b: Tensor, used: Tensor, angles: Tensor) -> Tensor:
    """The noise at low frequencies of the detector, where blur, drift and hardening put it; zero
    if there are too few views to tell. The sample must lie within the `used` pixels, `(N, n)`.

    A view's moment of degree j is a trigonometric polynomial of that degree in the angle (Helgason
    and Ludwig), whatever the sample. So what is left of it is noise.
    """
    highest = min(_HIGHEST_MOMENT, (len(angles) - 8) // 3, b.shape[2] // 4)
    if highest < 3:
        return b.new_zeros(len(b))
    inside = (used.cumsum(1) > 0) & (used.flip(1).cumsum(1).flip(1) > 0)
    place = (2 * inside.cumsum(1).to(b.dtype) - 1) / inside.sum(1, keepdim=True) - 1
    powers = []
    for degree in range(highest // 2, highest + 1):
        wave = torch.cos(degree * place.clamp(-1, 1).acos()) * inside
        moments = torch.einsum("nd,ncdv->ncv", wave / wave.norm(dim=1, keepdim=True), b)
        turns = torch.outer(
            angles.cpu().double().deg2rad(), torch.arange(degree + 1.0, device="cpu").double()
        )
        basis, sizes, _ = torch.linalg.svd(torch.cat([turns.cos(), turns.sin()], 1), False)
        basis = basis[:, sizes > 1e-6 * sizes[0]].to(b)
        rest = moments - moments @ basis @ basis.T
        powers.append(rest.square().sum(2).mean(1) / (len(angles) - basis.shape[1]))
    return root(torch.stack(powers).mean(0))
