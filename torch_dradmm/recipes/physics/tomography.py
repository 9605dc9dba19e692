"""A parallel-beam scan, on a wider, virtual detector whose middle is the axis of rotation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._checks import require, require_choice
from ..._diagnostics import Diagnostic
from ..._tensors import ratio, root, sample_mean
from ...estimates.coverage import Coverage
from ...estimates.noise.scanners import coarse_noise, sinogram_noise
from ...estimates.rotation_axis import overhang, rotation_axis
from ...estimates.statistics import mean, typical_size
from ...ops import Radon
from ...ops.fourier_radon import FourierRadon
from ...prox import Box, Prox
from ..arrays import companion
from ..measurement import Explicit, Measurement
from ..noise.gaussian import Gaussian
from .base import FixedOperator
from .borders import filled
from .misfit import FitCheck

_WIDEST = 2.0  # times the detector
# Pixels times views up to which `Radon`'s matrix is used, at 36 bytes each. An explicit objective
# keeps that very matrix for longer.
_LARGEST, _LARGEST_EXPLICIT = 2**21, 2**25
_RTOL = 3e-3
# Real scans miss the model by a little, however low their noise is.
_TOLERATED, _USUAL_MISFIT = 3.0, 0.04  # times the noise, and the share of the signal
_REMEDY = (
    'Check the axis (center="auto"), the angles, dead pixels (mask=), and that the values are '
    "−log(counts / open beam)."
)


@dataclass(frozen=True, eq=False)
class ParallelBeam(FixedOperator):
    """Its fields describe the real detector."""

    angles: Tensor
    sinogram: Tensor  # with its dead pixels filled in
    coverage: Coverage
    noise: Tensor
    center: Tensor  # (N,)
    overhangs: Tensor  # (N,): the sample is wider than the detector
    measures_pictures = False

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        size, width = self.sinogram.shape[2], b.shape[2]
        inner = slice(width // 2 - size // 2, width // 2 - size // 2 + size)
        return x[..., inner, inner] * _circle(size, b.device)

    def tv_weight(self, data: Measurement) -> Tensor:
        """Back-projected noise grows with the root of the number of views."""
        used, noise = self.coverage.informative, self.noise
        if data.noise.sigma is None:
            # A scintillator hides noise from the finest scale, and edges pass for noise there.
            coarse = coarse_noise(self.sinogram, used.any(3).any(1), self.angles)
            excess = torch.where((coarse > 0) & ~self.overhangs, ratio(coarse, noise, 1.0), 1)
            noise = noise * excess.clamp(0.2, 30) ** (2 / 3)
        views = used.any(2).any(1).count_nonzero(1).to(noise.dtype)
        width = used.any(3).any(1).count_nonzero(1).clamp_min(1)
        density = typical_size(self.sinogram, used) / width
        level = ratio(noise, density * views**0.5).clamp_min(0.01)
        return 0.7 * density * views * level**1.25

    def constraints(self, data: Measurement) -> list[Prox]:
        upper = torch.where(_circle(data.b.shape[2], data.b.device), torch.inf, 0).to(data.b.dtype)
        return [Box(0.0 if data.nonnegative else -upper, upper)]

    def rtol(self, data: Measurement) -> float:
        return _RTOL

    def fit_check(self, data: Measurement) -> FitCheck:
        return _SinogramCheck(data, self.noise)

    def findings(self, data: Measurement) -> dict[str, Any]:
        return {"noise": self.noise, "center": self.center}


def parallel_beam(
    b: Tensor,
    mask: Tensor | None,
    angles: Tensor,
    center: Any,
    sigma: Tensor | None,
    explicit: Explicit,
) -> Measurement:
    """That of a sinogram `(N, C, detectors, views)`."""
    coverage = Coverage.of(b, mask)
    noise = sinogram_noise(b, coverage) if sigma is None else sigma
    size, share = b.shape[2], coverage.mask.to(b)
    bridged = b if mask is None else filled(b * share, share)
    pairs = list(zip(bridged.mean(1).double().numpy(force=True), noise.tolist(), strict=True))
    if isinstance(center, str):
        require_choice(center, "center, unless it is a number,", ("auto",))
        turns = angles.double().numpy(force=True)
        center = [rotation_axis(sinogram, turns, level) for sinogram, level in pairs]
    center = _on_detector(size // 2 if center is None else center, b)
    shifts = (center - size // 2).tolist()
    # The radius of an even disk whose projection has that level at the detector's end.
    levels = [overhang(*pair) for pair in pairs]
    growth = max(1.15 / math.sqrt(max(1 - level**2, 0.01)) if level else 1 for level in levels)
    if extra := math.ceil((min(growth, _WIDEST) - 1) * size / 2 + max(map(abs, shifts))):
        rows = [_moved(*row, extra) for row in zip(bridged, share, shifts, strict=True)]
        moved, mask = map(torch.stack, zip(*rows, strict=True))
        b = moved * mask
    largest = _LARGEST_EXPLICIT if explicit.sets_objective else _LARGEST
    operator = (Radon if b.shape[2] ** 2 * len(angles) <= largest else FourierRadon)(angles)
    physics = ParallelBeam(
        operator, angles, bridged, coverage, noise, center, b.new_tensor(levels) > 0
    )
    return Measurement(b, mask, physics, Gaussian(sigma), explicit)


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


def _on_detector(center: Any, b: Tensor) -> Tensor:
    center = companion(center, b, "center").flatten()
    if len(center) not in (1, len(b)):
        raise ValueError(f"center has {len(center)} values; give one, or one for each sample.")
    require(
        (center >= 0) & (center <= b.shape[2] - 1),
        f"center must be a position on the detector, from 0 to {b.shape[2] - 1}, not an offset "
        'from its middle; or "auto".',
    )
    return center.detach().expand(len(b))


def _moved(b: Tensor, share: Tensor, shift: float, extra: int) -> tuple[Tensor, Tensor]:
    """`(C, detectors, views)` read `shift` further on by cubic interpolation, and where it
    is known."""
    whole, size = math.floor(shift), b.shape[1] + 2 * extra
    t, reach = shift - whole, extra + abs(whole) + 2
    padded = F.pad(b.mT, (reach, reach), "replicate").mT
    known = F.pad(share, (0, 0, reach, reach)) > 0
    first = reach - extra + whole
    weights = (
        -t * (1 - t) ** 2 / 2,
        1 - 2.5 * t**2 + 1.5 * t**3,
        t / 2 + 2 * t**2 - 1.5 * t**3,
        -(t**2) * (1 - t) / 2,
    )
    taps = [weight * padded[:, first + i :][:, :size] for i, weight in enumerate(weights, -1)]
    return torch.stack(taps).sum(0), known[:, first + round(t) :][:, :size]
