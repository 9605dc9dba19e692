"""From a sinogram to its measurement: the axis, the grid, the projector and any stripes.

A parallel scan is put on a wider, virtual detector, whose middle is the axis.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..._checks import require, require_choice
from ..._diagnostics import Diagnostic, emit
from ..._tensors import per_sample, ratio
from ...estimates.coverage import Coverage
from ...estimates.faulty import lost_views, stray_photons
from ...estimates.noise.scanners import stripes
from ...estimates.rotation_axis import (
    covered,
    extent,
    fan_axis,
    is_full_turn,
    overhang,
    rotation_axis,
)
from ...ops import FanBeam, LinearOperator, Radon
from ...ops.base import Structured
from ...ops.linear_map import LinearMap
from ...ops.scanners.fan_beam import Geometry
from ...ops.scanners.fourier_radon import FourierRadon
from ...ops.space import Space
from ..arrays import companion
from ..measurement import Measurement, Requested
from ..noise.gaussian import Gaussian
from .borders import filled
from .tomography import WEIGHT_EXPONENT, Tomography

_WIDEST = 2.0  # times the detector
_LARGEST = 2**21  # pixels times views up to which `Radon`'s matrix is used, at 36 bytes each
_OFFSET = 0.125  # the share of the detector from which an offset axis is taken as deliberate
_BETWEEN = 0.2  # pixels within which an estimated axis counts as lying between two pixels
_LEAST_LEFT = 0.5  # of the directions that a scan was to span
Scan = tuple[np.ndarray, np.ndarray, float]  # a sinogram, its angles and its noise


def scan_of(
    b: Tensor,
    mask: Tensor | None,
    angles: Tensor,
    center: Any,
    geometry: Geometry | None,
    sigma: Tensor | None,
    requested: Requested,
) -> Measurement:
    """The measurement of a sinogram `(N, C, detectors, views)`; parallel if `geometry` is None."""
    b, mask, views = without_faults(b, mask, angles)
    angles = angles[views]
    coverage = Coverage.of(b, mask)
    measured, offsets = stripes(b, coverage)
    noise = measured if sigma is None else sigma
    share, turns = coverage.mask.to(b), angles.double().numpy(force=True)
    bridged = b if mask is None else filled(b * share, share)
    scans = _scans(bridged, coverage.mask, turns, measured)
    center = _on_detector(_axes(center, scans, geometry), b)
    size = detectors = b.shape[2]
    shifts = (center - (detectors // 2 if geometry is None else center[0])).tolist()
    # Over a full turn, a detector that is far to one side sees its mirror image too.
    halved = is_full_turn(turns) and bool(
        (abs(center - detectors // 2) > _OFFSET * detectors).all()
    )
    ends = [(1,), (-1,)] if halved else [(1, -1)] * 2  # the sample always crosses the near end
    levels = [
        overhang(sinogram, level, ends[2 * x < detectors])
        for (sinogram, _, level), x in zip(scans, center.tolist(), strict=True)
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
        operator = (Radon if b.shape[2] ** 2 * len(angles) <= _LARGEST else FourierRadon)(angles)
        own: dict[str, Any] = {"size": size + 2 * math.ceil(shift) * halved}
    else:
        operator, own = _fan(
            geometry, angles, b.shape[2], float(center[0]) + extra, scans[0], growth
        )
    kept = None
    if offsets.any():
        # The mean over the views is that much noisier, and so needs that much more of the prior.
        excess = 1 + len(angles) * ratio(offsets, noise.maximum(offsets / 100)).square()
        kept = (excess ** (-WEIGHT_EXPONENT / 4)).detach()
        whitening = WithoutStripes(torch.ones_like(b) if mask is None else mask.to(b), kept)
        operator, b = whitening @ operator, whitening(b)
    physics = Tomography(
        operator,
        angles,
        bridged,
        coverage,
        noise,
        measured,
        center,
        b.new_tensor(levels) > 0,
        views=views,
        stripes=kept,
        **own,
    )
    return Measurement(b, mask, physics, Gaussian(sigma), requested)


def without_faults(
    b: Tensor, mask: Tensor | None, angles: Tensor
) -> tuple[Tensor, Tensor | None, Tensor]:
    """Mask stray photons and lost views, and drop the views that every sample has lost.

    Also returns the indices of the views that are left.
    """
    known = torch.ones_like(b, dtype=torch.bool) if mask is None else mask.expand(b.shape)
    strays = stray_photons(b, known)
    lost, hidden = lost_views(b, known & ~strays), ~known.any(2).any(1).cpu()
    found = lost.cpu() & ~hidden
    for row, own in enumerate(found):
        if own.any():
            require_enough(angles.numpy(force=True)[~hidden[row]], own[~hidden[row]].numpy())
            finding = f"{int(own.sum())} of {len(own)} views are blank or dark, and were left out."
            emit([Diagnostic("views", finding, "", row)], len(b))
    known = known & ~strays & ~(found.to(b.device)[:, None, None])
    views = (found | hidden).all(0).logical_not().nonzero()[:, 0]
    if known.all():
        return b, mask, views
    return (b * known)[..., views], known[..., views], views


def require_enough(angles: np.ndarray, lost: np.ndarray) -> None:
    """Refuse a scan whose `lost` views leave too few directions."""
    left, planned = covered(angles[~lost]), covered(angles)
    if lost.any() and (left < _LEAST_LEFT * planned or (~lost).sum() < 3):
        raise ValueError(
            f"{lost.sum()} of its {len(lost)} views are blank or dark, and the rest span only "
            f"{left:.0f}° of {planned:.0f}°. That is too little to reconstruct; scan it again."
        )


def axis_of(b: Tensor, mask: Tensor, angles: np.ndarray, geometry: Geometry | None) -> list[float]:
    """The axis of rotation that `center="auto"` would find for each sample."""
    mask = mask & ~stray_photons(b, mask)
    noise, share = stripes(b, Coverage.of(b, mask))[0], mask.to(b)
    return _axes("auto", _scans(filled(b * share, share), mask, angles, noise), geometry)


def _scans(bridged: Tensor, mask: Tensor, angles: np.ndarray, noise: Tensor) -> list[Scan]:
    """Each sample on the host, without the views that it has lost."""
    seen = mask.any(2).any(1).numpy(force=True)
    each = zip(bridged.mean(1).double().numpy(force=True), seen, noise.tolist(), strict=True)
    return [(sinogram[:, views], angles[views], level) for sinogram, views, level in each]


def _fan(
    geometry: Geometry, angles: Tensor, detectors: int, center: float, scan: Scan, growth: float
) -> tuple[FanBeam, dict[str, Any]]:
    """The fan-beam projector on a grid that holds the whole sample, and fields for `Tomography`."""
    geometry.require_view_of_slice(len(scan[0]))
    reach = geometry.source_to_axis * math.sin(
        geometry.tilts(growth * extent(scan[0], scan[2], center))
    )
    widest = math.floor(0.95 * geometry.source_to_axis / geometry.pixel - geometry.size / 2)
    margin = max(min(math.ceil(reach / geometry.pixel - geometry.size / 2), widest), 0)
    pitch = geometry.source_to_axis * float(geometry.tilts(1)) / geometry.pixel
    grid = replace(geometry, size=geometry.size + 2 * margin)
    own = {"size": geometry.size, "pixel": geometry.pixel, "pitch": pitch, "parallel": False}
    return FanBeam(angles, grid, detectors, center), own | {"grid": grid}


def _axes(center: Any, scans: list[Scan], geometry: Geometry | None) -> Any:
    detectors = len(scans[0][0])
    middle = (detectors - 1) / 2
    if isinstance(center, str):
        require_choice(center, "center, unless it is a number,", ("auto",))
        if geometry is None:
            return [rotation_axis(*scan) for scan in scans]
        return [fan_axis(*scan, geometry) for scan in scans]
    if center is not None or geometry is not None:
        return middle if center is None else center
    if detectors % 2:
        return detectors // 2
    # Instruments have the axis between the two middle pixels, and scikit-image on the second.
    try:
        found = [rotation_axis(*scan) for scan in scans]
    except ValueError:
        return detectors // 2
    return [middle if abs(x - middle) < _BETWEEN else detectors // 2 for x in found]


class WithoutStripes(Structured):
    """Scales each detector pixel's mean over the `known` views by the factor `kept`.

    A constant offset of a detector pixel draws a ring. It affects only that mean, so this whitens
    it.
    """

    def __init__(self, known: Tensor, kept: Tensor) -> None:
        super().__init__()
        self.register_buffer("known", known)
        self.register_buffer("kept", kept)

    def _bind(self, space: Space) -> LinearMap:
        known, kept = space.take(self, "known"), space.rows(space.fetch(self, "kept"), "kept")
        shares = known * per_sample(1 - kept, space.ndim) / known.sum(-1, keepdim=True).clamp_min(1)

        def apply(y: Tensor) -> Tensor:
            return y - shares * (y * known).sum(-1, keepdim=True)

        return LinearMap(space, space, apply, apply, lambda gram: replace(gram, exact=False))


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
    """Shift a sinogram `(C, detectors, views)` by cubic interpolation, and widen it by `extra`.

    Also returns the mask of its known values.
    """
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
