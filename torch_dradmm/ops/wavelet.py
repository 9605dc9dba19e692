"""Orthogonal wavelet transforms of any size."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._checks import require_choice, require_count
from .base import Structured
from .linear_map import LinearMap, differentiable
from .space import Space

_ORDERS = {"haar": 1, **{f"db{order}": order for order in range(1, 11)}}


class Wavelet(Structured):
    """An orthogonal wavelet transform W, with W*W = I, from `(N, C, *spatial)` to the same shape.

    The coarsest band is in the first corner, as PyWavelets' `coeffs_to_array` lays out
    `mode="periodization"`. The last sample of an odd length joins the coarse band unchanged, which
    keeps the transform orthogonal.

    Args:
        name: `"haar"`, or one of Daubechies' `"db1"` to `"db10"`.
        levels: The number of scales.
        ndim: The number of last axes to transform; by default all spatial ones.

    >>> dr.ops.Wavelet("haar", levels=2)(torch.tensor([[[7.0, 3.0, 2.0, 0.0]]]))
    tensor([[[6.0000, 4.0000, 2.8284, 1.4142]]])
    """

    def __init__(self, name: str = "db4", levels: int = 4, ndim: int | None = None) -> None:
        super().__init__()
        require_choice(name, "The wavelet", _ORDERS)
        require_count(levels, "levels")
        self.name, self.levels, self.ndim = name, levels, ndim
        self.taps = _daubechies(_ORDERS[name])

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}"

    def _corner(self, space: Space, level: int) -> tuple[slice, ...]:
        """The index of the coarse band after `level` levels."""
        spatial = space.spatial(self.ndim, self)
        leading = [slice(None)] * (space.ndim - len(spatial))
        return (*leading, *(slice(math.ceil(size / 2**level)) for size in spatial))

    def _bind(self, space: Space) -> LinearMap:
        ndim = len(space.spatial(self.ndim, self))
        corners = [self._corner(space, level) for level in range(self.levels)]
        low = torch.cat([space.full(tap) for tap in self.taps])
        high = torch.cat([space.full(tap * (-1) ** k) for k, tap in enumerate(self.taps[::-1])])
        analysis = torch.stack([low, high], 1).to(space.dtype)
        synthesis = analysis.reshape(-1, 2, 2).flip(0).mT.reshape(-1, 2)

        def forward(x: Tensor) -> Tensor:
            x = x.clone()
            for corner in corners:
                band = x[corner]
                for _axis in range(ndim):
                    band = _split(band, analysis).movedim(-1, -ndim)
                x[corner] = band
            return x

        def adjoint(y: Tensor) -> Tensor:
            y = y.clone()
            for corner in reversed(corners):
                band = y[corner]
                for _axis in range(ndim):
                    band = _merge(band, synthesis).movedim(-1, -ndim)
                y[corner] = band
            return y

        return LinearMap(
            space,
            space,
            differentiable(forward, adjoint),
            differentiable(adjoint, forward),
            lambda gram: gram.diagonal("scalar", space),
        )


def _daubechies(order: int) -> list[float]:
    """The minimum-phase factor of Daubechies' half-band polynomial."""
    polynomial = [math.comb(order - 1 + k, k) for k in reversed(range(order))]
    centres = 1 - 2 * np.roots(polynomial).astype(complex)
    roots = centres - np.sqrt(centres**2 - 1)
    roots = np.where(abs(roots) < 1, roots, 1 / roots)
    taps = np.poly([*roots, *[-1] * order]).real
    return (taps * math.sqrt(2) / taps.sum()).tolist()


def _filter_pairs(x: Tensor, filters: Tensor, lead: int) -> Tensor:
    """Two circular filters at every second place of the last axis: `(..., n / 2, 2)`."""
    size, length = x.shape[-1], len(filters)
    places = (torch.arange(size + length - 2, device=x.device) - lead) % size
    windows = x.gather(-1, places.expand(*x.shape[:-1], -1)).unfold(-1, length, 2).contiguous()
    return windows @ filters.to(x.dtype)  # a banded solver applies adjoints in double precision


def _split(x: Tensor, analysis: Tensor) -> Tensor:
    even = x.shape[-1] // 2 * 2
    if not even:
        return x.clone()
    low, high = _filter_pairs(x[..., :even], analysis, len(analysis) // 2 - 1).unbind(-1)
    return torch.cat([low, x[..., even:], high], -1)


def _merge(y: Tensor, synthesis: Tensor) -> Tensor:
    half = y.shape[-1] // 2
    if not half:
        return y.clone()
    pairs = torch.stack([y[..., :half], y[..., -half:]], -1).flatten(-2)
    x = _filter_pairs(pairs, synthesis, len(synthesis) - 2).flatten(-2)
    return torch.cat([x.roll(1 - len(synthesis) // 2, -1), y[..., half:-half]], -1)
