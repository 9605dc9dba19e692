"""An MRI scan along spokes, spirals or any other trajectory."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._tensors import magnitude_squared, ratio, total
from ...estimates.noise.scanners import kspace_noise
from ...ops import NUFFT
from ...ops.scanners.nufft import require_trajectory
from ...ops.space import Space
from ...ops.transforms import along
from ..measurement import Measurement, Requested
from ..noise.gaussian import Gaussian
from .coils import CoilScan, Maps, most_power, unshaded, whitened

_ROUNDS = 8
_FALL = 16.0  # the exponent of the Gaussian window on the image, over its squared side
_CALIBRATION = 16  # cycles across the image, at which the window of the coils' coarse images ends
_LEAST_CYCLES = 2  # across the image; a trajectory that stays below is in another unit


def trajectory_scan(
    b: Tensor,
    mask: Tensor | None,
    trajectory: Tensor,
    shape: Sequence[int],
    maps: Maps,
    sigma: Tensor | None,
    requested: Requested,
) -> Measurement:
    """The measurement of k-space `(N, coils, samples)` along a trajectory `(samples, axes)`."""
    require_trajectory(trajectory, shape)
    cycles = (trajectory * trajectory.new_tensor(shape)).norm(dim=1).to(b.real)
    if cycles.max() < min(_LEAST_CYCLES, min(shape) / 8):
        raise ValueError(
            f"The trajectory reaches only {trajectory.abs().max():.2g}, but must be in cycles a "
            "pixel, from −0.5 to 0.5; multiply cycles per length by the pixel's size."
        )
    # The priors' weights have as many axes as the data.
    lead = (1,) * (len(shape) - 1)
    trajectory, cycles = trajectory.reshape(*lead, *trajectory.shape), cycles.reshape(*lead, -1)
    b, mask = (x if x is None else x.reshape(*x.shape[:2], *lead, -1) for x in (b, mask))  # type: ignore[assignment]
    radius, plain = trajectory.square().sum(-1).to(b.real), NUFFT(trajectory, shape)
    b, maps, levels = whitened(b, maps, radius)
    used = torch.ones_like(b[:1, :1].real) if mask is None else mask.any(1, keepdim=True).to(b.real)
    areas = density_weights(plain, used)
    if isinstance(maps, str):
        # McKenzie et al., "Self-Calibrating Parallel Imaging with Automatic Coil Sensitivity
        # Extraction": the maps are the coils' images at a low resolution.
        window = (math.pi / 2 * cycles / _CALIBRATION).cos().square() * (cycles < _CALIBRATION)
        maps = unshaded(plain.adjoint(b * areas * window), levels)
    operator = NUFFT(trajectory, shape, maps)
    gridded = operator.adjoint(b * areas)
    maps = None if maps is None else Space.of(b).like((*b.shape[:2], *shape)).align(maps, "maps")
    # Use the density of a typical part of k-space, since the crowded middle holds no detail.
    density = ratio(areas.flatten(1).sum(1), areas.square().flatten(1).sum(1)).clamp_min(1)
    noise = kspace_noise(b, radius) if sigma is None else sigma
    zero_filled = gridded * density.reshape(-1, *[1] * (b.ndim - 1))
    physics = CoilScan(operator, zero_filled, density * most_power(maps), noise)
    return Measurement(b, mask, physics, Gaussian(sigma), requested)


@torch.no_grad()
def density_weights(transform: NUFFT, used: Tensor) -> Tensor:
    """The area of k-space, in Cartesian cells, that each of the `used` samples stands for.

    The method is Pipe and Menon's "Sampling Density Compensation in MRI". Its kernel bridges the
    gaps of a scan that is up to about twofold undersampled.
    """
    shape = transform.shape
    places = [
        along((torch.arange(n).to(used) - n // 2) / n, axis)
        for axis, n in enumerate(shape, -len(shape))
    ]
    window, weights = torch.exp(-_FALL * total(map(magnitude_squared, places))), used
    for _ in range(_ROUNDS):
        crowd = transform(window * transform.adjoint(weights + 0j)).real
        weights = ratio(weights, crowd)
    return weights
