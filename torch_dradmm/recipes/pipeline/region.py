"""Restoring one part of a picture, or all of it at less than full strength."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..._checks import require
from ..._tensors import bounding_box, per_sample
from ...estimates.blur.finding import Finding
from ...models.estimator.fits import local_mean
from ..arrays import Layout, as_mask, per_sample_value
from ..measurement import Measurement
from .findings import Restoration
from .tiling import within

_RIM, _FEATHER = 32, 3  # pixels: around a region that are solved with it; within it that fade in


def region_mask(region: Any, layout: Layout, b: Tensor) -> Tensor:
    """The keyword `region` as a mask `(N or 1, 1, *spatial)`."""
    parts = region if isinstance(region, tuple) else (region,)
    if all(isinstance(part, slice) for part in parts) and len(parts) <= layout.ndim:
        inside = torch.zeros(b.shape[2:], dtype=torch.bool, device=b.device)
        inside[parts] = True
        inside = inside[None, None]
    else:
        inside = layout.batch(as_mask(region, b)).any(1, keepdim=True)
    if inside.shape[2:] != b.shape[2:] or len(inside) not in (1, len(b)):
        raise ValueError(
            f"region has shape {np.shape(region)}; give a mask with the picture's "
            f"{tuple(b.shape[2:])}, or a slice for each of those axes."
        )
    require(inside.flatten(1).any(1), "region is empty; it must mark the part to restore.")
    return inside


def restored_within(
    data: Measurement, inside: Tensor, restore: Callable[[Measurement, Tensor], Restoration]
) -> Restoration:
    """Restore only the surroundings of `inside`, a picture's region, and put that back."""
    rows, columns = bounding_box(inside.any(0)[0], _RIM)
    b, mask = (x if x is None else x[..., rows, columns].contiguous() for x in (data.b, data.mask))
    assert b is not None
    result = restore(within(data, (rows, columns)).with_values(b, mask), inside[..., rows, columns])
    x = data.b.clone()
    x[..., rows, columns] = result.picture

    def placed(each: Finding) -> Finding:
        """With its maps laid over the whole picture."""
        if each.restored is None or each.remaining is None:
            return each
        maps = b.new_zeros(1, 2, *x.shape[2:])
        coarse = torch.stack([each.restored, each.remaining])[None].to(b)
        maps[..., rows, columns] = F.interpolate(coarse, b.shape[2:])
        restored, remaining = F.avg_pool2d(maps, 4, ceil_mode=True)[0]
        return replace(each, restored=restored, remaining=remaining)

    def findings() -> dict[str, Any]:
        found = result.findings()
        return found | {"blur": list(map(placed, found["blur"]))}

    return Restoration(x, result.solution, findings)


def blended(
    result: Restoration, data: Measurement, inside: Tensor | None, strength: Any
) -> Restoration:
    """Mix the result with the input: by `strength` within the region, and not at all outside."""
    share = per_sample(per_sample_value(strength, data.b, "strength"), data.b.ndim)
    require(share <= 1, "strength must be from 0, for the input, to 1.")
    if data.mask is not None:  # a hole has no input to show
        share = torch.where(data.mask, share, 1)
    if inside is not None:
        soft = inside.to(share)
        if inside.ndim == 4:
            soft = soft * (2 * local_mean(soft, 2 * _FEATHER + 1) - 1).relu()
        share = share * soft
    return replace(result, picture=torch.lerp(data.b, result.picture, share))
