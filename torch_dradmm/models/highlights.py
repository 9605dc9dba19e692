"""Refining the learned prior's result around clipped lights.

How bright a clipped light was shows only in its faint tails, and takes far more steps to find than
the network has. Its result is good enough, though, to tell a convex solve where the edges are.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import choose_rows, widened
from ..layer.reconstruction import InnerReconstruction
from ..ops.transforms import fast_size
from ..prox import Box
from .convex import WeightedFilters
from .frame import Frame

_STEPS, _MORE_ROUNDS = 40, 2
_LOST = 0.02  # the share of a pixel's light that must have fallen on clipped ones
_REACH, _FEATHER = 6, 2  # pixels
_CELL = 16  # pixels; windows are placed to within this


def refine_highlights(frame: Frame, x: Tensor) -> Tensor:
    """`x`, replaced near clipped pixels by a solve with the untrained filters."""
    clipped = frame.clipped()
    # With a field of kernels, each of these steps would take many inner iterations.
    if frame.varying or not clipped.any():
        return x
    near = widened(frame.blur.adjoint(clipped).amax(1, keepdim=True) > _LOST, _REACH)
    share = F.avg_pool2d(near.to(x.dtype), 2 * _FEATHER + 1, 1, _FEATHER)
    # Without a floor, a light is paid for with black holes beside it. Signed data get a deep one.
    floor = 3 * frame.b.detach().amin((1, 2, 3), keepdim=True).clamp(max=0)
    # A light far above the white level is still rising; a clipped sky has long settled.
    high = frame.b.amax((1, 2, 3)) + frame.span()
    windows = _windows(near, max(frame.kernel.shape[2:]))
    if windows is None:
        return torch.lerp(x, _solved(frame, x, floor, high), share)
    for index, measured in windows:
        low, top = (limit[index] * measured for limit in (frame.low, frame.high))
        part = replace(frame, b=frame.b[index], low=low, high=top)
        old, x = x[index], x.clone()
        x[index] = torch.lerp(old, _solved(part, old, floor, high), share[index] * measured)
    return x


def _windows(near: Tensor, width: int) -> list[tuple[Any, Tensor]] | None:
    """The index of each group of lights on the wrapping grid, and where its blur does not wrap.

    None if they would cost as much as the whole.
    """
    from scipy import ndimage

    cells = F.max_pool2d(near.any(0).float(), _CELL, ceil_mode=True)[0].cpu().numpy() > 0
    groups = ndimage.label(ndimage.binary_dilation(cells, iterations=1 + width // (2 * _CELL)))[0]
    windows, rim = [], width // 2
    for box in ndimage.find_objects(groups * cells):
        places, inner = [], []
        for span, side in zip(box, near.shape[2:], strict=True):
            size = fast_size(_CELL * (span.stop - span.start) + 4 * rim)
            place = torch.arange(size, device=near.device)
            places.append((_CELL * span.start - 2 * rim + place) % side)
            inner.append((place >= rim) & (place < size - rim))
            if size > side:
                return None
        windows.append(((..., places[0][:, None], places[1]), inner[0][:, None] & inner[1]))
    return windows if sum(each.numel() for _, each in windows) < near[0].numel() else None


def _solved(frame: Frame, x: Tensor, floor: Tensor, high: Tensor) -> Tensor:
    with torch.autocast(x.device.type, enabled=False):
        prior = WeightedFilters().requires_grad_(False).to(x.device).prior(frame, x)
        fit = frame.fidelity(frame.mean_gain())
        layer = InnerReconstruction(frame.blur, [prior, Box(floor)], fidelity=fit, unroll=_STEPS)
        solution = layer.solve(frame.b, x)
        first = solution.s
        rising = first.amax((1, 2, 3)) > high
        for _ in range(_MORE_ROUNDS if rising.any() else 0):
            solution = layer.solve(frame.b, solution)
        return choose_rows(rising, solution.s, first)
