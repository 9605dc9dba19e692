"""The fast transforms that diagonalise operators."""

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
    half = axis == -1 and not space.dtype.is_complex
    make = torch.fft.rfftfreq if half else torch.fft.fftfreq
    return along(2 * math.pi * make(space.shape[axis], dtype=space.real, device=space.device), axis)


def cosine_frequencies(space: Space, axis: int) -> Tensor:
    """The angular frequencies of `cosine` along the negative `axis`."""
    size = space.shape[axis]
    return along(torch.arange(size, dtype=space.real, device=space.device) * math.pi / size, axis)


def cosine(x: Tensor, ndim: int, inverse: bool = False) -> Tensor:
    """The orthonormal DCT-II of the last `ndim` axes, or its inverse."""
    if x.is_complex():
        return torch.complex(cosine(x.real, ndim, inverse), cosine(x.imag, ndim, inverse))
    transform = _inverse_cosine_last if inverse else _cosine_last
    for _ in range(ndim):  # each axis comes last in turn, where FFTs are fastest
        x = transform(x).movedim(-1, -ndim)
    return x.contiguous()


def _twiddle(x: Tensor, power: int) -> Tensor:
    size = x.shape[-1]
    k = torch.arange(size // 2 + 1, dtype=x.dtype, device=x.device)
    scale = ((1 + k.clamp(max=1)) / size) ** (power / 2)
    return torch.polar(scale, k * (-power * math.pi / (2 * size)))


def _cosine_last(x: Tensor) -> Tensor:
    # Makhoul's method: one real FFT of the even samples followed by the odd ones in reverse.
    size = x.shape[-1]
    z = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * _twiddle(x, 1)
    return torch.cat([z.real, -z.imag[..., 1 : (size + 1) // 2].flip(-1)], -1)


def _inverse_cosine_last(x: Tensor) -> Tensor:
    size, half = x.shape[-1], x.shape[-1] // 2
    imaginary = torch.cat([torch.zeros_like(x[..., :1]), -x[..., size - half :].flip(-1)], -1)
    v = torch.fft.irfft(torch.complex(x[..., : half + 1], imaginary) * _twiddle(x, -1), size)
    result = torch.empty_like(v)
    result[..., ::2] = v[..., : size - half]
    result[..., 1::2] = v[..., size - half :].flip(-1)
    return result
