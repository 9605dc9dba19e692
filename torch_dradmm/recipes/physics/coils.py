"""A Cartesian MRI scan, with one coil or several."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._tensors import magnitude_squared, per_sample, ratio, root
from ...estimates.coil_maps import coil_maps
from ...estimates.noise.scanners import kspace_noise
from ...estimates.statistics import typical_size
from ...ops import LinearOperator, Mask, MaskedFourier
from ...ops.base import Structured
from ...ops.gram import Gram
from ...ops.linear_map import LinearMap
from ...ops.space import Space
from ...ops.transforms import along
from ..measurement import Explicit, Measurement
from ..noise.gaussian import Gaussian
from .base import RTOL, FixedOperator

_EVENED_RTOL = 3e-3


@dataclass(frozen=True, eq=False)
class CartesianScan(FixedOperator):
    """Its operator holds the sampling."""

    zero_filled: Tensor  # the adjoint's image, which is about Σ|maps|² · x
    maps: Tensor | None
    noise: Tensor
    support: Tensor | None  # where estimated maps have found a signal
    evened: bool
    measures_pictures = False

    def channels(self, b: Tensor) -> int:
        return self.zero_filled.shape[1]

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        return x if self.support is None else x * self.support

    def tv_weight(self, data: Measurement) -> Tensor:
        """A power law in the noise relative to the zero-filled image."""
        gain: Tensor | float = 1.0
        if self.maps is not None:
            gain = magnitude_squared(self.maps).sum(-3).flatten(-2).amax(-1).flatten()
        magnitude = root(magnitude_squared(self.zero_filled))
        size = typical_size(magnitude, magnitude > 0)
        return 0.45 * size * ratio(self.noise * gain**0.5, size).clamp(2e-3, 1) ** 1.25

    def rtol(self, data: Measurement) -> float:
        return _EVENED_RTOL if self.evened else RTOL

    def fit_check(self, data: Measurement) -> None:
        return None

    def findings(self, data: Measurement) -> dict[str, Any]:
        return {"noise": self.noise}


def cartesian_scan(
    b: Tensor,
    mask: Tensor,
    maps: Tensor | str | None,
    centered: bool,
    sigma: Tensor | None,
    explicit: Explicit,
) -> Measurement:
    """That of k-space `(N, coils, H, W)`. With a string for the `maps`, they are estimated."""
    support = None
    if isinstance(maps, str):
        maps = _estimated_maps(b, mask, centered)
        support = (maps != 0).any(1, keepdim=True)
    operator: LinearOperator = MaskedFourier(mask, maps, centered)
    zero_filled, noise = operator.adjoint(b), kspace_noise(b, centered) if sigma is None else sigma
    evened = False
    if maps is not None and not explicit.options.keys() & {"beta", "tol", "schedule"}:  # per block
        (operator, b), evened = _evened(b, mask, maps, centered), True
    physics = CartesianScan(operator, zero_filled, maps, noise, support, evened)
    return Measurement(b, None, physics, Gaussian(sigma), explicit)


def _estimated_maps(b: Tensor, mask: Tensor, centered: bool) -> Tensor:
    pairs = zip(b, mask.expand(b.shape), strict=True)
    if centered:
        return torch.stack([coil_maps(*pair) for pair in pairs])
    maps = [coil_maps(*(torch.fft.fftshift(x, (1, 2)) for x in pair)) for pair in pairs]
    return torch.fft.ifftshift(torch.stack(maps), (2, 3))


def _evened(b: Tensor, mask: Tensor, maps: Tensor, centered: bool) -> tuple[LinearOperator, Tensor]:
    """An operator and data with `MaskedFourier`'s misfit, for steps without inner iterations.

    One more coil, which is never sampled, makes the maps' power the same everywhere. The map to all
    coils' k-space is then a multiple of an isometry, and gets a block of its own.
    """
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
    b, mask = (torch.cat([x, torch.zeros_like(x[:, :1])], 1) for x in (b, mask.expand(b.shape)))
    return _Samples(mask) @ _AllCoils(maps, most), b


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
