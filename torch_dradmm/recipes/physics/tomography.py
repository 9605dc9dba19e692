"""A CT scan as a forward model: its weight, its constraints, and the check of its fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._diagnostics import Diagnostic
from ..._tensors import ratio, root, sample_mean
from ...estimates.coverage import Coverage
from ...estimates.noise.scanners import coarse_noise
from ...estimates.statistics import mean, typical_size
from ...ops.scanners.fan_beam import Geometry
from ...prox import Box, NonNegative, Prox
from ..measurement import Measurement
from .base import FixedOperator
from .misfit import FitCheck

_RTOL = 3e-3
WEIGHT_EXPONENT = 1.25  # the best weight grows with this power of the noise
# Real scans miss the model by a little, however low their noise is.
_TOLERATED, _USUAL_MISFIT = 3.0, 0.04  # times the noise, and the share of the signal
_REMEDY = (
    'Check the axis (center="auto"), the angles, and that the values are −log(counts / open beam). '
    "Mark dead pixels with mask=."
)


@dataclass(frozen=True, eq=False)
class Tomography(FixedOperator):
    """A CT scan as a forward model. The fields describe the real detector, not the virtual one."""

    angles: Tensor
    sinogram: Tensor  # with its dead pixels filled in
    coverage: Coverage
    noise: Tensor
    measured_noise_level: Tensor  # what the sinogram shows, whatever `noise` the caller gave
    center: Tensor  # (N,)
    overhangs: Tensor  # (N,): the sample is wider than the detector
    size: int  # the side of the slice that is returned
    views: Tensor  # the indices of the views that were kept
    stripes: Tensor | None  # (N,): the factor of `WithoutStripes`, if there are any
    grid: Geometry | None = None  # that of a fan beam, with room for the whole sample
    slices: slice | None = None  # of a cone beam's volume, those that are returned
    pixel: float = 1.0  # the size of the slice's pixels, in the unit of the line integrals
    pitch: float = 1.0  # the distance of the rays at the axis, in those pixels
    parallel: bool = True
    measures_pictures = False

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        x = x if self.slices is None else x[:, :, self.slices]
        size, width = self.size, x.shape[-1]
        inner = slice(width // 2 - size // 2, width // 2 - size // 2 + size)
        return (
            x[..., inner, inner] * _circle(size, b.device)
            if self.parallel
            else x[..., inner, inner].clone()
        )

    def tv_weight(self, data: Measurement) -> Tensor:
        """Back-projected noise grows with the root of the number of views."""
        used, noise = self.coverage.informative, self.noise
        if self.parallel:
            # A scintillator hides noise from the finest scale, and edges pass for noise there.
            coarse = self._coarse_noise()
            excess = ratio(coarse, self.measured_noise_level, 1.0)
            excess = torch.where((coarse > 0) & ~self.overhangs, excess, 1)
            noise = noise * excess.clamp(0.2, 30) ** (2 / 3)
        views = used.any(2).any(1).count_nonzero(1).to(noise.dtype)
        width = used.any(3).any(1).count_nonzero(1).clamp_min(1)
        density = typical_size(self.sinogram, used) / (width * self.pitch)
        rays = views / self.pitch  # through each pixel
        level = ratio(noise, density * rays**0.5).clamp_min(0.01)
        return 0.7 * self.pixel * density * rays * level**WEIGHT_EXPONENT

    def _coarse_noise(self) -> Tensor:
        used = self.coverage.informative
        pixels, seen = used.any(3).any(1), self.coverage.mask.any(2).any(1).cpu()
        if seen.all():
            return coarse_noise(self.sinogram, pixels, self.angles)
        each = zip(self.sinogram, pixels, seen, strict=True)
        return torch.cat(
            [
                coarse_noise(b[None][..., views], own[None], self.angles[views])
                for b, own, views in each
            ]
        )

    def constraints(self, data: Measurement) -> list[Prox]:
        if not self.parallel:
            return [NonNegative()] if data.nonnegative else []
        upper = torch.where(_circle(data.b.shape[2], data.b.device), torch.inf, 0).to(data.b.dtype)
        return [Box(0.0 if data.nonnegative else -upper, upper)]

    def rtol(self, data: Measurement) -> float:
        return _RTOL

    def fit_check(self, data: Measurement) -> FitCheck:
        return _SinogramCheck(data, self.noise)

    def findings(self, data: Measurement) -> dict[str, Any]:
        return {"noise": self.noise, "center": self.center}


@dataclass(frozen=True, eq=False)
class _SinogramCheck(FitCheck):
    noise: Tensor

    def misfit(self, b: Tensor, mask: Tensor | None, predicted: Tensor) -> Tensor:
        return self._size(predicted - b)

    def diagnostics(self, misfit: Tensor) -> list[Diagnostic]:
        shares = ratio(misfit, self._size(self.data.b)) * (misfit > _TOLERATED * self.noise)
        finding = "The slice misses its sinogram by {:.0%}, far more than the noise explains."
        return [
            Diagnostic("misfit", finding.format(share), _REMEDY, row)
            for row, share in enumerate(shares.tolist())
            if share > _USUAL_MISFIT
        ]

    def _size(self, x: Tensor) -> Tensor:
        mask = self.data.mask
        return root(sample_mean(x.square()) if mask is None else mean(x.square(), mask))


def _circle(size: int, device: torch.device) -> Tensor:
    offsets = (torch.arange(size, device=device) - size // 2).square()
    return offsets[:, None] + offsets <= (size // 2) ** 2
