"""The optimiser of the networks' matrices."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._precision import has_bfloat16


class Muon(torch.optim.Muon):
    """torch's Muon, from Jordan et al.'s "Muon: An optimizer for hidden layers in neural networks".

    torch always multiplies in bfloat16, which is very slow on a processor without it. There this
    class takes the same step in the matrices' own precision.
    """

    def __init__(self, matrices: Iterable[Tensor], rate: float, weight_decay: float) -> None:
        super().__init__(matrices, rate, weight_decay, adjust_lr_fn="match_rms_adamw")

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        if has_bfloat16(group["params"][0].device):
            return super().step(closure)
        for matrix in (each for each in group["params"] if each.grad is not None):
            mean = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            mean.lerp_(matrix.grad, 1 - group["momentum"])
            direction = _orthogonalised(matrix.grad.lerp(mean, group["momentum"]), group)
            matrix.mul_(1 - group["lr"] * group["weight_decay"])
            matrix.sub_(direction, alpha=0.2 * group["lr"] * max(matrix.shape) ** 0.5)
        return None


def with_adam(model: nn.Module, rate: float) -> list[torch.optim.Optimizer]:
    """Muon for the hidden matrices, and Adam for the rest."""
    named = {name: x for name, x in model.named_parameters() if x.requires_grad}
    hidden = [name for name in named if name.endswith("weight") and ".tail." not in name]
    matrices = [named.pop(name) for name in hidden]
    return [Muon(matrices, rate, 0.05), torch.optim.Adam(named.values(), rate / 2, (0.9, 0.98))]


def _orthogonalised(x: Tensor, settings: dict[str, Any]) -> Tensor:
    """Bring all singular values of `x` near 1, by the Newton–Schulz iteration."""
    if x.shape[0] > x.shape[1]:
        return _orthogonalised(x.T, settings).T
    linear, cubic, quintic = settings["ns_coefficients"]
    x = x / x.norm().clamp_min(settings["eps"])
    for _ in range(settings["ns_steps"]):
        gram = x @ x.T
        x = linear * x + (cubic * gram + quintic * gram @ gram) @ x
    return x
