"""The models of weight format 1, which know only white noise.

They are here to run stored files and pickles. Their parameters always come from those.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._tensors import per_sample
from ..layer.reconstruction import own_copy
from ..layer.scripted import PrescribedStep, ScriptedReconstruction
from ..ops.base import LinearOperator
from ..ops.space import Space
from ..prox.analysis import TV
from ..prox.base import Declared
from ..prox.function import Function, ProxMap
from ..solver.options import bounded_exp, valid_theta
from ..solver.solution import Solution
from .conditions import Conditions, decorrelated
from .filters import FilterNorms

_TV_STEPS = 20


def _blank(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))


class _FixedKernel(nn.Module):
    """Convolution weights, stored as a matrix because the Muon optimiser takes only those."""

    def __init__(self, inputs: int, outputs: int, size: int) -> None:
        super().__init__()
        self.size = size
        self.weight = _blank(outputs, inputs * size * size)

    def forward(self) -> Tensor:
        return self.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)


class _WhiteBlock(nn.Module):
    """A residual block whose only bias is proportional to the noise level."""

    def __init__(self, width: int, steps: int) -> None:
        super().__init__()
        self.first = _FixedKernel(width, width, 3)
        self.second = _FixedKernel(width, width, 3)
        self.bias = _blank(width, 1, 1)
        self.step_bias = _blank(steps, width, 1, 1)

    def forward(self, x: Tensor, step: int) -> Tensor:
        bias = (self.bias + self.step_bias[step]).flatten()
        hidden = F.conv2d(x, self.first(), bias, padding=1).relu_()
        return F.conv2d(hidden, self.second(), padding=1).add_(x)


class UNet(nn.Module):
    """Denoise `(N, 1, H, W)` images, given their noise level `(N, 1, 1, 1)` and the step's number.

    The network sees the image divided by the level, through filters of zero mean. So it commutes
    exactly with a change of intensity scale and offset.
    """

    def __init__(self, widths: Sequence[int], depth: int, steps: int) -> None:
        super().__init__()
        self.stride = 2 ** len(widths)
        self.head = _FixedKernel(1, widths[0], 6)
        self.encode = nn.ModuleList(_WhiteBlock(width, steps) for width in widths[:-1])
        self.down = nn.ModuleList(_FixedKernel(a, b, 2) for a, b in pairwise(widths))
        self.bottom = nn.ModuleList(_WhiteBlock(widths[-1], steps) for _ in range(depth))
        self.up = nn.ModuleList(_FixedKernel(a, b, 2) for a, b in pairwise(widths))
        self.decode = nn.ModuleList(_WhiteBlock(width, steps) for width in widths[:-1])
        self.tail = _FixedKernel(widths[0], 4, 3)

    def forward(self, image: Tensor, level: Tensor, step: int) -> Tensor:
        height, width = image.shape[-2:]
        padding = (2, 2 + -width % self.stride, 2, 2 + -height % self.stride)
        padded = F.pad(image / level, padding, mode="replicate")
        head = self.head()
        # In half precision the local mean would drown the detail.
        with torch.autocast(image.device.type, enabled=False):
            x = F.conv2d(padded, head - head.mean((2, 3), keepdim=True), stride=2)
        x = x.contiguous(memory_format=torch.channels_last)
        skips = []
        for block, down in zip(self.encode, self.down, strict=True):
            skips.append(block(x, step))
            x = F.conv2d(skips[-1], down(), stride=2)
        for block in self.bottom:
            x = block(x, step)
        for block, up in zip(self.decode[::-1], self.up[::-1], strict=True):
            x = block(F.conv_transpose2d(x, up(), stride=2).add_(skips.pop()), step)
        noise = F.pixel_shuffle(F.conv2d(x, self.tail(), padding=1), 2)
        return image - level * noise[..., :height, :width]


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
        self.level, self.prior_beta, self.data_beta = (_blank(steps, 3) for _ in range(3))
        self.theta, self.mu = _blank(steps), _blank(steps)

    def first_guess(self, operator: LinearOperator, b: Tensor, conditions: Conditions) -> Tensor:
        """A few steps of TV deblurring. `operator` selects entries of a `Blur`."""
        weight = conditions.rough_tv_weight()
        gradient_beta = 15 * weight / conditions.scale
        beta = [(2 * gradient_beta).clamp(0.02, 1), gradient_beta]
        layer = ScriptedReconstruction(
            operator, TV(kind="coupled"), [PrescribedStep(beta)] * _TV_STEPS
        )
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
        cues = [
            PrescribedStep([data_beta[k], prior_beta[k]], mu[k], theta[k]) for k in range(len(mu))
        ]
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


class FilterBank(nn.Module):
    """`groups` groups of `members` zero-mean filters, with laws for their weight and delta."""

    def __init__(self, groups: int = 8, members: int = 3, size: int = 5) -> None:
        super().__init__()
        self.architecture = {"groups": groups, "members": members, "size": size}
        self.filters = _blank(groups, members, size, size)
        self.weight, self.delta = _blank(groups, 3), _blank(groups, 3)

    def prior(self, conditions: Conditions) -> FilterNorms:
        """The prior for these measurements."""
        features = conditions.features()
        weight = conditions.rough_tv_weight()[:, None] * bounded_exp(features @ self.weight.T)
        delta = conditions.scale[:, None] * bounded_exp(features @ self.delta.T)
        weight, delta = (x[:, None, :, None, None, None] for x in (weight, delta))
        return FilterNorms(self.filters, weight, delta)
