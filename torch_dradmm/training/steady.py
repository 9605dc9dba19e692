"""How the networks for blur that varies are optimised."""

from __future__ import annotations

import torch
from torch import nn

from .loop import Objective, steady_rate
from .muon import Muon


class SteadyThenFalling(Objective):
    """Muon for the hidden matrices and Adam for the rest, at a rate that starts at `peak`."""

    def __init__(self, model: nn.Module, peak: float) -> None:
        super().__init__()
        self.model, self.peak = model, peak

    def optimisers(self) -> list[torch.optim.Optimizer]:
        named = dict(self.model.named_parameters())
        hidden = [n for n in named if n.endswith("weight") and ".tail." not in n]
        matrices = [named.pop(name) for name in hidden]
        return [
            Muon(matrices, self.peak, weight_decay=0.08),
            torch.optim.Adam(named.values(), self.peak / 2, (0.9, 0.98)),
        ]

    def rate(self, step: int, steps: float) -> float:
        return steady_rate(step, steps)
