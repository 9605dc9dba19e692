"""What one kernel leaves undone, restored place by place."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .finding import BlurFindings, Finding, prevails
from .local_blurs import LocalBlurs
from .mapping import largest_radius, mapped
from .photographs import PhotoBatch
from .subjects import stilled
from .trust import PARTLY

_LEAST_MAPPED = 96  # pixels along a side


def by_maps(photos: PhotoBatch, found: BlurFindings) -> tuple[Tensor, BlurFindings]:
    """What the kernels' results fade towards, and the findings with the maps' share in them."""
    b, each = photos.b, list(found.each)
    if min(b.shape[2:]) < _LEAST_MAPPED:
        return b, found
    rows, strength, ordinary = list(b), found.strength.clone(), photos.eight_bits.tolist()
    for row, old in enumerate(each):
        own = _local_blurs(b[row].float(), old) if ordinary[row] else None
        if own is None:
            continue
        rows[row] = own.picture.to(b)
        if not prevails(old):
            each[row] = own.finding(old)
        elif _is_mappable_defocus(b[row], old) and (share := float(own.share_by_depth())):
            strength[row] *= 1 - share
            each[row] = replace(old, strength=round(old.strength * (1 - share), 3))
    return torch.stack(rows), replace(found, each=each, strength=strength)


def _local_blurs(values: Tensor, old: Finding) -> LocalBlurs | None:
    if old.verdict == "flat":
        return None
    if old.strength >= 1 - PARTLY:  # a defocus holds at one depth only, however well it fits
        return mapped(values) if _is_mappable_defocus(values, old) else None
    found = mapped(values)
    # In a sharp picture, a soft patch or two are the photographer's own.
    if found is not None and (old.verdict != "sharp" or found.strength.mean() > PARTLY):
        return found
    return stilled(values)


def _is_mappable_defocus(values: Tensor, found: Finding) -> bool:
    if found.model == "gaussian":  # which disks of many sizes add up to, at twice its σ
        return 2 * found.parameters["sigma"] <= largest_radius(values)
    return found.model == "defocus" and found.parameters["radius"] <= largest_radius(values)
