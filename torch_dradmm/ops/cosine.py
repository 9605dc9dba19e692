"""The cosine transform, which diagonalises differences with Neumann borders."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .space import Space
from .transforms import along, fourier, last_axes

_SHORT = 320  # up to this length, a CPU is faster with the matrix than with the FFT


def cosine_frequencies(space: Space, axis: int) -> Tensor:
    """The angular frequencies of `cosine` along the negative `axis`."""
    size = space.shape[axis]
    return along(torch.arange(size, dtype=space.real, device=space.device) * math.pi / size, axis)


def cosine(x: Tensor, ndim: int, inverse: bool = False) -> Tensor:
    """The orthonormal DCT-II of the last `ndim` axes, or its inverse."""
    if x.is_complex():
        return torch.complex(cosine(x.real, ndim, inverse), cosine(x.imag, ndim, inverse))
    # Tracers and fake tensors need tables of their own, and a CUDA graph would own their memory.
    plain = type(x) is Tensor and x.device.type == "cpu" and not torch.compiler.is_compiling()
    if not (plain and max(x.shape[-ndim:]) <= _SHORT and _products_are_exact()):
        return _by_fft(x, ndim, inverse, _kept_tables if plain else _tables)
    for axis in last_axes(ndim):
        matrix = _matrix(x.shape[axis], inverse, x.dtype)
        x = x @ matrix if axis == -1 else (matrix.T @ x.flatten(axis + 1)).view(x.shape)
    return x


class CosineTransform:
    """`cosine` for repeated calls on one space. It keeps the tables that a GPU would recompute."""

    def __init__(self, space: Space, ndim: int) -> None:
        self.tables = [
            _all_tables(space.shape[-ndim:], inverse, space.real, space.device, _tables)
            for inverse in (False, True)
        ]

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(x, False)

    def inverse(self, x: Tensor) -> Tensor:
        return self._apply(x, True)

    def _apply(self, x: Tensor, inverse: bool) -> Tensor:
        if x.is_complex():
            return torch.complex(self._apply(x.real, inverse), self._apply(x.imag, inverse))
        return _with_tables(x, self.tables[inverse], inverse)


def _products_are_exact() -> bool:
    precision = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    return precision in ("none", "ieee") and not torch.is_autocast_enabled("cpu")


@functools.lru_cache(maxsize=32)
@torch.inference_mode(False)
def _matrix(size: int, inverse: bool, dtype: torch.dtype) -> Tensor:
    return _by_fft(torch.eye(size, dtype=torch.float64, device="cpu"), 1, inverse, _tables).to(
        dtype
    )


def _by_fft(x: Tensor, ndim: int, inverse: bool, tables: Callable[..., _Tables]) -> Tensor:
    axes = _all_tables(x.shape[-ndim:], inverse, x.dtype, x.device, tables)
    return _with_tables(x, axes, inverse)


def _all_tables(
    sizes: Sequence[int],
    inverse: bool,
    dtype: torch.dtype,
    device: torch.device,
    tables: Callable[..., _Tables],
) -> list[_Tables]:
    return [tables(sizes[axis], axis, inverse, dtype, device) for axis in last_axes(len(sizes))]


def _with_tables(x: Tensor, axes: list[_Tables], inverse: bool) -> Tensor:
    """The DCT by Makhoul's method: a real FFT of the even samples, then the odd ones reversed."""
    *others, last = axes
    ndim = len(axes)
    if not inverse:
        z = _mix(fourier(_reorder(x, axes), ndim), others) * last.twiddle
        return _take(torch.view_as_real(z).flatten(-2), -1, last.partner)
    z = torch.view_as_complex(_take(x, -1, last.partner).unflatten(-1, (-1, 2)).contiguous())
    z = _mix(z * last.twiddle, others)
    return _reorder(torch.fft.irfftn(z, x.shape[-ndim:], last_axes(ndim)), axes)


class _Tables(NamedTuple):
    """The indices and factors for one axis, whose frequency k holds the coefficients k and −k."""

    axis: int
    order: Tensor
    twiddle: Tensor
    # The index of −k; on the last axis, the index to or from (real, imaginary) pairs.
    partner: Tensor
    partner_twiddle: Tensor | None = None


def _tables(
    size: int, axis: int, inverse: bool, dtype: torch.dtype, device: torch.device
) -> _Tables:
    k, half = torch.arange(size, device=device), size // 2 + 1
    if inverse:
        order = torch.where(k % 2 == 0, k // 2, size - 1 - k // 2)
    else:
        order = torch.cat([k[::2], k[1::2].flip(0)])
    mirror, varies = -k % size, along(k.clamp(max=1).to(dtype), axis)
    scale = ((1 + varies) / size).sqrt()
    turn = torch.polar(torch.ones_like(scale), along(k.to(dtype), axis) * (math.pi / (2 * size)))
    if axis < -1 and inverse:
        return _Tables(axis, order, turn / scale, mirror, -1j * varies * turn / scale)
    if axis < -1:
        return _Tables(axis, order, turn.conj() * scale / 2, mirror, turn * scale / 2)
    if inverse:  # the first pair holds coefficient 0 twice
        twiddle = turn / scale / (1j + 1 - varies)
        return _Tables(axis, order, twiddle[:half], torch.stack([mirror, k], 1)[:half].flatten())
    twiddle = 1j * turn.conj() * scale
    return _Tables(axis, order, twiddle[:half], torch.where(k < half, 2 * k + 1, 2 * mirror))


_kept_tables = functools.lru_cache(maxsize=32)(torch.inference_mode(False)(_tables))


def _take(x: Tensor, axis: int, index: Tensor) -> Tensor:
    if axis < -1:
        return x.index_select(axis, index)
    return x.gather(-1, index.expand(*x.shape[:-1], -1))  # faster there than index_select


def _reorder(x: Tensor, axes: list[_Tables]) -> Tensor:
    for tables in axes:
        x = _take(x, tables.axis, tables.order)
    return x


def _mix(z: Tensor, axes: list[_Tables]) -> Tensor:
    for axis, _, twiddle, partner, partner_twiddle in axes:
        assert partner_twiddle is not None
        z = torch.addcmul(_take(z, axis, partner) * partner_twiddle, z, twiddle)
    return z
