"""Training the kernel's estimator on its own earlier results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import map_tensors, per_sample, sample_mean, sample_sum
from ..kernels import batches
from ..models.estimator.round import CELL, Estimate, KernelRound, RoundResult, View
from .episodes import TONES, Episode, Truth
from .kernel_errors import TrueBlur, delay
from .loop import Objective, steady_rate
from .muon import Muon
from .simulation.patches import Patches

T = TypeVar("T")
_POOL = 96  # episodes under way; the rounds of one step then come from different photographs
_PIXELS, _MOST = 200**2, 6  # of the episodes that take a round together
_WIDEST = 1.0  # in the logarithm: how far a gradient may exceed the usual one
_NEAR = 0.35  # a distance from the true kernel


class Estimating(Objective):
    """Each example is a seed for one round of a few episodes. No gradient joins two rounds.

    The episodes are not part of a checkpoint, so a run that is resumed starts new ones.
    """

    def __init__(
        self, model: KernelRound, patches: Patches, pace: float, mixed_precision: bool
    ) -> None:
        super().__init__()
        self.model, self.patches, self.pace = model, patches, pace
        self.mixed_precision, self.pool = mixed_precision, list[Episode]()
        for network in (model.picture, model.kernel):
            network.tail.register_forward_hook(_SampleClipping())

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        return (torch.randint(2**31, ()),)

    def optimisers(self) -> list[torch.optim.Optimizer]:
        """The untrained round already works, and the noise of a larger step would undo that. So
        its networks' tails learn more slowly."""
        named, rate = dict(self.model.named_parameters()), 1.2e-3 * self.pace
        tails = [named.pop(name) for name in list(named) if ".tail." in name]
        last = ("cells.2.weight", "tone.2.weight")
        hidden = [n for n, p in named.items() if p.ndim == 2 and not n.endswith(last)]
        matrices = [named.pop(name) for name in hidden]
        return [
            Muon(matrices, rate, weight_decay=0.03),
            torch.optim.Adam(named.values(), rate / 2, (0.9, 0.98)),
            torch.optim.Adam(tails, rate / 6, (0.9, 0.98)),
        ]

    def rate(self, step: int, steps: float) -> float:
        return steady_rate(step, steps, decay=0.6)

    def forward(self, seeds: Tensor) -> Tensor:
        rounds = [self._round(np.random.default_rng(seed), seeds.device) for seed in seeds.tolist()]
        return torch.cat(rounds).sum() / (2 * len(rounds))

    def _round(self, rng: np.random.Generator, device: torch.device) -> Tensor:
        for _ in range(min(_POOL - len(self.pool), 2)):
            self.pool.append(
                Episode(np.random.default_rng(rng.integers(2**63)), self.patches, device)
            )
        shape = self.pool[0].shape
        group = [each for each in self.pool if each.shape == shape]
        group = group[: min(max(_PIXELS // shape[0] ** 2, 1), _MOST)]
        view, old, truth = (
            _stacked([getattr(each, name) for each in group])
            for name in ("view", "estimate", "truth")
        )
        outcome = self.model(view, old, self.mixed_precision)
        losses, distances = round_losses(view, old, outcome, truth)
        for row, (episode, distance) in enumerate(zip(group, distances.tolist(), strict=True)):
            self.pool.remove(episode)
            if episode.advance(_row(outcome.estimate, row), distance):
                self.pool.append(episode)
        # The few pixels of a coarse scale say little, and its gradient is mostly noise.
        return losses * min(shape[0] / 64, 1)


class _SampleClipping:
    """Limits each sample's gradient at a layer's output. A bright lamp's can be a hundredfold."""

    def __init__(self) -> None:
        self.usual: Tensor | None = None  # the running mean of the logarithm of its norm

    def __call__(self, _: object, __: object, output: Tensor) -> None:
        if output.requires_grad:
            output.register_hook(self._clipped)

    def _clipped(self, gradient: Tensor) -> Tensor:
        size = (sample_sum(gradient.float().square()) + 1e-20).log() / 2
        self.usual = size.mean() if self.usual is None else self.usual.lerp(size.mean(), 0.01)
        factor = (self.usual + _WIDEST - size).clamp(max=0).exp()
        return gradient * per_sample(factor.to(gradient.dtype), 4)


def _stacked(parts: Sequence[T]) -> T:
    return map_tensors(lambda *rows: torch.cat(rows), *parts)


def _row(estimate: Estimate, row: int) -> Estimate:
    return map_tensors(lambda x: x[row, None].detach(), estimate)


def round_losses(
    view: View, old: Estimate, outcome: RoundResult, truth: Truth
) -> tuple[Tensor, Tensor]:
    """Each sample's loss, and the distance of its new kernel from the true one."""
    count, blur = len(old.kernel), TrueBlur(truth.kernels.flatten(0, 1)[:, None])
    new, before = (x.repeat_interleave(2, 0) for x in (outcome.estimate.kernel, old.kernel))
    edges = _cell_contrast(view.values)
    edges, share = edges / edges.sum((2, 3), keepdim=True), F.avg_pool2d(truth.share, CELL)
    second = sample_sum(edges * share)
    shares = torch.stack([1 - second, second], 1)  # of the two kernels in the evidence

    shift, point = blur.shift_to(new), torch.ones_like(new[..., :1, :1])
    distance, excess, error = (
        (shares * measure(new, shift).view(count, 2)).sum(1)
        for measure in (blur.distance, blur.excess, blur.restoration_error)
    )
    shift = blur.shift_to(before)
    errors = [
        blur.restoration_error(point, blur.shift_to(point)),
        blur.restoration_error(before, shift),
    ]
    of_first, of_second = torch.stack(errors, 1).view(count, 2, 2, 1, 1).unbind(1)
    expected = torch.lerp(of_first, of_second, share)
    foresight = sample_sum(
        edges * F.huber_loss(outcome.errors[:, 0], expected, reduction="none", delta=0.3)
    )

    shift = shift.view(count, 2, 2)
    shift = torch.where(second[:, None] > 0.5, shift[:, 1], shift[:, 0])
    picture = _picture_loss(outcome.guess, view.values, truth.sharp, shift)
    tone = _tone_loss(outcome, view, edges, truth)
    # Far from the truth, the safest restoration is none, and a kernel would shrink to a spike.
    near = torch.sigmoid((_NEAR - distance.detach()) / 0.06) * (0.3 if view.reduced else 1)
    kernel = 1.2 * distance + 2 * excess + near * (error - error.detach())
    return kernel + 0.6 * picture + 0.6 * foresight + tone, distance.detach()


def _picture_loss(guess: Tensor, values: Tensor, sharp: Tensor, shift: Tensor) -> Tensor:
    """The guess sits where its kernel puts it, so the truth is moved there."""
    padded = F.pad(sharp, [16] * 4, mode="replicate")
    grid = tuple(padded.shape[2:])
    moved = torch.fft.irfft2(torch.fft.rfft2(padded) * delay(-shift, grid), grid)[
        ..., 16:-16, 16:-16
    ]
    down, across = (
        (batches.offsets(values.shape[-1], values).add(0.5) + shift[:, axis, None]).abs()
        < values.shape[-1] / 2 - 2
        for axis in (0, 1)
    )
    inside = (down[:, :, None] & across[:, None])[:, None]
    # An error above white matters less: it does not show, and only tells how bright a lamp is.
    error = 0.6 * (guess.clamp(max=1) - moved.clamp(max=1)) + 0.4 * (guess - moved)
    return (sample_mean(error.square() * inside) + 1e-4).log() + 6


def _tone_loss(outcome: RoundResult, view: View, edges: Tensor, truth: Truth) -> Tensor:
    """Only the ratios of a curve's slopes matter, and only at values where there are edges."""
    tones = view.values.new_tensor(TONES)
    apart = F.avg_pool2d(view.values, CELL).flatten(1)[..., None] - tones
    weights = (edges.flatten(1)[..., None] * torch.exp(-(apart / 0.15).square())).sum(1) + 1e-3
    weights = weights / weights.sum(1, keepdim=True)
    error = outcome.curve.slope(tones[None]).log() - truth.log_slopes
    error = error - (weights * error).sum(1, keepdim=True)
    shape = ((weights * error.square()).sum(1) + 1e-4).sqrt()
    kind = F.binary_cross_entropy_with_logits(outcome.curved, truth.curved, reduction="none")
    return (1 - truth.tone_given) * (0.2 * kind + truth.curved * shape)


def _cell_contrast(values: Tensor) -> Tensor:
    """The power of the edges in each cell, where a restoration gains or loses."""
    power, mean = (F.avg_pool2d(x, CELL, ceil_mode=True) for x in (values.square(), values))
    return power - mean.square() + 1e-4
