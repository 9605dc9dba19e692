"""A CT scan. A parallel one is on a wider, virtual detector, whose middle is the axis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..._checks import require, require_choice
from ..._diagnostics import Diagnostic
from ..._tensors import per_sample, ratio, root, sample_mean
from ...estimates.coverage import Coverage
from ...estimates.noise.scanners import coarse_noise, sinogram_noise, stripes
from ...estimates.rotation_axis import extent, fan_axis, is_full_turn, overhang, rotation_axis
from ...estimates.statistics import mean, typical_size
from ...ops import FanBeam, LinearOperator, Radon
from ...ops.base import Structured
from ...ops.linear_map import LinearMap
from ...ops.scanners.fan_beam import Geometry
from ...ops.scanners.fourier_radon import FourierRadon
from ...ops.space import Space
from ...prox import Box, NonNegative, Prox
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
_WEIGHT_EXPONENT = 1.25  # of the noise, in the best weight
_OFFSET = 0.125  # of the detector: an axis further from its middle is there on purpose
_BETWEEN = 0.2  # pixels, within which an estimate of the axis speaks for a place
# Real scans miss the model by a little, however low their noise is.
_TOLERATED, _USUAL_MISFIT = 3.0, 0.04  # times the noise, and the share of the signal
_REMEDY = (
    'Check the axis (center="auto"), the angles, dead pixels (mask=), and that the values are '
    "−log(counts / open beam)."
)
Scan = tuple[np.ndarray, float]  # a sinogram and its noise


@dataclass(frozen=True, eq=False)
class Tomography(FixedOperator):
    """Its fields describe the real detector."""

    angles: Tensor
    sinogram: Tensor  # with its dead pixels filled in
    coverage: Coverage
    noise: Tensor
    center: Tensor  # (N,)
    overhangs: Tensor  # (N,): the sample is wider than the detector
    size: int  # of the slice that is returned
    pixel: float = 1.0  # its length in the unit of the line integrals
    pitch: float = 1.0  # the distance of the rays at the axis, in those pixels
    parallel: bool = True
    measures_pictures = False

    def picture(self, x: Tensor, b: Tensor) -> Tensor:
        size, width = self.size, x.shape[2]
        inner = slice(width // 2 - size // 2, width // 2 - size // 2 + size)
        return (
            x[..., inner, inner] * _circle(size, b.device)
            if self.parallel
            else x[..., inner, inner].clone()
        )

    def tv_weight(self, data: Measurement) -> Tensor:
        """Back-projected noise grows with the root of the number of views."""
        used, noise = self.coverage.informative, self.noise
        if data.noise.sigma is None and self.parallel:
            # A scintillator hides noise from the finest scale, and edges pass for noise there.
            coarse = coarse_noise(self.sinogram, used.any(3).any(1), self.angles)
            excess = torch.where((coarse > 0) & ~self.overhangs, ratio(coarse, noise, 1.0), 1)
            noise = noise * excess.clamp(0.2, 30) ** (2 / 3)
        views = used.any(2).any(1).count_nonzero(1).to(noise.dtype)
        width = used.any(3).any(1).count_nonzero(1).clamp_min(1)
        density = typical_size(self.sinogram, used) / (width * self.pitch)
        rays = views / self.pitch  # through each pixel
        level = ratio(noise, density * rays**0.5).clamp_min(0.01)
        return 0.7 * self.pixel * density * rays * level**_WEIGHT_EXPONENT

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


def scan_of(
    b: Tensor,
    mask: Tensor | None,
    angles: Tensor,
    center: Any,
    geometry: Geometry | None,
    sigma: Tensor | None,
    explicit: Explicit,
) -> Measurement:
    """That of a sinogram `(N, C, detectors, views)`. Without a `geometry` its rays are parallel."""
    coverage, automatic = (
        Coverage.of(b, mask),
        not (explicit.sets_objective or explicit.keeps_iterates),
    )
    noise, offsets = stripes(b, coverage) if automatic else (sigma, b.new_zeros(len(b)))
    noise = sinogram_noise(b, coverage) if noise is None else noise
    share, turns = coverage.mask.to(b), angles.double().numpy(force=True)
    bridged = b if mask is None else filled(b * share, share)
    pairs = _scans(bridged, noise)
    center = _on_detector(_axes(center, pairs, turns, geometry, automatic), b)
    size = detectors = b.shape[2]
    shifts = (center - (detectors // 2 if geometry is None else center[0])).tolist()
    # Over a full turn, a detector that is far to one side sees its mirror image too.
    halved = is_full_turn(turns) and bool(
        (abs(center - detectors // 2) > _OFFSET * detectors).all()
    )
    ends = [(1,), (-1,)] if halved and automatic else [(1, -1)] * 2  # its near end is no edge
    levels = [
        overhang(*pair, ends[2 * x < detectors])
        for pair, x in zip(pairs, center.tolist(), strict=True)
    ]
    # The radius of an even disk whose projection has that level at the detector's end.
    growth = min(max(1.15 / math.sqrt(max(1 - x**2, 0.01)) if x else 1 for x in levels), _WIDEST)
    shift = max(map(abs, shifts))
    extra = math.ceil(shift + (growth - 1) * detectors / 2 * (geometry is None))
    if extra:
        rows = [_moved(*row, extra) for row in zip(bridged, share, shifts, strict=True)]
        moved, mask = map(torch.stack, zip(*rows, strict=True))
        b = moved * mask
    operator: LinearOperator
    if geometry is None:
        largest = _LARGEST_EXPLICIT if explicit.sets_objective else _LARGEST
        operator = (Radon if b.shape[2] ** 2 * len(angles) <= largest else FourierRadon)(angles)
        own: dict[str, Any] = {"size": size + 2 * math.ceil(shift) * halved}
    else:
        operator, own = _fan(
            geometry, angles, b.shape[2], float(center[0]) + extra, pairs[0], growth
        )
    if offsets.any():
        # The mean over the views is that much noisier, and so needs that much more of the prior.
        excess = 1 + len(angles) * ratio(offsets, noise.maximum(offsets / 100)).square()
        kept = excess ** (-_WEIGHT_EXPONENT / 4)
        whitening = WithoutStripes(
            torch.ones_like(b) if mask is None else mask.to(b), kept.detach()
        )
        operator, b = whitening @ operator, whitening(b)
    physics = Tomography(
        operator, angles, bridged, coverage, noise, center, b.new_tensor(levels) > 0, **own
    )
    return Measurement(b, mask, physics, Gaussian(sigma), explicit)


def axis_of(b: Tensor, mask: Tensor, angles: np.ndarray, geometry: Geometry | None) -> list[float]:
    """What `center="auto"` would find for each sample."""
    noise, share = stripes(b, Coverage.of(b, mask))[0], mask.to(b)
    return _axes("auto", _scans(filled(b * share, share), noise), angles, geometry, True)


def _scans(bridged: Tensor, noise: Tensor) -> list[Scan]:
    return list(zip(bridged.mean(1).double().numpy(force=True), noise.tolist(), strict=True))


def _fan(
    geometry: Geometry, angles: Tensor, detectors: int, center: float, scan: Scan, growth: float
) -> tuple[FanBeam, dict[str, Any]]:
    """On a grid that holds all of the sample, however little of it the slice shows."""
    geometry.require_view_of_slice(len(scan[0]))
    reach = geometry.source_to_axis * math.sin(geometry.tilts(growth * extent(*scan, center)))
    widest = math.floor(0.95 * geometry.source_to_axis / geometry.pixel - geometry.size / 2)
    margin = max(min(math.ceil(reach / geometry.pixel - geometry.size / 2), widest), 0)
    pitch = geometry.source_to_axis * float(geometry.tilts(1)) / geometry.pixel
    own = {"size": geometry.size, "pixel": geometry.pixel, "pitch": pitch, "parallel": False}
    return FanBeam(
        angles, replace(geometry, size=geometry.size + 2 * margin), detectors, center
    ), own


def _axes(
    center: Any, scans: list[Scan], angles: np.ndarray, geometry: Geometry | None, automatic: bool
) -> Any:
    detectors = len(scans[0][0])
    middle = (detectors - 1) / 2
    if isinstance(center, str):
        require_choice(center, "center, unless it is a number,", ("auto",))
        if geometry is None:
            return [rotation_axis(sinogram, angles, noise) for sinogram, noise in scans]
        return [fan_axis(sinogram, angles, noise, geometry) for sinogram, noise in scans]
    if center is not None or geometry is not None:
        return middle if center is None else center
    if detectors % 2 or not automatic:
        return detectors // 2
    # Instruments have the axis between the two middle pixels, and scikit-image on the second.
    try:
        found = [rotation_axis(sinogram, angles, noise) for sinogram, noise in scans]
    except ValueError:
        return detectors // 2
    return [middle if abs(x - middle) < _BETWEEN else detectors // 2 for x in found]


class WithoutStripes(Structured):
    """Keeps only a share of each detector pixel's mean over the `known` views.

    An offset in each pixel, which draws rings, is noise in that mean alone.
    """

    def __init__(self, known: Tensor, kept: Tensor) -> None:
        super().__init__()
        self.register_buffer("known", known)
        self.register_buffer("kept", kept)

    def _bind(self, space: Space) -> LinearMap:
        known, kept = space.take(self, "known"), space.rows(space.fetch(self, "kept"), "kept")
        shares = known * per_sample(1 - kept, 4) / known.sum(3, keepdim=True).clamp_min(1)

        def apply(y: Tensor) -> Tensor:
            return y - shares * (y * known).sum(3, keepdim=True)

        return LinearMap(space, space, apply, apply, lambda gram: replace(gram, exact=False))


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
