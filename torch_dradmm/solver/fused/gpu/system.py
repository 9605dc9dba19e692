"""Step (a) for a diagonal system: torch's transform, one kernel that divides, and its inverse."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from ....ops.cosine import CosineTransform
from ....ops.transforms import fourier, last_axes
from ...subproblems.spectral import Spectral
from ..backend import SystemKernels
from ..blocks import dense
from .launching import LONG, constants, device_function, kernel, launch, reals, tile_for
from .tiles import coefficients


@dataclass(frozen=True)
class SpectrumLayout:
    """All that `divide` is compiled for. Bit i of a mask speaks of its array i."""

    blocks: int  # the first so many eigenvalues are multiplied by their block's β₁
    channels: int
    parts: int
    has_channels: int
    has_frequencies: int
    tile: int
    is_long: bool


@device_function
def _plane(
    array: tl.tensor,
    number: tl.constexpr,
    per_sample: tl.tensor,
    sample: tl.tensor,
    channel: tl.tensor,
    size: tl.tensor,
    L: tl.constexpr,
) -> tl.tensor:
    """The start of one sample's and channel's spectrum in an array that may broadcast."""
    row = sample * (per_sample >> number & 1)
    if L.has_channels >> number & 1:
        row = row * L.channels + channel
    if L.has_frequencies >> number & 1:
        row = row * size
    return array + row


@kernel
def divide(
    table: tl.tensor,
    samples: tl.tensor,
    size: tl.tensor,
    pixels: tl.tensor,
    L: tl.constexpr,
    spectra: tl.tensor,
    solved: tl.tensor,
    per_sample: tl.tensor,
    pull: tl.tensor,
    transfer: tl.tensor,
    eigenvalues: tl.tuple,
) -> None:
    """ŝ = (right side + pull + K*t̂) / Σ β₁·eigenvalues, and K·ŝ; both over `pixels`.

    Each lane takes one of a plane's `size` real numbers, so that all accesses are consecutive.
    """
    if L.is_long:
        size = size.to(tl.int64)
    tiles = (size + (L.tile - 1)) // L.tile
    plane = (tl.program_id(0) // tiles).to(tl.int64)
    sample = (tl.program_id(0) // tiles // L.channels).to(tl.int64)
    channel = plane - sample * L.channels
    index = tl.program_id(0) % tiles * L.tile + tl.arange(0, L.tile)
    inside = index < size
    index = tl.minimum(index, size - 1)

    total = tl.full((L.tile,), 0, spectra.dtype.element_ty)
    for i in tl.static_range(len(eigenvalues)):
        own = _plane(eigenvalues[i], 2 + i, per_sample, sample, channel, size // L.parts, L)
        values = tl.load(own + index // L.parts if L.has_frequencies >> (2 + i) & 1 else own)
        total += values * (coefficients(table, samples, sample, i).penalty if i < L.blocks else 1)
    gain = tl.where(total > 0, 1 / (total * pixels.to(total.dtype)), 0)

    first = plane * size
    right = tl.load(spectra + first + index)
    if pull is not None:
        pull = _plane(pull, 0, per_sample, sample, channel, size, L)
        right += tl.load(pull + index)
    if transfer is not None:
        second = first + samples.to(tl.int64) * L.channels * size
        partner = index ^ 1
        other = tl.load(spectra + first + partner)
        if pull is not None:
            other += tl.load(pull + partner)
        transfer = _plane(transfer, 1, per_sample, sample, channel, size, L)
        real = tl.load(transfer + (index & -2))
        imaginary = tl.load(transfer + (index | 1))
        # With this sign, the formulas for a real part also give an imaginary one.
        imaginary = tl.where(index < partner, imaginary, -imaginary)
        t = tl.load(spectra + second + index)
        t_other = tl.load(spectra + second + partner)
        right += real * t + imaginary * t_other
        other += real * t_other - imaginary * t
        tl.store(solved + second + index, gain * (real * right - imaginary * other), inside)
    tl.store(solved + first + index, gain * right, inside)


class TritonSystem(SystemKernels):
    def __init__(self, s: Spectral) -> None:
        self.space = space = s.space
        self.ndim = s.basis.ndim
        self.cosine = CosineTransform(space, self.ndim) if s.basis.kind == "cosine" else None
        grid = list(space.shape[2:])
        if self.cosine is None and not space.dtype.is_complex:
            grid[-1] = grid[-1] // 2 + 1
        dtype = space.complex if self.cosine is None else space.dtype

        def spectrum(x: Tensor, dtype: torch.dtype, whole: bool) -> Tensor:
            """Reshape to `(N or 1, C or 1, frequencies)`.

            Unless `whole`, a constant stays one value.
            """
            x = x.detach().to(dtype).reshape((1,) * (space.ndim - x.ndim) + x.shape)
            x = x.expand(*x.shape[:2], *grid) if whole or x[0, 0].numel() > 1 else x
            return dense(x).flatten(2)

        transfer = next((each for each in s.transfers if each is not None), None)
        self.pull, self.transfer = (
            None if x is None else spectrum(x, dtype, True) for x in (s.pull, transfer)
        )
        self.eigenvalues = tuple(
            spectrum(s.basis.eigenvalues(gram, space), space.real, False).clone()  # aligned anew
            for gram in s.grams
            if gram is not None
        )
        arrays = [self.pull, self.transfer, *self.eigenvalues]
        self.per_sample, has_channels, has_frequencies = (
            sum(1 << i for i, x in enumerate(arrays) if x is not None and x.shape[axis] > 1)
            for axis in range(3)
        )
        parts = 1 + dtype.is_complex
        self.size = parts * math.prod(grid)
        self.layout = SpectrumLayout(
            len(s.transfers),
            space.shape[1],
            parts,
            has_channels,
            has_frequencies | 0b11,
            tile_for(self.size, space.real.itemsize // 2),
            self.size >= LONG,
        )

    def right_sides(self) -> Tensor:
        """Memory for both right sides, in one array so that one launch transforms them."""
        return self.space.like((1 + (self.transfer is not None), *self.space.shape)).empty()

    def solve(self, k: Any, sides: Any, with_data: bool) -> Tensor:
        space, cosine = self.space, self.cosine
        spectra = dense(fourier(sides, self.ndim) if cosine is None else cosine.forward(sides))
        solved, grid = torch.empty_like(spectra), space.shape[-self.ndim :]
        launch(
            divide,
            math.prod(space.shape[:2]) * math.ceil(self.size / self.layout.tile),
            space.device,
            k,
            space.shape[0],
            self.size,
            math.prod(grid) if cosine is None else 1,
            constants(self.layout),
            reals(spectra),
            reals(solved),
            self.per_sample,
            reals(self.pull) if with_data else None,
            reals(self.transfer),
            self.eigenvalues,
        )
        del spectra
        if cosine is not None:
            return dense(cosine.inverse(solved))
        inverse = torch.fft.ifftn if space.dtype.is_complex else torch.fft.irfftn
        # The kernel has normalised already; torch would spend a pass on that.
        return dense(inverse(solved, grid, last_axes(self.ndim), norm="forward"))
