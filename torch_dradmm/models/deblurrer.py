"""The learned prior: a few DR-ADMM steps with a robust data term, and a network as their prox."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._precision import has_bfloat16
from .._tensors import choose_rows, per_sample
from ..layer.reconstruction import own_copy
from ..layer.scripted import PrescribedStep, ScriptedReconstruction
from ..ops.space import Space
from ..prox.base import Declared
from ..prox.function import Function
from ..solver.options import bounded_exp, valid_theta
from ..solver.solution import Solution
from .conditions import decorrelated, is_grey
from .frame import FEATURES, Frame
from .misfit import ReadsMisfit, misfit_maps, power_law
from .network import RecurrentUNet, padded

# The farthest that the network may move a pixel, in units of the noise level. The prox of a norm
# has such a limit too. It keeps errors beside a bright star from spreading over the sky.
_REACH = 24.0
_INNER_ITERATIONS = 3  # conjugate-gradient steps, where the blur varies
_FLARE = 0.02  # light added before the curve is linearised, which is too steep at black
LARGE = 128**2  # pixels; below this, a lower precision saves little time


def _law(constant: Tensor, of_noise: float = 0.0) -> nn.Parameter:
    """The exponents `(steps, FEATURES)` of a power law that starts as a power of the noise."""
    exponents = torch.stack([constant, torch.full_like(constant, of_noise)], 1)
    return nn.Parameter(F.pad(exponents, (0, FEATURES - 2)))


class CameraDeblurrer(ReadsMisfit):
    """The learned prior: unrolled DR-ADMM steps, with recurrent U-Nets as their prox.

    Each step has its own θ and μ. Its penalties, its Huber limit and the networks' noise level are
    power laws in the features of the `Frame`, so that one model serves every camera. Each pixel's
    data are weighted by a power law in the misfit of the first guess, which the networks also see.

    One network restores the brightness. A smaller one, guided by it, restores both colour
    differences. Pictures that are not RGB go through the first network channel by channel.
    """

    def __init__(
        self,
        widths: Sequence[int] = (48, 64, 96),
        colour_widths: Sequence[int] = (32, 48, 64),
        depth: int = 2,
        steps: int = 7,
    ) -> None:
        super().__init__(steps)
        self.architecture: dict[str, Any] = {
            "widths": list(widths),
            "colour_widths": list(colour_widths),
            "depth": depth,
            "steps": steps,
        }
        self.brightness = RecurrentUNet((1, 2, 1), widths, depth, steps, FEATURES)
        self.colour = RecurrentUNet((2, 3, 2), colour_widths, 1, steps, FEATURES, widths[0])
        # Untrained, the networks are asked to remove 4 times the noise at first, and 1.8 at last.
        level = torch.linspace(math.log(4), math.log(1.8), steps)
        self.level = _law(level, -0.35)
        self.data_beta = _law(torch.zeros(steps))
        self.prior_beta = _law(math.log(0.4) - 2 * level, 0.7)
        self.pull = _law(torch.full((steps,), math.log(3)))
        self.theta = nn.Parameter(torch.zeros(steps))
        self.mu = nn.Parameter(torch.full((steps,), math.log(0.02)))

    def restore(self, frame: Frame, guess: Tensor, **options: Any) -> tuple[Tensor, Solution]:
        """Run `forward`, in bfloat16 as in training if that is faster and no gradient is needed."""
        tracked = guess.requires_grad or (torch.is_grad_enabled() and self.mu.requires_grad)
        quick = guess.dtype == torch.float32 and not tracked and has_bfloat16(guess.device)
        quick = quick and guess[0, 0].numel() >= LARGE
        if not quick or torch.is_autocast_enabled(guess.device.type):
            return self(frame, guess, **options)
        with torch.autocast(guess.device.type, torch.bfloat16):
            return self(frame, guess, **options)

    def forward(self, frame: Frame, guess: Tensor, **options: Any) -> tuple[Tensor, Solution]:
        """Take the steps from `guess`. Returns the networks' last output and the solver's state."""
        features = frame.features()
        with torch.autocast(guess.device.type, enabled=False):
            misfit = misfit_maps(frame, guess)
            laws = self.level, self.data_beta, self.prior_beta, self.pull
            level, data_beta, prior_beta, pull = (
                bounded_exp(law.to(guess.dtype) @ features.T) for law in laws
            )
            mu, theta = (
                bounded_exp(self.mu.to(guess.dtype)),
                valid_theta(self.theta.to(guess.dtype)),
            )
        cues = [
            PrescribedStep(
                [data_beta[k], prior_beta[k]], mu[k, None], theta[k, None], _INNER_ITERATIONS
            )
            for k in range(len(mu))
        ]
        blur, prior = frame.blur, _Stepwise(_Networks(self, frame, guess, level, misfit))
        # The networks' strength follows the local gain, and so the data term's must too.
        unit = frame.gain if frame.tone is None else blur(frame.scene_gain)
        fit = frame.fidelity(unit, list(pull), lambda k: power_law(self.misfit[k, None], misfit))
        layer = ScriptedReconstruction(blur, prior, cues, fidelity=fit, **options)
        blurred = blur(guess)
        # Where the residual exceeds the Huber limit, the data's block starts only that far from the
        # guess.
        limits = (4 * frame.gain * x for x in (frame.low, frame.high))
        blurred = blurred - (blurred - frame.b).clamp(*limits)
        solution = layer.solve(frame.b, (guess, (blurred, guess), None))
        blank = frame.span() <= 0.01 * frame.conditions.scale  # there is nothing to restore
        x = choose_rows(blank, guess, own_copy(layer, solution, prior))
        if frame.colour:
            x = choose_rows(is_grey(frame.b), x.mean(1, keepdim=True).expand_as(x), x)
        return x, solution


class _Stepwise(Declared):
    samplewise = _certified = False

    def __init__(self, networks: _Networks) -> None:
        super().__init__()
        self.networks, self.model = networks, networks.model

    def _bind(self, space: Space) -> Function:
        count, autocast = len(self.networks.levels), space.context.autocast
        steps = [partial(self.networks.prox, step, autocast) for step in range(count)]
        return Function(steps[-1], certified=False, per_step=steps)


class _Networks:
    """The networks as a prox. They also see their last result, and where data are missing."""

    def __init__(
        self, model: CameraDeblurrer, frame: Frame, guess: Tensor, level: Tensor, misfit: Tensor
    ) -> None:
        self.model, self.is_rgb, self.frame = model, frame.colour, frame
        repeats = 1 if frame.colour else guess.shape[1]
        self.features = frame.features().repeat_interleave(repeats, 0)
        self.levels = (level * frame.conditions.noise).repeat_interleave(repeats, 1)
        self.stride = max(model.brightness.stride, model.colour.stride)
        misfit = F.avg_pool2d(padded(misfit, self.stride), 2).repeat_interleave(repeats, 0)
        self.misfit = misfit.to(model.mu.dtype, memory_format=torch.channels_last)
        gaps = frame.gaps()
        self.gaps = 4 * (gaps.mean(1, keepdim=True) if frame.colour else self._planes(gaps))
        # For each step the last result and both memories. A recomputed step finds its own again.
        self.before: dict[int, tuple[Tensor, Any, Any]] = {0: (guess, (), ())}

    def _planes(self, x: Tensor) -> Tensor:
        return decorrelated(x) if self.is_rgb else x.flatten(0, 1)[:, None]

    def _as_values(self, light: Tensor) -> tuple[Tensor, Tensor]:
        """The file's values for `light`, and the slope that converts changes of one into the other.

        The networks were trained on values, so the tone curve is linearised about their last
        result.
        """
        tone = self.frame.tone
        if tone is None:
            return light, self.frame.gain
        values = tone.to_values(light.relu() + _FLARE)
        # A dark pixel beside bright ones has their noise, and shows it more.
        return values, (tone.gain(values) * self.frame.scene_gain).sqrt()

    def prox(self, step: int, autocast: torch.dtype | None, v: Tensor, _: Tensor) -> Tensor:
        last, memory, colour_memory = self.before[step]
        if not torch.is_grad_enabled():
            del self.before[step]
        level, model, frame = per_sample(self.levels[step], 4), self.model, self.frame
        shown, gain = self._as_values(last)
        changes = self._planes((v - last) / gain) / level
        pictures = self._planes(shown) / level + changes
        known = self.features, self.misfit, step

        def inputs(part: slice) -> Tensor:
            return padded(
                torch.cat([pictures[:, part], changes[:, part], self.gaps], 1), self.stride
            )

        with torch.autocast(v.device.type, autocast, enabled=autocast is not None):
            noise, memory = model.brightness(inputs(slice(1)), *known, memory)
            if self.is_rgb:
                of_colour, colour_memory = model.colour(
                    inputs(slice(1, 3)), *known, colour_memory, memory[0]
                )
                noise = torch.cat([noise, of_colour], 1)
        noise = _REACH * level * torch.tanh(noise[..., : v.shape[2], : v.shape[3]] / _REACH)
        x = v - gain * (decorrelated(noise, inverse=True) if self.is_rgb else noise.view_as(v))
        x = x if frame.tone is None else x.relu()
        self.before[step + 1] = x, memory, colour_memory
        return x
