"""The blur map of whole photographs, for the parts that no one kernel restores."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ...models.blur_map import (
    DICTIONARY,
    SIDE,
    STEP,
    STRIDE,
    BlurMapper,
    Subproblems,
    dictionary_kernels,
)
from ...models.estimator.fits import local_mean
from ...models.weights import load_model, shipped_path
from ...ops.varying_blur import middle_of
from . import scales, shapes
from .finding import Finding

_LARGEST = 3e6  # pixels; a larger picture has wider blurs, and is mapped at a fraction of its size
_TILE, _MARGIN = 768, 2 * STRIDE
_FADE = (0.5, 0.8)  # the chances of a blur between which a place's restoration fades in
# The root mean square of the change, from which it is made. A sharp photograph's soft background
# changes by less, and was meant to be so.
_WORTH = (0.006, 0.008)
_CELLS = 60  # of the grid that is reported, about


@dataclass(frozen=True, eq=False)
class Mapped:
    picture: Tensor  # (C, H, W)
    shares: Tensor  # (1 + entries, rows, columns): "sharp", and then each entry of the dictionary
    strength: Tensor  # (rows, columns)
    reduction: int

    def finding(self, old: Finding) -> Finding:
        sizes = self.shares.new_tensor([0, *(entry.size for entry in DICTIONARY)]) * self.reduction
        moves = self.shares.new_tensor([False, *(entry.model == "motion" for entry in DICTIONARY)])
        turns = self.shares.new_tensor(
            [0, *(math.radians(2 * entry.angle) for entry in DICTIONARY)]
        )
        blurred = self.shares * (sizes > 0)[:, None, None]
        blurred = blurred / blurred.sum(0).clamp_min(1e-9)
        moving = torch.tensordot(moves, blurred, 1) > 0.5
        own = blurred * (moves[:, None, None] == moving)
        size = torch.tensordot(sizes * (2 - moves), own, 1) / own.sum(0).clamp_min(1e-9)
        angle = torch.atan2(
            *(torch.tensordot(moves * f(turns), own, 1) for f in (torch.sin, torch.cos))
        )
        size, angle = size * (self.strength > 0), angle.rad2deg() / 2 % 180
        angle = torch.where(moving & (size > 0), angle, torch.nan)
        typical = float((size * self.strength).sum() / self.strength.sum())
        grid = self._grid()
        return replace(
            old,
            model="map",
            parameters={"size": typical},
            verdict="trusted",
            linear=False,
            kernel=middle_of(grid),
            strength=round(float(self.strength.mean()), 3),
            grid=grid,
            map=torch.stack([size, angle]),
        )

    def _grid(self) -> Tensor:
        """The likeliest entry in each cell that is mostly restored."""
        counts = scales.cell_counts(self.shares.shape[1:], _CELLS)
        votes = F.adaptive_avg_pool2d(self.shares[1:] * self.strength, counts)
        kernels = dictionary_kernels()[0].to(votes)[votes.argmax(0)]
        point = F.pad(votes.new_ones(1, 1), [SIDE // 2] * 4)
        restored = F.adaptive_avg_pool2d(self.strength[None], counts)[0] > 0.25
        kernels = torch.where(restored[..., None, None], kernels, point).flatten(0, 1)[:, None]
        kernels = shapes.resampled(kernels, self.reduction, SIDE * self.reduction | 1)
        return shapes.framed(kernels, int(shapes.reach(kernels).max()))[:, 0].unflatten(0, counts)


@torch.no_grad()
def mapped(values: Tensor) -> Mapped | None:
    """For one photograph `(C, H, W)` with white at 1. None if it is to stay as it is."""
    model = load_model(shipped_path("blur-map"), values[None])
    assert isinstance(model, BlurMapper)
    reduction = math.ceil(math.sqrt(values[0].numel() / _LARGEST))
    frame = [n // reduction for n in values.shape[1:]]
    b = values[:, None] if reduction == 1 else F.interpolate(values[:, None], frame, mode="area")
    b = F.pad(b, [pad for n in frame[::-1] for pad in (0, -n % STRIDE)], "replicate")
    change = torch.zeros_like(b)
    shares = b.new_zeros(1, 1 + len(DICTIONARY), *(n // STEP for n in b.shape[2:]))
    with torch.autocast(b.device.type, enabled=False):
        for rows, columns in itertools.product(*map(_spans, b.shape[2:])):
            whole, inner, kept = ((..., *pair) for pair in zip(rows, columns, strict=True))
            tile = b[whole]
            grey, subproblems = tile.mean(0, keepdim=True), Subproblems(tile)
            own = model.logits(grey, subproblems.steps(grey, grey)).softmax(1)
            shares[_coarse(kept)] = own[_coarse(inner)]
            if _strength(own).any():
                x = torch.cat([model.restored(plane[None], own, subproblems) for plane in tile])
                change[kept] = (x.clamp(0, 1) - tile)[inner]
    strength = _strength(shares)
    change = (change * F.interpolate(strength, b.shape[2:], mode="bilinear"))[
        ..., : frame[0], : frame[1]
    ]
    worth = ((change.square().mean().sqrt() - _WORTH[0]) / (_WORTH[1] - _WORTH[0])).clamp(0, 1)
    if not worth:
        return None
    change = change if reduction == 1 else F.interpolate(change, values.shape[1:], mode="bicubic")
    shown: Any = (..., *(slice(-(-n // STEP)) for n in frame))
    return Mapped(
        values + worth * change[:, 0], shares[0][shown], (worth * strength)[0, 0][shown], reduction
    )


def _strength(shares: Tensor) -> Tensor:
    chance = local_mean(1 - shares[:, :1], 3)
    return ((chance - _FADE[0]) / (_FADE[1] - _FADE[0])).clamp(0, 1)


def _spans(size: int) -> list[tuple[slice, slice, slice]]:
    """Each tile's pixels, those of them that are kept, and where those go."""
    found = []
    for kept in scales.spans(size, _TILE, STRIDE):
        first = max(kept.start - _MARGIN, 0)
        inner = slice(kept.start - first, kept.stop - first)
        found.append((slice(first, kept.stop + _MARGIN), inner, kept))
    return found


def _coarse(index: tuple[Any, ...]) -> tuple[Any, ...]:
    return (..., *(slice(part.start // STEP, part.stop // STEP) for part in index[1:]))
