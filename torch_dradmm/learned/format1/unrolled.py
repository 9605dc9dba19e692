"""The learned prior: a few DR-ADMM steps with a network as their prox."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._tensors import per_sample
from ...layer.reconstruction import own_copy
from ...layer.scripted import Cue, ScriptedReconstruction
from ...ops.base import LinearOperator
from ...ops.space import Space
from ...prox.analysis import TV
from ...prox.base import Declared
from ...prox.function import Function, ProxMap
from ...solver.options import bounded_exp, valid_theta
from ...solver.solution import Solution
from ..conditions import Conditions, decorrelated
from .network import UNet

_TV_STEPS = 20


class UnrolledDeblurrer(nn.Module):
    """Starts from a rough TV solution, which also fills in the scene outside the frame.

    Each step has its own θ and μ. Its two penalties and the network's noise level are power laws
    in the measurement's `Conditions`, so that one set of weights serves every kernel and noise.
    With `turns`, each step sees the picture in another orientation, so that their errors differ.
    """

    def __init__(self, widths: Sequence[int], depth: int, steps: int, turns: bool) -> None:
        super().__init__()
        self.architecture: dict[str, Any] = {
            "widths": list(widths),
            "depth": depth,
            "steps": steps,
            "turns": turns,
        }
        self.network, self.turns = UNet(widths, depth, steps), turns
        level = torch.linspace(math.log(4), math.log(1.8), steps)
        zero = torch.zeros(steps)
        self.level = nn.Parameter(torch.stack([level, zero - 0.35, zero], 1))
        self.prior_beta = nn.Parameter(
            torch.stack([math.log(0.4) - 2 * level, zero + 0.7, zero], 1)
        )
        self.data_beta = nn.Parameter(torch.zeros(steps, 3))
        self.theta, self.mu = nn.Parameter(zero.clone()), nn.Parameter(zero + math.log(0.02))

    def first_guess(self, operator: LinearOperator, b: Tensor, conditions: Conditions) -> Tensor:
        """A few steps of TV deblurring. `operator` selects entries of a `Blur`."""
        weight = conditions.rough_tv_weight()
        gradient_beta = 15 * weight / conditions.scale
        beta = [(2 * gradient_beta).clamp(0.02, 1), gradient_beta]
        layer = ScriptedReconstruction(operator, TV(kind="coupled"), [Cue(beta)] * _TV_STEPS)
        return layer(b, weight=per_sample(weight, 4))

    def forward(
        self,
        selection: LinearOperator,
        blur: LinearOperator,
        b: Tensor,
        conditions: Conditions,
        guess: Tensor,
        **options: Any,
    ) -> tuple[Tensor, Solution]:
        """Go on from `guess`. Returns the network's last output, and the solver's state."""
        features = conditions.features()
        level, data_beta, prior_beta = (
            bounded_exp(law @ features.T) for law in (self.level, self.data_beta, self.prior_beta)
        )
        mu, theta = bounded_exp(self.mu[:, None]), valid_theta(self.theta[:, None])
        cues = [Cue([data_beta[k], prior_beta[k]], mu[k], theta[k]) for k in range(len(mu))]
        prior = _NetworkPrior(self.network, level * conditions.noise, self.turns)
        layer = ScriptedReconstruction(selection @ blur, prior, cues, **options)
        blurred = blur(guess)
        blurred = blurred + selection.adjoint(b - selection(blurred))
        solution = layer.solve(b, (guess, (blurred, guess), None))
        return own_copy(layer, solution, prior), solution


class _NetworkPrior(Declared):
    samplewise = _certified = False
    levels: Tensor

    def __init__(self, network: UNet, levels: Tensor, turns: bool) -> None:
        super().__init__()
        self.network, self.turns = network, turns
        self.register_buffer("levels", levels)

    def _denoise(self, planes: Tensor, level: Tensor, step: int) -> Tensor:
        turn = step if self.turns else 0
        mirror = [3] if turn // 4 % 2 else []
        clean = self.network(planes.flip(mirror).rot90(turn, (2, 3)), level, step)
        return clean.rot90(-turn, (2, 3)).flip(mirror)

    def _bind(self, space: Space) -> Function:
        autocast = space.context.autocast

        def at(step: int) -> ProxMap:
            level = per_sample(self.levels[step].repeat_interleave(space.shape[1]), 4)

            def denoise(v: Tensor, _step: Tensor) -> Tensor:
                planes = decorrelated(v).flatten(0, 1)[:, None]
                # On a CPU, large planes go one by one to keep the activations small.
                size = max(2**18 // planes[0].numel(), 1) if v.device.type == "cpu" else len(planes)
                parts = zip(planes.split(size), level.split(size), strict=True)
                with torch.autocast(v.device.type, autocast, enabled=autocast is not None):
                    clean = torch.cat([self._denoise(x, sigma, step) for x, sigma in parts])
                return decorrelated(clean.view_as(v), inverse=True)

            return denoise

        steps = [at(step) for step in range(len(self.levels))]
        return Function(steps[-1], certified=False, per_step=steps)
