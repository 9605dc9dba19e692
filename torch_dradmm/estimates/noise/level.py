"""The noise level of a measurement, defined as the level of white noise that does equal harm."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._checks import holds
from ..._tensors import magnitude_squared, per_sample, ratio, root, total, widened
from ...ops.blur import transfer_function
from ...ops.space import Space
from ...ops.transforms import frequencies
from ..coverage import Coverage
from ..statistics import count, quantiles
from .camera import TILE, block_noise, coarse_noise, fitted_noise, flat_noise
from .white import difference_noise, spectral_noise, windows

_LEAST_TILES = 6  # below which the fit of their spectra is too noisy
_LARGE = 2**22  # pixels, from which only windows of a picture are looked at
_DISAGREEMENT = 1.2  # the ratio of two estimates from which the first has been swayed by sources
_ERROR_OF_SKY = 1.1  # the factor by which the estimate between sources may read low
_DARK, _LEAST_DARK = 0.4, 200  # the share of the pixels that count as sky, and their least number
_PASSED = 0.3  # of the power: a kernel that passes less marks the scene's spectrum
_WHOLE = 0.999  # of the pixels: with fewer informative ones, gaps would fill the spectrum
# Up to the first ratio of middle to top the noise counts as white, and from the second as coloured.
_FITTED_GATE, _FLAT_GATE = (1.25, 1.7), (1.5, 2.1)
_RISE_GATE = (1.55, 1.9)  # likewise for noise and texture, from 0.15 to 0.07 cycles a pixel
_FIT_BIAS, _FLAT_BIAS = 1.08, 1.2  # how low they read on simulated white and coloured noise
_TEXTURE, _KERNEL_ERROR = 0.07, 0.003  # of the range of intensities


def noise_level(b: Tensor, coverage: Coverage, kernel: Tensor) -> Tensor:
    """Estimate the noise, `(N,)`.

    `kernel` is the blur on the grid of `b`, `(N or 1, C or 1, *size)`.
    """
    noise, crowded = _usual_level(b, coverage, kernel), coverage.has_sources
    if crowded is None:
        return noise
    # Both see the same pixels, but only the longer filters spread a source over all of them.
    crowded = crowded & (
        noise > _DISAGREEMENT * patchy_noise(b, coverage, tuple(range(2, b.ndim)), 2)
    )
    between = _between_sources(b, coverage)
    return torch.where(crowded & (between > 0), noise.minimum(_ERROR_OF_SKY * between), noise)


def _between_sources(b: Tensor, coverage: Coverage) -> Tensor:
    """The noise in the darkest parts, by short filters that reach no bright source."""
    axes, smooth = tuple(range(2, b.ndim)), b.detach()
    for axis in axes:
        smooth = total(smooth.roll(shift, axis) for shift in range(-3, 4))
    (limit,) = quantiles(smooth, [_DARK], coverage.informative)
    dark = coverage.informative & widened(smooth <= per_sample(limit, b.ndim), 1)
    noise, share = difference_noise(b, dark, axes, 3 if b.ndim < 5 else 2)
    return noise * (share * count(dark) >= _LEAST_DARK)


def _usual_level(b: Tensor, coverage: Coverage, kernel: Tensor) -> Tensor:
    if not _is_picture(b):
        return _white_noise(b, coverage, kernel)
    blocks, fitted = block_noise(b), _marks_the_scene(kernel).expand(len(b))
    if not holds(fitted.any()):
        return _of_sharp(b, coverage, kernel, blocks)
    noise, tiles = _of_blurred(b, coverage, kernel, blocks)
    if holds((fitted := fitted & (tiles >= _LEAST_TILES)).all()):
        return noise
    return torch.where(fitted, noise, _of_sharp(b, coverage, kernel, blocks))


def noise_without_kernel(
    b: Tensor, coverage: Coverage, otherwise: Tensor, enough: Tensor | float = math.inf
) -> Tensor:
    """A generous estimate of the noise that does not rely on the kernel being right.

    Signals and stacks get `otherwise`. The search stops once every sample's level is above
    `enough`.
    """
    if not _is_picture(b):
        return otherwise
    level = torch.maximum(patchy_noise(b, coverage, (2, 3), 2), 0.5 * otherwise)
    if holds((level > enough).all()):
        return level
    return torch.stack([level, flat_noise(b, coverage.informative), block_noise(b)]).amax(0)


def _is_picture(b: Tensor) -> bool:
    return b.ndim == 4 and min(b.shape[2:]) >= 2 * TILE


def _of_blurred(
    b: Tensor, coverage: Coverage, kernel: Tensor, blocks: Tensor
) -> tuple[Tensor, Tensor]:
    """The noise of a blurred picture, and the number of tiles from which it was estimated."""
    top, middle, tiles = fitted_noise(b, coverage.informative, kernel)
    # Along a straight motion, fine texture passes unblurred and leaves the fit too little noise.
    quiet = _white_noise(b, coverage, kernel)
    share = _coloured_share(top.maximum(quiet), middle.maximum(blocks), _FITTED_GATE)
    white = torch.maximum(_FIT_BIAS * top, quiet)
    if not holds(share.any()):
        return white, tiles
    # The fit errs with the kernel and the flattest tiles with the scene, so they are averaged.
    flat = (_FLAT_BIAS * flat_noise(b, coverage.informative)).clamp(middle / 2, 1.5 * middle)
    low, high = quantiles(b, [0.05, 0.95], coverage.informative)
    # Such noise comes from a real camera, whose kernel is never known exactly.
    power = middle * flat + (_KERNEL_ERROR * (high - low)).square()
    return torch.lerp(white, torch.maximum(root(power), blocks), share), tiles


def _of_sharp(b: Tensor, coverage: Coverage, kernel: Tensor, blocks: Tensor) -> Tensor:
    white, flat = _white_noise(b, coverage, kernel), flat_noise(b, coverage.informative)
    if not holds(_coloured_share(white, torch.maximum(flat, blocks), _FLAT_GATE).any()):
        return white
    # A noise's spectrum levels off towards the low frequencies, where a scene's goes on rising.
    lowest, coarse = coarse_noise(b, coverage.informative)
    levels_off = 1 - _coloured_share(coarse, lowest, _RISE_GATE)
    # Where it does not, flattest tiles that hold much of the contrast are texture.
    low, high = quantiles(b, [0.05, 0.95], coverage.informative)
    faint = ((_TEXTURE - ratio(flat, high - low, 1.0)) / (0.4 * _TEXTURE)).clamp(0, 1)
    middle = torch.maximum(flat * torch.maximum(faint, levels_off), blocks)
    # Without a blur, it is the coarser grain that stays in the result.
    grain = torch.lerp(middle, middle.maximum(0.8 * coarse), levels_off)
    return torch.lerp(white, grain, _coloured_share(white, middle, _FLAT_GATE))


def _coloured_share(top: Tensor, middle: Tensor, gate: tuple[float, float]) -> Tensor:
    """How coloured the noise is: 0 if the highest frequencies show it best, 1 if they are empty."""
    white, coloured = gate
    excess = ratio(middle, top, coloured).clamp(white, coloured)
    return (excess / white).log() / math.log(coloured / white)


@torch.no_grad()
def _marks_the_scene(kernel: Tensor) -> Tensor:
    """Whether the blur takes most of the scene out of some middle frequencies."""
    grid = Space.of(kernel).like((*kernel.shape[:2], *[max(n, TILE) for n in kernel.shape[2:]]))
    radius = torch.hypot(frequencies(grid, -2), frequencies(grid, -1)) / (2 * math.pi)
    passed = magnitude_squared(transfer_function(kernel, 2, grid))
    return quantiles(passed, [0.2], (radius > 0.15) & (radius < 0.3))[0] < _PASSED


def _white_noise(b: Tensor, coverage: Coverage, kernel: Tensor) -> Tensor:
    whole = count(coverage.informative) >= _WHOLE * b[0].numel()
    whole &= coverage.mask.flatten(1).all(1)
    if holds(whole.all()):
        return spectral_noise(b, kernel)
    partial = patchy_noise(b, coverage, tuple(range(2, b.ndim)), 2)
    return torch.where(whole, spectral_noise(b, kernel), partial) if holds(whole.any()) else partial


def patchy_noise(b: Tensor, coverage: Coverage, axes: tuple[int, ...], order: int) -> Tensor:
    """Estimate white noise from the highest-order differences of which there are enough.

    Higher orders reject more of the scene, but need larger patches without a hole. If the
    informative pixels are only outlines, the plateaus between them are used too.
    """
    if b.ndim == 4 and len(axes) == 2 and b[0, 0].numel() > _LARGE:
        b, coverage = _mosaic(b, coverage)
    inside = coverage.informative & ~widened(coverage.mask & ~coverage.informative, 1)
    kept = inside.flatten(1).count_nonzero(1) / coverage.informative.flatten(1).count_nonzero(1)
    noise, settled = b.new_zeros(len(b)), torch.zeros_like(kept, dtype=torch.bool)
    tries = (inside, order, 0.2 / kept), (coverage.mask, order, 0.04), (coverage.mask, 1, 0.0)
    for valid, degree, least in tries:
        found, share = difference_noise(b, valid, axes, degree)
        noise, settled = torch.where(settled, noise, found), settled | (share >= least)
        if holds(settled.all()):
            break
    return noise


def _mosaic(b: Tensor, coverage: Coverage) -> tuple[Tensor, Coverage]:
    """Windows from all over a large picture, as further channels, which bounds the memory."""
    parts = windows(tuple(b.shape), (1, 1))
    b, mask, informative = (
        torch.cat([x[part] for part in parts], 1) for x in (b, coverage.mask, coverage.informative)
    )
    white = coverage.white.repeat(1, len(parts), 1, 1)
    return b, replace(coverage, mask=mask, informative=informative, white=white)


def noise_features(b: Tensor, coverage: Coverage, noise: Tensor) -> Tensor:
    """Two measures of the noise's colour, `(N, 2)`, which are near zero for white noise.

    The first is the logarithm of `noise` over the noise at the finest scale, and the second is
    JPEG's share of `noise`. The trained weights depend on both.
    """
    if min(b.shape[2:]) < 2 * TILE:
        return b.new_zeros(len(b), 2)
    finest = patchy_noise(b, coverage, (2, 3), 2)
    grain = ratio(noise, finest, 8.0).clamp(0.7, 8).log()
    return torch.stack([grain, (block_noise(b) / noise).clamp(max=1)], 1)
