"""Larger models that begin as the smaller ones from which they grow."""

from __future__ import annotations

import math
from operator import attrgetter

import torch
from torch import Tensor, nn

from ..models.convex import AdaptiveFilters
from ..models.deblurrer import CameraDeblurrer
from ..models.format1 import UnrolledDeblurrer

WIDTHS = (32, 64, 96)
# The step of the small model that each step of the full one starts as.
_ANCESTORS = [0, 1, 2, 3, 3, 4, 5]


def grown(small: UnrolledDeblurrer, seed: int) -> UnrolledDeblurrer:
    """The full model: one more step, and one more block that starts as the identity."""
    torch.manual_seed(seed)
    full = UnrolledDeblurrer(WIDTHS, depth=2, steps=len(_ANCESTORS), turns=True)
    state = full.state_dict()
    state["network.bottom.1.second.weight"].zero_()
    for key, value in small.state_dict().items():
        state[key].copy_(value if value.shape == state[key].shape else value[_ANCESTORS])
    return full


@torch.no_grad()
def for_cameras(old: UnrolledDeblurrer, seed: int) -> CameraDeblurrer:
    """Half as wide again at the finest scale. All that is new starts without effect."""
    torch.manual_seed(seed)
    finest, *others = old.architecture["widths"]
    depth, steps = len(old.network.bottom), len(old.theta)
    new = CameraDeblurrer([finest * 3 // 2, *others], [32, 48, 64], depth, steps)
    for name, value in old.named_parameters(recurse=False):
        _corner(getattr(new, name), value).copy_(value)
    new.pull[:, 0] = math.log(3)
    for name, parameter in old.network.named_parameters():
        target: Tensor = new.brightness.get_parameter(name)
        source = parameter.detach()
        if name.endswith("weight"):
            shape = attrgetter(name.replace(".weight", ".shape"))(new.brightness)
            target = target.view(shape)
            source = source.view(len(source), *shape[2:4], -1).expand(len(target), -1, -1, -1, -1)
            target[:, : source.shape[1]] = 0
        _corner(target, source).copy_(source)
    return new


def piloted_by(pilot: nn.Module) -> AdaptiveFilters:
    assert isinstance(pilot, CameraDeblurrer)
    model = AdaptiveFilters(pilot.architecture)
    model.pilot.load_state_dict(pilot.state_dict())
    return model


def _corner(larger: Tensor, smaller: Tensor) -> Tensor:
    return larger[tuple(slice(size) for size in smaller.shape)]
