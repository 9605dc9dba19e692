"""Starting today's priors from weights of format 1, in a weight file or in a checkpoint."""

from __future__ import annotations

from operator import attrgetter
from pathlib import Path

import torch
from torch import Tensor

from ..models.convex import AdaptiveFilters
from ..models.deblurrer import CameraDeblurrer

Weights = dict[str, Tensor]
# The stages that trained format 1, by prior, with the most advanced one first.
_FORMER_STAGES = {"learned": ("full", "small", "denoiser"), "convex": ("convex",)}


def former_checkpoint(folder: Path, prior: str) -> Weights | None:
    """The weights of the last stage of format 1 that left a checkpoint in `folder`, if any did."""
    for stage in _FORMER_STAGES[prior]:
        if (path := folder / f"{stage}.pt").exists():
            state = torch.load(path, map_location="cpu", weights_only=True)["model"]
            return {name.removeprefix("model."): x for name, x in state.items()}
    return None


@torch.no_grad()
def learned_from(weights: Weights) -> CameraDeblurrer:
    """A learned prior whose brightness network computes what the U-Net of format 1 did.

    It is half as wide again at the finest scale. The added channels start without effect.
    """
    blocks = [x for name, x in weights.items() if name.endswith("step_bias")]
    depth = sum(name.startswith("network.bottom") for name in weights) // 4
    finest = len(weights["network.head.weight"])
    scales = 1 + sum(name.startswith("network.down") for name in weights)
    coarser = [len(weights[f"network.down.{i}.weight"]) for i in range(scales - 1)]
    model = CameraDeblurrer([finest * 3 // 2, *coarser], depth=depth, steps=len(blocks[0]))
    for name, source in weights.items():
        path = name.replace("network.", "brightness.")
        target: Tensor = model.get_parameter(path)
        if name.endswith("weight"):
            shape = attrgetter(path.replace(".weight", ".shape"))(model)
            target = target.view(shape)
            source = source.view(len(source), *shape[2:4], -1).expand(len(target), -1, -1, -1, -1)
            target[:, : source.shape[1]] = 0
        target[tuple(map(slice, source.shape))] = source
    return model


@torch.no_grad()
def adopt_filters(model: AdaptiveFilters, weights: Weights) -> None:
    """Give `model` the strongest direction of each group of filters of format 1, cut to 3×3."""
    groups = weights["filters"][: len(model.filters)]
    rim = (groups.shape[-1] - 3) // 2
    cores = groups[..., rim : rim + 3, rim : rim + 3].flatten(2)
    strongest = torch.linalg.svd(cores - cores.mean(2, keepdim=True)).Vh[:, 0]
    model.filters[: len(groups)] = strongest.view(-1, 1, 3, 3)
