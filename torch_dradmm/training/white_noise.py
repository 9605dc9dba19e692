"""The first stages of the priors, on white noise: plain denoising, and then deblurring."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._tensors import sample_mean
from ..layer.reconstruction import InnerReconstruction
from ..models.conditions import Conditions
from ..models.format1 import FilterBank, UNet, UnrolledDeblurrer
from ..ops import Blur, Mask
from .loop import Objective
from .muon import Muon
from .simulation.patches import Patches
from .simulation.shake import LARGEST, random_kernel


def log_uniform(low: float, high: float) -> Tensor:
    """A random `(1, 1, 1)` tensor between `low` and `high`."""
    return low * torch.exp(math.log(high / low) * torch.rand(1, 1, 1))


def network_optimisers(network: nn.Module, rate: float) -> list[torch.optim.Optimizer]:
    """Muon for the convolutions and Adam for the biases."""
    matrices = [p for p in network.parameters() if p.ndim == 2]
    biases = [p for p in network.parameters() if p.ndim != 2]
    return [Muon(matrices, rate, weight_decay=0.02), torch.optim.Adam(biases, 3 * rate)]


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


class _Deblurring(Objective):
    """Circular blur wastes none of a patch's pixels; a masked strip makes a real border."""

    size: int
    border_share: float

    def __init__(self, patches: Patches) -> None:
        super().__init__()
        self.patches = patches

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        clean, kernel = self.patches.draw(self.size), torch.from_numpy(random_kernel(rng)).float()
        mask = torch.ones_like(clean, dtype=torch.bool)
        for axis in (-2, -1):
            if rng.random() < self.border_share:
                width = kernel.shape[axis] - 1 + int(rng.integers(8))
                mask.narrow(axis, self.size - width, width).fill_(False)
        rows, columns = ((LARGEST - size) // 2 for size in kernel.shape)
        kernel = F.pad(kernel, (columns, columns, rows, rows))[None]
        noise = log_uniform(0.002, 0.1) if rng.random() < 0.6 else log_uniform(0.007, 0.04)
        observed = Blur(kernel[None])(clean[None])[0] + noise * torch.randn_like(clean)
        # In use, both the noise and the scale are estimates.
        estimates = noise * log_uniform(0.95, 1.05), log_uniform(0.7, 1.3)
        return clean, observed * mask, kernel, mask, *(x.reshape(()) for x in estimates)


def _loss(
    estimate: Tensor, clean: Tensor, mask: Tensor, conditions: Conditions, easy: Tensor
) -> Tensor:
    """Squared error, in units between the typical one at this noise and the `easy` guess's."""

    def error(x: Tensor) -> Tensor:
        return sample_mean((x - clean).square() * mask) / sample_mean(mask.float())

    typical = 1e-3 * (conditions.noise / 0.01) ** 0.75
    return (error(estimate) / (typical * (error(easy).detach() + 0.05 * typical)).sqrt()).mean()


class UnrolledDeblurring(_Deblurring):
    """The second stage of the learned prior: the network and the steps' parameters, end to end."""

    size, border_share = 80, 0.3

    def __init__(self, model: UnrolledDeblurrer, patches: Patches, mixed_precision: bool) -> None:
        super().__init__(patches)
        self.model, self.mixed_precision = model, mixed_precision

    def optimisers(self) -> list[torch.optim.Optimizer]:
        steps = torch.optim.Adam(self.model.parameters(recurse=False), 6e-3)
        return [*network_optimisers(self.model.network, 1e-3), steps]

    def forward(
        self, clean: Tensor, b: Tensor, kernel: Tensor, mask: Tensor, noise: Tensor, scale: Tensor
    ) -> Tensor:
        selection, blur, conditions = Mask(mask), Blur(kernel), Conditions.of(noise, scale, kernel)
        guess = self.model.first_guess(selection @ blur, b, conditions)
        with torch.autocast(b.device.type, torch.bfloat16, self.mixed_precision):
            estimate, _ = self.model(selection, blur, b, conditions, guess)
        return _loss(estimate, clean, mask, conditions, guess)


class ConvexDeblurring(_Deblurring):
    """The convex prior, near its minimiser: only the second half of the steps is recorded."""

    size, border_share = 48, 0.0

    def __init__(self, model: FilterBank, patches: Patches) -> None:
        super().__init__(patches)
        self.model = model

    def optimisers(self) -> list[torch.optim.Optimizer]:
        laws: dict[str, Any] = {"params": [self.model.weight, self.model.delta], "lr": 2e-2}
        return [torch.optim.Adam([{"params": [self.model.filters]}, laws], 2e-2)]

    def forward(
        self, clean: Tensor, b: Tensor, kernel: Tensor, mask: Tensor, noise: Tensor, scale: Tensor
    ) -> Tensor:
        conditions = Conditions.of(noise, scale, kernel)
        layer = InnerReconstruction(
            Blur(kernel), self.model.prior(conditions), unroll=12, schedule="none"
        )
        with torch.no_grad():
            near = layer.solve(b)
        return _loss(layer(b, near), clean, mask, conditions, near.s)
