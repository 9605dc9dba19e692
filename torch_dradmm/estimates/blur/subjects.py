"""The moving subjects of whole photographs."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ...models.estimator.fits import local_maximum, local_mean
from ...models.subjects import REDUCTION, SubjectRestorer
from ...models.weights import load_model, shipped_path
from ..statistics import ramp
from .local_blurs import LocalBlurs, half_angle, worth_of

_SEEN = 7.5e5  # pixels; a larger picture has longer motions, and is reduced further
_FLIPS = ((), (2,), (3,), (2, 3))  # their mean has neither the network's grid nor its whims
# Chances of a motion: those between which a subject's core is sure, and those between which the
# restoration fades in around such a core.
_SURE, _FADE = (0.85, 0.95), (0.3, 0.6)
_CORE, _AROUND = 9, 33  # their sides, in reduced pixels


@torch.no_grad()
def stilled(values: Tensor) -> LocalBlurs | None:
    """For one grey or colour photograph `(C, H, W)` with white at 1. None if nothing moves."""
    if len(values) not in (1, 3):
        return None
    model = load_model(shipped_path("subjects"), values[None])
    assert isinstance(model, SubjectRestorer)
    reduction = max(REDUCTION, math.ceil(math.sqrt(values[0].numel() / _SEEN)))
    frame = [n // reduction for n in values.shape[1:]]
    b = F.interpolate(values[None], frame, mode="area").expand(-1, 3, -1, -1)
    found = torch.stack([_seen(model, b, axes) for axes in _FLIPS]).mean(0)
    change, chance, length, cosine, sine = found.split([3, 1, 1, 1, 1], 1)
    near_core = local_maximum(ramp(local_mean(chance, _CORE), _SURE), _AROUND)
    strength = local_mean(near_core, _CORE) * ramp(local_mean(chance, 5), _FADE)
    change = strength * (change if len(values) == 3 else change.mean(1, keepdim=True))
    worth = worth_of(change)
    if not worth:
        return None
    change = F.interpolate(worth * change, values.shape[1:], mode="bicubic")[0]
    maps = worth * strength, reduction * length.exp(), half_angle(cosine, sine)
    return LocalBlurs((values + change).clamp(0, 1), *(x[0, 0, ::2, ::2] for x in maps))


def _seen(model: SubjectRestorer, b: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The change, the chance, the length and the direction, as found in a flipped picture."""
    height, width = b.shape[2:]
    pads = [0, -width % model.stride, 0, -height % model.stride]
    padded = F.pad(b.flip(axes), pads, "replicate")
    found = model(padded)
    direction = found.direction * b.new_tensor([1, (-1) ** len(axes)])[:, None, None]
    parts = found.picture - padded, found.logit.sigmoid(), found.length, direction
    return torch.cat(parts, 1)[..., :height, :width].flip(axes)
