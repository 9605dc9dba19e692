"""Closed-form evidence for a kernel. Pictures lie on a periodic grid, and kernels are centred."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import magnitude_squared
from ...ops.transforms import fast_size
from ...solver.subproblems.iterative import conjugate_gradients

_STEPS = 2  # of conjugate gradients; the next round goes on from there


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


def least_squares_step(
    sharp: Tensor, blurred: Tensor, weights: Tensor, kernel: Tensor, damping: Tensor
) -> Tensor:
    """A change of `kernel` that lowers Σ weights · (kernel ∗ sharp − blurred)².

    The pictures are `(N, C, H, W)`, and all channels share the kernel `(N, 1, side, side)`.
    `damping`, a share of the mean power of `sharp`, holds back the frequencies that it lacks.
    """
    grid, side, spectrum = sharp.shape[2:], kernel.shape[-1], rfft2(sharp)
    conjugate, small = spectrum.conj().resolve_conj(), (fast_size(2 * side),) * 2

    def forward(k: Tensor) -> Tensor:
        return irfft2(spectrum * transfer(k, grid), grid)

    def adjoint(error: Tensor) -> Tensor:
        pull = (conjugate * rfft2(weights * error)).sum(1, keepdim=True)
        return around_origin(irfft2(pull, grid), side)

    # Bartlett's window keeps the spectrum of the shortened autocorrelation positive.
    lags = irfft2(magnitude_squared(spectrum.detach()).sum(1, keepdim=True), grid)
    lags = around_origin(lags / (lags[..., :1, :1] + 1e-12), 2 * side - 1)
    taper = torch.bartlett_window(2 * side + 1, False, dtype=lags.dtype, device=lags.device)[1:-1]
    inverse = 1 / (transfer(lags * taper * taper[:, None], small).real.relu() + damping)

    def precondition(k: Tensor) -> Tensor:
        return irfft2(rfft2(k, small) * inverse, small)[..., :side, :side]

    right = adjoint(blurred - forward(kernel))
    return conjugate_gradients(lambda k: adjoint(forward(k)), precondition, right, _STEPS)
