"""A sinogram on a wider, virtual detector whose middle is the axis of rotation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .._checks import require, require_choice
from ..estimates.rotation_axis import overhang, rotation_axis
from .arrays import companion
from .holes import filled

_WIDEST = 2.0  # times the detector


@dataclass(frozen=True, eq=False)
class Detector:
    b: Tensor
    seen: Tensor | None
    center: Tensor  # on the real detector, (N,)
    bridged: Tensor  # the real sinogram, with its dead pixels filled in
    overhangs: Tensor  # the sample is wider than the detector, (N,)

    @staticmethod
    def of(b: Tensor, seen: Tensor | None, angles: Tensor, center: Any, noise: Tensor) -> Detector:
        size, share = b.shape[2], torch.ones_like(b) if seen is None else seen.expand(b.shape).to(b)
        bridged = b if seen is None else filled(b * share, share)
        pairs = list(zip(bridged.mean(1).double().numpy(force=True), noise.tolist(), strict=True))
        if isinstance(center, str):
            require_choice(center, "center, unless it is a number,", ("auto",))
            turns = angles.double().numpy(force=True)
            center = [rotation_axis(sinogram, turns, sigma) for sinogram, sigma in pairs]
        center = _on_detector(size // 2 if center is None else center, b)
        shifts = (center - size // 2).tolist()
        # The radius of an even disk whose projection has that level at the detector's end.
        levels = [overhang(sinogram, sigma) for sinogram, sigma in pairs]
        growth = max(1.15 / math.sqrt(max(1 - level**2, 0.01)) if level else 1 for level in levels)
        extra = math.ceil((min(growth, _WIDEST) - 1) * size / 2 + max(map(abs, shifts)))
        facts = center, bridged, b.new_tensor(levels) > 0
        if not extra:
            return Detector(b, seen, *facts)
        rows = zip(bridged, share, shifts, strict=True)
        moved, known = zip(*[_moved(*row, extra) for row in rows], strict=True)
        return Detector(torch.stack(moved) * torch.stack(known), torch.stack(known), *facts)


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
