"""An MRI scan with one coil or several, whatever its trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._diagnostics import Diagnostic, emit
from ..._tensors import magnitude_squared, ratio, root
from ...estimates.faulty import dead_coils
from ...estimates.noise.scanners import noisy_coils
from ...estimates.statistics import typical_size
from ..measurement import Measurement
from .base import RTOL, FixedOperator

_EVENED_RTOL = 3e-3
Maps = Tensor | str | None


@dataclass(frozen=True, eq=False)
class CoilScan(FixedOperator):
    """An MRI scan as a forward model. Each set of coil maps has its own channel of the image."""

    zero_filled: Tensor  # the adjoint of the samples, which is about Σ|maps|² · x
    power: Tensor | float  # (N,): the maximum of Σ|maps|², times the density of the samples
    noise: Tensor
    support: Tensor | None = None  # where estimated maps have found a signal
    ramp: Tensor | None = None  # the phase ramp that centring the echo removed
    evened: bool = False  # the operator comes from `cartesian._evened`
    # The image's own shape, and whether k-space is centred, if it is solved on a finer grid.
    coarser: tuple[tuple[int, ...], bool] | None = None
    measures_pictures = False

    def channels(self, b: Tensor) -> int:
        return self.zero_filled.shape[1]

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        x = x if self.support is None else x * self.support
        if x.shape[1] > 1:
            x = torch.sgn(x[:, :1]) * root(magnitude_squared(x).sum(1, keepdim=True))
        if self.coarser is not None:
            inside = F.interpolate((x != 0).to(x.real), self.coarser[0], mode="nearest-exact")
            x = regridded(x, *self.coarser) * inside
        return x if self.ramp is None else x * self.ramp

    def tv_weight(self, data: Measurement) -> Tensor:
        """A power law in the noise relative to the zero-filled image."""
        magnitude = root(magnitude_squared(self.zero_filled).sum(1))
        size = typical_size(magnitude, magnitude > 0)
        return 0.45 * size * ratio(self.noise * self.power**0.5, size).clamp(2e-3, 1) ** 1.25

    def rtol(self, data: Measurement) -> float:
        return _EVENED_RTOL if self.evened else RTOL

    def fit_check(self, data: Measurement) -> None:
        return None

    def findings(self, data: Measurement) -> dict[str, Any]:
        return {"noise": self.noise}


def whitened(b: Tensor, maps: Maps, radius: Tensor) -> tuple[Tensor, Maps, Tensor]:
    """Drop dead coils, and divide the others' data and maps by their relative noise levels.

    Also returns those levels.
    """
    dead = dead_coils(b, radius)
    if dead.any():
        for row, own in enumerate(dead.tolist()):
            numbers = ", ".join(str(number) for number, is_dead in enumerate(own) if is_dead)
            finding = f"Dead coils, which recorded no signal, were left out: {numbers} (from 0)."
            emit([Diagnostic("coils", finding, "", row)] * any(own), len(b))
        alive = ~dead.reshape(*b.shape[:2], *[1] * (b.ndim - 2))
        b, maps = b * alive, maps * alive if isinstance(maps, Tensor) else maps
    levels = noisy_coils(b, radius).reshape(*b.shape[:2], *[1] * (b.ndim - 2))
    if (levels == 1).all():
        return b, maps, levels
    return b / levels, maps / levels if isinstance(maps, Tensor) else maps, levels


def unshaded(maps: Tensor, levels: Tensor) -> Tensor:
    """Scale maps from whitened data to a unit norm before whitening, which then casts no shade."""
    return ratio(maps, root(magnitude_squared(maps * levels).sum(1, keepdim=True)))


def most_power(maps: Tensor | None) -> Tensor | float:
    return 1.0 if maps is None else magnitude_squared(maps).sum(1).flatten(1).amax(1)


def reframed(x: Tensor, shape: Sequence[int], centered: bool = True) -> Tensor:
    """Cut or zero-pad the last axes to `shape`, about the middle or else about the corner."""
    axes = tuple(range(-len(shape), 0))
    if not centered:
        return torch.fft.ifftshift(reframed(torch.fft.fftshift(x, axes), shape), axes)
    ends = [
        (new // 2 - old // 2, new - old)
        for old, new in zip(x.shape[::-1], shape[::-1], strict=False)
    ]
    return F.pad(x, [n for before, both in ends for n in (before, both - before)])


def regridded(x: Tensor, shape: Sequence[int], centered: bool = True) -> Tensor:
    """The image whose unitary k-space is that of `x`, cut or zero-padded to `shape`."""
    axes = tuple(range(-len(shape), 0))
    kspace = torch.fft.fftn(torch.fft.ifftshift(x, axes) if centered else x, dim=axes, norm="ortho")
    x = torch.fft.ifftn(reframed(kspace, shape, centered=False), dim=axes, norm="ortho")
    return torch.fft.fftshift(x, axes) if centered else x
