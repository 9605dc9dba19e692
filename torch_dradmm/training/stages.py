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

    def stage(name: str, steps: int, size: int, number: int) -> Stage:
        return Stage(name, math.ceil(length * steps), size, 3 * patches.seed + number)

    if name == "convex":
        bank = FilterBank()
        fit(ConvexDeblurring(bank, patches), stage("convex", 900, batch, 3), folder, device)
        return bank
    model = UnrolledDeblurrer()
    denoising = Denoising(model.network, patches, mixed_precision)
    fit(denoising, stage("denoiser", 7000, 4 * batch, 1), folder, device)
    with torch.no_grad():  # every step starts as the denoiser, which was trained as step 0
        for key, parameter in model.network.named_parameters():
            if key.endswith("step_bias"):
                parameter[1:] = parameter[0]
    fit(
        UnrolledDeblurring(model, patches, mixed_precision),
        stage("unrolled", 6500, batch, 2),
        folder,
        device,
    )
    return model
