"""The blur map of whole photographs, for the parts that no one kernel restores."""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ...models.blur_map import DICTIONARY, STEP, STRIDE, BlurMapper, Subproblems
from ...models.estimator.fits import local_mean
from ...models.weights import load_model, shipped_path
from ..statistics import ramp
from . import scales
from .local_blurs import LocalBlurs, half_angle, worth_of

_LARGEST = 3e6  # pixels; a larger picture has wider blurs, and is mapped at a fraction of its size
_TILE, _MARGIN = 768, 2 * STRIDE
_FADE = (0.5, 0.8)  # the chances of a blur between which a place's restoration fades in


@torch.no_grad()
def mapped(values: Tensor) -> LocalBlurs | None:
    """For one photograph `(C, H, W)` with white at 1. None if it is to stay as it is."""
    model = load_model(shipped_path("blur-map"), values[None])
    assert isinstance(model, BlurMapper)
    reduction = _reduction(values)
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
    worth = worth_of(change)
    if not worth:
        return None
    change = change if reduction == 1 else F.interpolate(change, values.shape[1:], mode="bicubic")
    shown: Any = (..., *(slice(-(-n // STEP)) for n in frame))
    size, angle = _sizes_and_angles(shares[0][shown])
    strength = (worth * strength)[0, 0][shown]
    return LocalBlurs(values + worth * change[:, 0], strength, reduction * size, angle)


def largest_radius(values: Tensor) -> float:
    """That of the largest disk that the map knows, in this photograph's pixels."""
    return _reduction(values) * max(each.size for each in DICTIONARY if each.model == "defocus")


def _reduction(values: Tensor) -> int:
    return math.ceil(math.sqrt(values[0].numel() / _LARGEST))


def _strength(shares: Tensor) -> Tensor:
    return ramp(local_mean(1 - shares[:, :1], 3), _FADE)


def _sizes_and_angles(shares: Tensor) -> tuple[Tensor, Tensor]:
    """The means over the dictionary's motions or its disks, whichever are likelier."""
    entries = [(each.model == "motion", each.size, each.angle) for each in DICTIONARY]
    moves, sizes, angles = shares.new_tensor(entries).T
    blurred = shares[1:] + 1e-9
    moving = torch.tensordot(2 * moves - 1, blurred, 1) > 0
    own = blurred * (moves[:, None, None] == moving)
    size = torch.tensordot(sizes * (2 - moves), own, 1) / own.sum(0)
    turns = (2 * angles).deg2rad()
    angle = half_angle(*(torch.tensordot(x, own, 1) for x in (turns.cos(), turns.sin())))
    return size, angle.where(moving, torch.nan)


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
