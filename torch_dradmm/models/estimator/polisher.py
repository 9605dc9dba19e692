"""The network that draws a kernel from precise fits. The weights depend on every constant here.

A fit is noisy, and a threshold that removes its noise also cuts a shake's faint stretches. The
network has learned what kernels look like, and so can follow a path where it is barely seen.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .networks import PictureNetwork

KERNELS, STEPS, SCORES, FACTS = 3, 3, 3, 9
_KNEE = 0.03  # of the softplus, in typical entries


@dataclass(frozen=True, eq=False)
class Fits:
    """What a picture says about a kernel. The first three are `(N, ·, side, side)`."""

    kernels: Tensor  # the non-negative fit, the kernel so far, and the one that the polish began at
    steps: Tensor  # the changes that the sure edges, the others and the spectrum ask for
    scores: Tensor  # of the first and last of those, in standard errors; and the lamps' trails
    facts: Tensor  # (N, FACTS): how much evidence there is


class KernelPolisher(nn.Module):
    def __init__(self, widths: Sequence[int] = (40, 64, 80)) -> None:
        super().__init__()
        self.architecture: dict[str, Any] = {"widths": list(widths)}
        inputs, outputs = 2 * (KERNELS + STEPS) + SCORES, KERNELS + STEPS + 2
        self.network = PictureNetwork(inputs, outputs, FACTS + 1, widths)
        self.forecast = nn.Sequential(
            nn.Linear(2 * widths[1] + FACTS + 1, 48), nn.ReLU(), nn.Linear(48, 2)
        )

    def forward(self, fits: Fits) -> tuple[Tensor, Tensor]:
        """A better kernel; and `(N, 2)`, what is expected of the kernel so far: the logarithms of
        its restoration's squared error over the input's, and of its distance from the truth."""
        side = fits.kernels.shape[-1]
        unit = fits.kernels[:, :2].square().mean(1, keepdim=True).sum((2, 3), keepdim=True)
        heights = torch.cat([fits.kernels, fits.steps], 1) / unit
        heights = 3 * torch.asinh(heights / 3)  # a fit to next to no edges can be wild
        inputs = [torch.asinh(3 * heights), torch.asinh(40 * heights) / 3, fits.scores.asinh()]
        facts = torch.cat([fits.facts, unit.log().flatten(1) / 2 + 2], 1)
        padded = F.pad(torch.cat(inputs, 1), (0, -side % self.network.stride) * 2)
        maps, decoded = self.network(padded, facts)
        maps = maps[..., :side, :side].contiguous()
        added, kept, gates = maps[:, :1], maps[:, 1:2], maps[:, 2:]
        z = heights[:, :1] + (gates * heights).sum(1, keepdim=True) + 0.2 * added
        near = F.avg_pool2d(heights[:, :1], 3, 1, 1)  # untrained, it drops what is faint
        z = F.softplus(z, 1 / _KNEE) * torch.sigmoid(5 * kept + 3 * torch.asinh(40 * near) - 5)
        z = z + 1e-12
        summary = torch.cat([decoded[-1].mean((2, 3)), decoded[-1].amax((2, 3)) / 4, facts], 1)
        return z / z.sum((2, 3), keepdim=True), self.forecast(summary) - 1
