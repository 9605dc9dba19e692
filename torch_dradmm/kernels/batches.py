"""Batches of kernels, `(N, K, side, side)`: formulas, measures and changes of size."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

_PIXEL = 1 / 6  # the variance that drawing a path between pixels adds
SLIGHTEST = 0.4  # the variance below which a blur is lost in that of the lens
_NOTHING = 0.004  # an entry over a typical one
_SOFTEST_LENS, _SHARPENINGS = 0.6, 30  # its σ


def offsets(side: int, like: Tensor) -> Tensor:
    """Each entry's place along an axis, from the middle."""
    return torch.arange(side, dtype=like.dtype, device=like.device) - side // 2


def normalised(kernels: Tensor) -> Tensor:
    return kernels / kernels.sum((-2, -1), keepdim=True)


def disks(radii: Tensor, side: int) -> Tensor:
    """Nearly `kernels.disk`, for radii `(N, K)`."""
    places = offsets(side, radii)
    distance = torch.hypot(places[:, None], places)
    return normalised((radii[..., None, None] + 0.5 - distance).clamp(0, 1))


def gaussians(sigmas: Tensor, side: int) -> Tensor:
    bell = torch.exp(-0.5 * (offsets(side, sigmas) / sigmas[..., None]).square())
    return normalised(bell[..., :, None] * bell[..., None, :])


def lines(moves: Tensor, side: int) -> Tensor:
    """`kernels.motion` for moves `(N, K, 2)`: the time that the path spends in each pixel."""
    moves = torch.where(moves.abs() < 1e-6, 1e-6, moves)[..., None]
    middle, half = offsets(side, moves) / moves, 0.5 / moves.abs()
    enters, leaves = (middle - half).clamp(min=-0.5), (middle + half).clamp(max=0.5)
    first = torch.maximum(enters[:, :, 0, :, None], enters[:, :, 1, None])
    last = torch.minimum(leaves[:, :, 0, :, None], leaves[:, :, 1, None])
    return normalised((last - first).relu())


def _profiles(kernel: Tensor) -> Tensor:
    """`(N, 2, side)`: the mass in each row and in each column of `(N, 1, side, side)`."""
    return torch.cat([kernel.sum(3), kernel.sum(2)], 1)


def centroid(kernel: Tensor) -> Tensor:
    return _profiles(kernel) @ offsets(kernel.shape[-1], kernel)


def width(kernel: Tensor) -> Tensor:
    """`(N,)`: the σ of the round Gaussian that is as wide."""
    places = offsets(kernel.shape[-1], kernel) - centroid(kernel)[..., None]
    return (_profiles(kernel) * places.square()).sum(2).mean(1).sqrt()


def log_moments(kernel: Tensor) -> Tensor:
    """`(N, 3)`: the matrix logarithm of the covariance, which is 0 for no blur.

    The three are the mean of its diagonal, half of down less across, and the remaining entry.
    """
    places = offsets(kernel.shape[-1], kernel) - centroid(kernel)[..., None]
    down, across = (_profiles(kernel) * places.square()).sum(2).T
    stretch = torch.complex(
        (down - across) / 2, torch.einsum("nij,ni,nj->n", kernel[:, 0], *places.unbind(1))
    )
    major, minor = (
        (((down + across) / 2 + sign * stretch.abs()) / SLIGHTEST).log1p() for sign in (1, -1)
    )
    tilt = stretch.sgn() * (major - minor) / 2
    return torch.stack([(major + minor) / 2, tilt.real, tilt.imag], 1)


def middle(kernel: Tensor) -> Tensor:
    """`(N, 2)`: that of the box that holds nearly all of the kernel."""
    shares = _profiles(kernel).cumsum(2)
    return ((shares < 0.01).sum(2) + (shares < 0.99).sum(2)) / 2 - kernel.shape[-1] // 2


def extent(kernel: Tensor) -> Tensor:
    """`(N,)`: the longer side of that box."""
    shares = _profiles(kernel).cumsum(2)
    return ((shares < 0.99).sum(2) - (shares < 0.01).sum(2) + 1).amax(1)


def reach(kernel: Tensor) -> Tensor:
    """`(N,)`: the half-width of the square that holds every entry."""
    return ((_profiles(kernel) > 0) * offsets(kernel.shape[-1], kernel).abs()).amax((1, 2))


def framed(kernels: Tensor, half: int) -> Tensor:
    """Cut or padded to a square of this half-width, and scaled to sum to 1."""
    pads = [x for n in kernels.shape[:-3:-1] for x in (half - n // 2, half - (n - 1) // 2)]
    return normalised(F.pad(kernels, pads))


def centred(kernel: Tensor, side: int) -> Tensor:
    """Moved by whole pixels, so that the centre of mass is near the middle of the new side."""
    moved = resampled(kernel, 1, side, centroid(kernel).round())
    return normalised(moved * (moved > 1e-12))


def resampled(kernel: Tensor, factor: float, side: int, about: Tensor | None = None) -> Tensor:
    """The kernels `(N, 1, ·, ·)` enlarged by `factor` about a point, `(N, 2)`, on a new side."""
    old, new = offsets(kernel.shape[-1], kernel), offsets(side, kernel)
    about = kernel.new_zeros(len(kernel), 2) if about is None else about
    distance = new[:, None] - factor * (old - about[..., None, None])
    down, across = (1 - distance.abs() / max(factor, 1)).relu().split(1, 1)
    return normalised(down @ kernel @ across.mT + 1e-20)


def overlap(first: Tensor, second: Tensor) -> Tensor:
    """`(N,)`: their Bhattacharyya coefficient at the best shift, 1 for the same shape.

    Unlike a cosine, it counts a faint branch that only one of them has.
    """
    grid = (2 * first.shape[-1],) * 2
    a, b = (torch.fft.rfft2(F.avg_pool2d(k, 3, 1, 1).sqrt(), grid) for k in (first, second))
    return torch.fft.irfft2(a * b.conj(), grid).amax((1, 2, 3))


def trace_width(kernel: Tensor) -> Tensor:
    """`(N,)`: the σ across a trace, from the correlation of neighbouring entries."""
    slopes = sum(kernel.diff(1, axis).square().sum((1, 2, 3)) for axis in (2, 3))
    correlation = 1 - slopes / (2 * kernel.square().sum((1, 2, 3)))
    return (-0.25 / correlation.clamp(0.01, 0.99).log()).sqrt()


def thinned(kernel: Tensor) -> Tensor:
    """A shake without the softness of the lens, which a still camera would show too.

    That softness is what makes its trace wider than a pixel. Richardson and Lucy's method finds the
    path on a finer grid, from which it is drawn again.
    """
    side, lens = kernel.shape[-1], 1.5 * (trace_width(kernel).square() - _PIXEL)
    variance = _PIXEL + lens.clamp(0, _SOFTEST_LENS**2).view(-1, 1, 1, 1)
    apart = offsets(side, kernel)[:, None] - offsets(3 * side, kernel) / 3
    # Left out, the far tails would be denormal numbers, which are slow.
    soft = F.normalize(torch.exp(-apart.square().clamp(max=9) / (2 * variance)), 1, -2)
    soft, sharp = soft * (apart.abs() < 3), F.normalize((1 - apart.abs()).relu(), 1, -2)
    path = sharp.T @ kernel @ sharp
    for _ in range(_SHARPENINGS):
        path = path * (soft.mT @ (kernel / (soft @ path @ soft.mT + 1e-12)) @ soft)
        path = path * (path > 1e-9)
    kernel = sharp @ path @ sharp.T
    return normalised(kernel * (kernel > _NOTHING * kernel.square().sum((2, 3), keepdim=True)))


def trimmed(kernel: Tensor) -> Tensor:
    """The kernels on the smallest square that holds their entries."""
    return framed(kernel, int(reach(kernel).max()))


def exactly_centred(kernel: Tensor) -> Tensor:
    """Move `(N, 1, side, side)` by a fraction of a pixel, so that restoring moves nothing.

    Lanczos's interpolation keeps a trace as thin as it is, at the price of small negative entries.
    """
    side = kernel.shape[-1]
    distance = (
        offsets(side + 4, kernel)[:, None]
        - offsets(side, kernel)
        + centroid(kernel)[..., None, None]
    )
    down, across = (distance.sinc() * (distance / 3).sinc() * (distance.abs() < 3)).split(1, 1)
    return normalised(down @ kernel @ across.mT)
