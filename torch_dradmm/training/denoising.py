"""The first stage of the learned prior: its network learns plain denoising."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from ..learned.format1.network import UNet
from .loop import Objective
from .muon import Muon
from .patches import Patches


def log_uniform(low: float, high: float) -> Tensor:
    """A random `(1, 1, 1)` tensor between `low` and `high`."""
    return low * torch.exp(math.log(high / low) * torch.rand(1, 1, 1))


def network_optimisers(network: nn.Module, rate: float) -> list[torch.optim.Optimizer]:
    """Muon for the convolutions and Adam for the biases."""
    matrices = [p for p in network.parameters() if p.ndim == 2]
    biases = [p for p in network.parameters() if p.ndim != 2]
    return [
        Muon(matrices, rate, weight_decay=0.02),
        torch.optim.Adam(biases, 3 * rate),
    ]


class Denoising(Objective):
    """Squared error over the noise level, which gives all levels a similar say."""

    def __init__(self, network: UNet, patches: Patches, mixed_precision: bool) -> None:
        super().__init__()
        self.network, self.patches, self.mixed_precision = network, patches, mixed_precision

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        clean, level = self.patches.draw(64), log_uniform(0.01, 0.25)
        return clean, clean + level * torch.randn_like(clean), level

    def optimisers(self) -> list[torch.optim.Optimizer]:
        return network_optimisers(self.network, 2e-3)

    def forward(self, clean: Tensor, noisy: Tensor, level: Tensor) -> Tensor:
        with torch.autocast(clean.device.type, torch.bfloat16, self.mixed_precision):
            estimate = self.network(noisy, level, 0)
        return 100 * ((estimate - clean).square() / level).mean()
