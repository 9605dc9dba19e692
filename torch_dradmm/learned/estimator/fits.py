"""Closed-form evidence for a kernel. Pictures lie on a periodic grid, and kernels are centred."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import magnitude_squared


def transfer(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    side = kernel.shape[-1]
    padded = F.pad(kernel, (0, grid[1] - side, 0, grid[0] - side))
    return rfft2(padded.roll((-(side // 2),) * 2, (-2, -1)))


def around_origin(x: Tensor, side: int) -> Tensor:
    """The middle `side`² lags of a periodic array."""
    lags = torch.arange(side, device=x.device) - side // 2
    return x.index_select(-2, lags % x.shape[-2]).index_select(-1, lags % x.shape[-1])


def roughness(grid: Sequence[int], like: Tensor) -> Tensor:
    """The power with which the gradient passes each frequency."""
    down = torch.fft.fftfreq(grid[0], dtype=like.dtype, device=like.device)[:, None]
    across = torch.fft.rfftfreq(grid[1], dtype=like.dtype, device=like.device)
    return 4 * (torch.sin(torch.pi * down).square() + torch.sin(torch.pi * across).square())


def gradient(x: Tensor) -> Tensor:
    """`(N, 2·R, H, W)` from `(N, R, H, W)`."""
    return torch.cat([x.roll(-1, -1) - x, x.roll(-1, -2) - x], 1)


def correlation(first: Tensor, second: Tensor, side: int) -> Tensor:
    """`(N, 1, side, side)`: what `second` looks like around the places that `first` marks."""
    product = (rfft2(first).conj() * rfft2(second)).sum(1, keepdim=True)
    return around_origin(irfft2(product, first.shape[2:]), side)


def least_squares_fit(
    sharp: Tensor, blurred: Tensor, scale: Tensor, spread: Tensor, damping: Tensor, side: int
) -> Tensor:
    """`(N, 2, side, side)`: for ‖scale · (kernel ∗ sharp − blurred)‖², a step and a whole kernel.

    The pictures are `(N, C, H, W)`, and `spread` is the transfer function of the kernel so far.
    Each frequency is fitted alone. `damping`, a share of the mean power of `sharp`, holds back
    those that it lacks: the step leaves them as they are, and the whole kernel leaves them out.
    """
    grid = sharp.shape[2:]
    error = blurred - irfft2(rfft2(sharp) * spread, grid)
    probes = rfft2(scale * sharp)
    power = magnitude_squared(probes).sum(1, keepdim=True)
    inverse = 1 / (power + damping * power.mean((2, 3), keepdim=True) + 1e-10)
    step = (probes.conj() * rfft2(scale * error)).sum(1, keepdim=True) * inverse
    return around_origin(irfft2(torch.cat([step, step + power * inverse * spread], 1), grid), side)
