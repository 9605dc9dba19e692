"""The losses of the two priors, on photographs from simulated cameras."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._tensors import per_sample, sample_mean
from ..layer.reconstruction import InnerReconstruction
from ..models.convex import AdaptiveFilters
from ..models.deblurrer import CameraDeblurrer
from ..models.estimator.round import compressed
from ..models.frame import Frame, rough_tv
from ..ops import Blur
from .captures import CaptureDataset, as_frame
from .loop import Objective, steady_rate
from .muon import Muon


def _network_optimisers(network: nn.Module, rate: float) -> list[torch.optim.Optimizer]:
    """Muon for the convolutions and Adam for the biases."""
    matrices = [p for p in network.parameters() if p.ndim == 2]
    biases = [p for p in network.parameters() if p.ndim != 2]
    return [Muon(matrices, rate, weight_decay=0.02), torch.optim.Adam(biases, 3 * rate)]


class _Photographing(Objective):
    def __init__(self, captures: CaptureDataset, pace: float, mixed_precision: bool) -> None:
        """`pace` is a factor on the learning rates."""
        super().__init__()
        self.captures, self.pace, self.mixed_precision = captures, pace, mixed_precision

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        return self.captures.example(step, slot)

    def rate(self, step: int, steps: float) -> float:
        return steady_rate(step, steps, warm_up=30)

    def restored(self, frame: Frame, guess: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, scene: Tensor, scored: Tensor, white: Tensor, *batch: Tensor) -> Tensor:
        """Squared error, in units between the typical one at this noise and the first guess's."""
        frame = as_frame(*batch[:-1])
        guess = rough_tv(frame, hard=bool(batch[-1].any()))
        white = per_sample(white, 4)
        # The eye forgives an error beside a far brighter light.
        weight = scored / (F.max_pool2d(scene.minimum(white), 5, 1, 2) / 1.5).clamp_min(1).square()

        def error(x: Tensor) -> Tensor:
            x = frame.values(x)
            x = x if frame.tone is None else compressed(x)  # a lamp may be a hundred times white
            shown = torch.where(scene < white, x - scene, (x - white).clamp(max=0))
            return sample_mean(shown.square() * weight) / sample_mean(scored)

        typical = 1e-3 * (frame.conditions.noise.clamp_min(0.002) / 0.01) ** 0.75
        easy = error(guess) + 0.05 * typical
        losses = error(self.restored(frame, guess)) / ((typical * easy).sqrt() + 0.3 * easy)
        return (2 * torch.log1p(losses / 2)).mean()  # no single failure takes over a step


class LearnedPhotographing(_Photographing):
    size, partial = 80, True

    def __init__(
        self, model: CameraDeblurrer, captures: CaptureDataset, pace: float, mixed_precision: bool
    ) -> None:
        super().__init__(captures, pace, mixed_precision)
        self.model = model

    def optimisers(self) -> list[torch.optim.Optimizer]:
        return [
            *_network_optimisers(self.model.brightness, 8e-4 * self.pace),
            *_network_optimisers(self.model.colour, 1.5e-3 * self.pace),
            torch.optim.Adam(self.model.parameters(recurse=False), 3e-3 * self.pace),
        ]

    def restored(self, frame: Frame, guess: Tensor) -> Tensor:
        with torch.autocast(guess.device.type, torch.bfloat16, self.mixed_precision):
            return self.model(frame, guess)[0]


class ConvexPhotographing(_Photographing):
    """Trains the convex prior near its minimiser: only the second half of the steps is recorded."""

    size = 64

    def __init__(
        self,
        model: AdaptiveFilters,
        captures: CaptureDataset,
        pace: float,
        mixed_precision: bool,
    ) -> None:
        super().__init__(captures, pace, mixed_precision)
        self.model = model.requires_grad_(False)
        for parameter in model.parameters(recurse=False):
            parameter.requires_grad_()

    def optimisers(self) -> list[torch.optim.Optimizer]:
        own = dict(self.model.named_parameters(recurse=False))
        filters: dict[str, Any] = {"params": [own.pop("filters")], "lr": 3e-3 * self.pace}
        return [torch.optim.Adam([filters, {"params": list(own.values())}], 1.5e-2 * self.pace)]

    def restored(self, frame: Frame, guess: Tensor) -> Tensor:
        with (
            torch.no_grad(),
            torch.autocast(guess.device.type, torch.bfloat16, self.mixed_precision),
        ):
            guess = self.model.pilot(frame, guess)[0]
        prior = self.model.prior(frame, guess)
        fit = frame.fidelity(frame.mean_gain())
        layer = InnerReconstruction(
            Blur(frame.kernel), prior, fidelity=fit, unroll=11, schedule="none"
        )
        with torch.no_grad():
            near = layer.solve(frame.b, guess)
        return layer(frame.b, near)
