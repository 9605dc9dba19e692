"""The stages that make each shipped prior."""

from __future__ import annotations

import math
from pathlib import Path

import torch

from ..learned.convex import FilterBank
from ..learned.unrolled import UnrolledDeblurrer
from ..learned.weights import Model
from .deblurring import ConvexDeblurring, UnrolledDeblurring
from .denoising import Denoising
from .loop import Stage, fit
from .patches import Patches

_WIDTHS = (32, 64, 96)
# The step of the small model that each step of the full one starts as.
_ANCESTORS = [0, 1, 2, 3, 3, 4, 5]


def train_prior(
    name: str,
    patches: Patches,
    folder: Path,
    device: torch.device,
    length: float,
    batch: int,
    mixed_precision: bool,
) -> Model:
    """Train `"learned"` or `"convex"` for `length` times the steps behind the shipped weights."""

    def stage(name: str, steps: int, size: int, number: int, decay: float = 1.0) -> Stage:
        return Stage(name, math.ceil(length * steps), size, 3 * patches.seed + number, decay)

    if name == "convex":
        bank = FilterBank()
        fit(ConvexDeblurring(bank, patches), stage("convex", 900, batch, 3), folder, device)
        return bank
    model = UnrolledDeblurrer(_WIDTHS, depth=1, steps=6, turns=False)
    denoising = Denoising(model.network, patches, mixed_precision)
    fit(denoising, stage("denoiser", 7000, 4 * batch, 1), folder, device)
    with torch.no_grad():  # every step starts as the denoiser, which was trained as step 0
        for key, parameter in model.network.named_parameters():
            if key.endswith("step_bias"):
                parameter[1:] = parameter[0]
    deblurring = UnrolledDeblurring(model, patches, mixed_precision)
    fit(deblurring, stage("small", 2575, batch, 2, decay=2575 / 6500), folder, device)
    model = grown(model, patches.seed)
    deblurring = UnrolledDeblurring(model, patches, mixed_precision)
    fit(deblurring, stage("full", 6000, batch, 3), folder, device)
    return model


def grown(small: UnrolledDeblurrer, seed: int) -> UnrolledDeblurrer:
    """The full model: one more step, and one more block that starts as the identity."""
    torch.manual_seed(seed)
    full = UnrolledDeblurrer(_WIDTHS, depth=2, steps=len(_ANCESTORS), turns=True)
    state = full.state_dict()
    state["network.bottom.1.second.weight"].zero_()
    for key, value in small.state_dict().items():
        state[key].copy_(value if value.shape == state[key].shape else value[_ANCESTORS])
    return full
