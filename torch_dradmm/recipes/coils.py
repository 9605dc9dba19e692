"""A multi-coil scan restated so that no step needs inner iterations.

One more coil, which is never sampled, makes the maps' power the same everywhere. The map to all
coils' k-space is then a multiple of an isometry, and gets a block of its own.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._tensors import magnitude_squared, per_sample, root
from ..ops import LinearOperator, Mask
from ..ops.base import Structured
from ..ops.gram import Gram
from ..ops.linear_map import LinearMap
from ..ops.space import Space
from ..ops.transforms import along


def evened(b: Tensor, seen: Tensor, maps: Tensor, centered: bool) -> tuple[LinearOperator, Tensor]:
    """An operator and data `(N, coils + 1, H, W)` with the same misfit as `MaskedFourier`'s."""
    maps = Space.of(b).align(maps, "sensitivities").expand(-1, *b.shape[1:]).to(b.dtype)
    power = magnitude_squared(maps).sum(1, keepdim=True)
    most = 1.01 * power.flatten(1).amax(1)
    maps = torch.cat([maps, root(per_sample(most, 4) - power)], 1)
    for axis in (-2, -1) if centered else ():  # centring is a phase ramp on each side of an FFT
        size = b.shape[axis]
        turns = torch.arange(size, device=b.device) * (size // 2)
        before, after = (
            along(torch.exp(2j * math.pi / size * (x % size).to(b.real.dtype)), axis)
            for x in (turns, (size // 2) ** 2 - turns)
        )
        maps, b = maps * before, b * after
    b, seen = (torch.cat([x, torch.zeros_like(x[:, :1])], 1) for x in (b, seen.expand(b.shape)))
    return _Samples(seen) @ _AllCoils(maps, most), b


class _Samples(Mask):
    """What was not sampled starts at zero, not at the mean of k-space."""

    def _bind(self, space: Space) -> LinearMap:
        linear = super()._bind(space)
        return replace(linear, extend=linear.transposed)


class _AllCoils(Structured):
    def __init__(self, maps: Tensor, power: Tensor) -> None:
        super().__init__()
        self.register_buffer("maps", maps)
        self.register_buffer("power", power)
        self.coils = maps.shape[1]

    def _bind(self, space: Space) -> LinearMap:
        codomain = space.like((space.shape[0], self.coils, *space.shape[2:]))
        maps, power = codomain.take(self, "maps"), space.rows(space.fetch(self, "power"), "power")
        conjugate = maps.conj().resolve_conj()

        def pullback(gram: Gram) -> Gram:
            return gram.diagonal("scalar", codomain).times(power)

        return LinearMap(
            space,
            codomain,
            lambda x: torch.fft.fft2(x * maps, norm="ortho"),
            lambda y: (torch.fft.ifft2(y, norm="ortho") * conjugate).sum(1, keepdim=True),
            pullback,
        )

    def _domain(self, codomain: Space) -> Space:
        return codomain.like((codomain.shape[0], 1, *codomain.shape[2:]))
