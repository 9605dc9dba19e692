"""Training a prior on the task itself, through the unrolled solver."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import sample_mean
from ..layer.reconstruction import Reconstruction
from ..learned.conditions import Conditions
from ..learned.format1.convex import FilterBank
from ..learned.format1.unrolled import UnrolledDeblurrer
from ..ops import Blur, Mask
from .denoising import log_uniform, network_optimisers
from .loop import Objective
from .patches import Patches
from .shake import LARGEST, random_kernel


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
        seen = torch.ones_like(clean, dtype=torch.bool)
        for axis in (-2, -1):
            if rng.random() < self.border_share:
                width = kernel.shape[axis] - 1 + int(rng.integers(8))
                seen.narrow(axis, self.size - width, width).fill_(False)
        rows, columns = ((LARGEST - size) // 2 for size in kernel.shape)
        kernel = F.pad(kernel, (columns, columns, rows, rows))[None]
        noise = log_uniform(0.002, 0.1) if rng.random() < 0.6 else log_uniform(0.007, 0.04)
        observed = Blur(kernel[None])(clean[None])[0] + noise * torch.randn_like(clean)
        # In use, both the noise and the scale are estimates.
        estimates = noise * log_uniform(0.95, 1.05), log_uniform(0.7, 1.3)
        return clean, observed * seen, kernel, seen, *(x.reshape(()) for x in estimates)


def _loss(
    estimate: Tensor, clean: Tensor, seen: Tensor, conditions: Conditions, easy: Tensor
) -> Tensor:
    """Squared error, in units between the typical one at this noise and the `easy` guess's."""

    def error(x: Tensor) -> Tensor:
        return sample_mean((x - clean).square() * seen) / sample_mean(seen.float())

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
        self, clean: Tensor, b: Tensor, kernel: Tensor, seen: Tensor, noise: Tensor, scale: Tensor
    ) -> Tensor:
        mask, blur, conditions = Mask(seen), Blur(kernel), Conditions.of(noise, scale, kernel)
        guess = self.model.first_guess(mask @ blur, b, conditions)
        with torch.autocast(b.device.type, torch.bfloat16, self.mixed_precision):
            estimate, _ = self.model(mask, blur, b, conditions, guess)
        return _loss(estimate, clean, seen, conditions, guess)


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
        self, clean: Tensor, b: Tensor, kernel: Tensor, seen: Tensor, noise: Tensor, scale: Tensor
    ) -> Tensor:
        conditions = Conditions.of(noise, scale, kernel)
        layer = Reconstruction(
            Blur(kernel), self.model.prior(conditions), unroll=12, schedule="none"
        )
        with torch.no_grad():
            near = layer.solve(b)
        return _loss(layer(b, near), clean, seen, conditions, near.s)
