"""Finishing the learned prior's result around clipped lights.

How bright a clipped light was shows only in its faint tails, and takes far more steps to find than
the network has. Its result is good enough, though, to tell a convex solve where the edges are.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import choose_rows, widened
from ..layer.reconstruction import Reconstruction
from ..ops import Blur
from ..prox import Box
from .convex import WeightedFilters
from .frame import Frame

_STEPS, _MORE_ROUNDS = 40, 2
_LOST = 0.02  # the share of a pixel's light that must have fallen on clipped ones
_REACH, _FEATHER = 6, 2  # pixels


def with_lights_finished(frame: Frame, x: Tensor) -> Tensor:
    """`x`, replaced near clipped pixels by a solve with the untrained filters."""
    clipped = frame.clipped()
    if not clipped.any():
        return x
    blur = Blur(frame.kernel)
    near = widened(blur.adjoint(clipped).amax(1, keepdim=True) > _LOST, _REACH)
    near = F.avg_pool2d(near.to(x.dtype), 2 * _FEATHER + 1, 1, _FEATHER)
    # Without a floor, a light is paid for with black holes beside it. Signed data get a deep one.
    floor = Box(3 * frame.b.detach().amin((1, 2, 3), keepdim=True).clamp(max=0))
    with torch.autocast(x.device.type, enabled=False):
        prior = WeightedFilters().requires_grad_(False).to(x.device).prior(frame, x)
        layer = Reconstruction(blur, [prior, floor], fidelity=frame.fidelity(frame.mean_gain()), unroll=_STEPS)
        solution = layer.solve(frame.b, x)
        finished = solution.s
        # A light far above the white level is still rising; a clipped sky has long settled.
        rising = finished.amax((1, 2, 3)) - frame.b.amax((1, 2, 3)) > frame.span()
        for _ in range(_MORE_ROUNDS if rising.any() else 0):
            solution = layer.solve(frame.b, solution)
        return torch.lerp(x, choose_rows(rising, solution.s, finished), near)
