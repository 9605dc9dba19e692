"""Closed-form evidence for a kernel. Pictures lie on a periodic grid, and kernels are centred."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import magnitude_squared

_STEPS, _LAST_BETA, _GROWTH = 5, 0.6, 3.0  # of `few_edges`


def transfer(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    side = kernel.shape[-1]
    padded = F.pad(kernel, (0, grid[1] - side, 0, grid[0] - side))
    return rfft2(padded.roll((-(side // 2),) * 2, (-2, -1)))


def around_origin(x: Tensor, side: int) -> Tensor:
    """The middle `side`² lags of a periodic array."""
    lags = torch.arange(side, device=x.device) - side // 2
    return x.index_select(-2, lags % x.shape[-2]).index_select(-1, lags % x.shape[-1])


def joined(x: Tensor, grid: Sequence[int]) -> Tensor:
    """`x` with ramps that lead from each of its edges to the opposite one."""
    for axis in (-1, -2):
        steps = grid[axis] - x.shape[axis] + 2
        share = torch.linspace(0, 1, steps, dtype=x.dtype, device=x.device)[1:-1]
        ends = x.narrow(axis, -1, 1), x.narrow(axis, 0, 1)
        x = torch.cat([x, torch.lerp(*ends, share if axis == -1 else share[:, None])], axis)
    return x


def roughness(grid: Sequence[int], like: Tensor) -> Tensor:
    """The power with which the gradient passes each frequency."""
    down = torch.fft.fftfreq(grid[0], 1 / torch.pi, dtype=like.dtype, device=like.device)
    across = torch.fft.rfftfreq(grid[1], 1 / torch.pi, dtype=like.dtype, device=like.device)
    return 4 * (down.sin().square()[:, None] + across.sin().square())


def gradient(x: Tensor) -> Tensor:
    """`(N, 2·R, H, W)` from `(N, R, H, W)`."""
    return torch.cat([x.roll(-1, -1) - x, x.roll(-1, -2) - x], 1)


def few_edges(
    observed: Tensor, otf: Tensor, rough: Tensor, start: Tensor, faintest: Tensor
) -> tuple[Tensor, Tensor]:
    """A cartoon of the scene, and its edges. `observed` is the blurred picture's spectrum.

    This is the ℓ0 prior of Xu, Zheng and Jia's "Unnatural L0 Sparse Representation for Natural
    Image Deblurring". Each step admits fainter edges, down to `faintest`, a map.
    """
    grid, x, least = start.shape[2:], start, faintest.square()
    power, pull = magnitude_squared(otf), otf.conj() * observed
    for left in range(_STEPS - 1, -1, -1):
        beta, slopes = _LAST_BETA / _GROWTH**left, gradient(x).unflatten(1, (2, -1))
        kept = slopes.square().sum(1) > least * _GROWTH**left
        across, down = (slopes * kept[:, None]).unbind(1)
        divergence = across.roll(1, -1) - across + down.roll(1, -2) - down
        inverse = power.add(rough, alpha=beta).reciprocal()
        x = irfft2(pull.add(rfft2(divergence), alpha=beta) * inverse, grid)
    return x, torch.cat([across, down], 1)


def local_mean(x: Tensor, side: int) -> Tensor:
    return F.avg_pool2d(F.pad(x, [side // 2] * 4, mode="replicate"), side, 1)


def local_maximum(x: Tensor, side: int) -> Tensor:
    """Over squares of about that side, on the periodic grid."""
    for axis in (-2, -1):
        width = 1
        while 3 * width <= side + 2:
            x, width = x.maximum(x.roll(width, axis)).maximum(x.roll(-width, axis)), 3 * width
    return x


def thin_lights(light: Tensor, otf: Tensor, rough: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """What is thin and bright, as a lamp's trail is; and how far it stands out, at the places
    where the kernel so far matches it best."""
    ground = local_maximum(-local_maximum(-light, 9), 9)  # a morphological opening
    thin, grid = light - ground, light.shape[2:]
    match = irfft2(rfft2(thin) * (otf.conj() * torch.exp(-0.6 * rough)), grid)
    return thin, (match >= local_maximum(match, side)) * match.relu() / (ground.relu() + 0.1)


def correlation(first: Tensor, second: Tensor, side: int) -> Tensor:
    """`(N, 1, side, side)`: what `second` looks like around the places that `first` marks."""
    product = (rfft2(first).conj() * rfft2(second)).sum(1, keepdim=True)
    return around_origin(irfft2(product, first.shape[2:]), side)


def least_squares_fit(
    sharp: Tensor, blurred: Tensor, scale: Tensor, otf: Tensor, damping: Tensor, side: int
) -> Tensor:
    """`(N, 2, side, side)`: for ‖scale · (kernel ∗ sharp − blurred)‖², a step and a whole kernel.

    The pictures are `(N, C, H, W)`, and `otf` is the transfer function of the kernel so far.
    Each frequency is fitted alone. `damping`, a share of the mean power of `sharp`, holds back
    those that it lacks: the step leaves them as they are, and the whole kernel leaves them out.
    """
    grid = sharp.shape[2:]
    error = blurred - irfft2(rfft2(sharp) * otf, grid)
    probes = rfft2(scale * sharp)
    power = magnitude_squared(probes).sum(1, keepdim=True)
    ridge = damping * power.mean((2, 3), keepdim=True) * (0.5 + 0.4 * roughness(grid, sharp))
    inverse = 1 / (power + ridge + 1e-10)
    step = (probes.conj() * rfft2(scale * error)).sum(1, keepdim=True) * inverse
    return around_origin(irfft2(torch.cat([step, step + power * inverse * otf], 1), grid), side)
