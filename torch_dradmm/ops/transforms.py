"""The Fourier transform, which diagonalises convolutions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .space import Space


def last_axes(ndim: int) -> tuple[int, ...]:
    return tuple(range(-ndim, 0))


def fourier(x: Tensor, ndim: int) -> Tensor:
    """The DFT of the last `ndim` axes; of a real tensor, the half that determines the rest."""
    transform = torch.fft.fftn if x.is_complex() else torch.fft.rfftn
    return transform(x, dim=last_axes(ndim))


def inverse_fourier(spectrum: Tensor, ndim: int, space: Space) -> Tensor:
    """Undo `fourier` for a tensor of `space`."""
    transform = torch.fft.ifftn if space.dtype.is_complex else torch.fft.irfftn
    return transform(spectrum, s=space.shape[-ndim:], dim=last_axes(ndim))


def along(values: Tensor, axis: int) -> Tensor:
    """View a vector so that it broadcasts along the negative `axis`."""
    return values.reshape((-1,) + (1,) * (-axis - 1))


def frequencies(space: Space, axis: int) -> Tensor:
    """The angular frequencies of `fourier` along the negative `axis`."""
    size = space.shape[axis]
    half = axis == -1 and not space.dtype.is_complex
    # ONNX has no `fftfreq`.
    k = torch.arange(size // 2 + 1 if half else size, dtype=space.real, device=space.device)
    k = k if half else torch.where(2 * k < size, k, k - size)
    return along(2 * math.pi * (k * (1 / size)), axis)


def fast_size(size: int, multiple: int = 2) -> int:
    """The least multiple of `multiple`, from `size` on, that has no prime factor above 7."""
    size += -size % multiple
    while pow(2 * 3 * 5 * 7, 32, size):
        size += multiple
    return size
