"""Training the kernel's polish on its own results, as in Ross, Gordon and Bagnell's DAgger."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .._tensors import map_tensors
from .._tone import ToneCurve
from ..estimates.blur import polish, scales, shapes
from ..estimates.blur.fitting import Fitting
from ..estimates.blur.photographs import PhotoBatch, Photographs
from ..estimates.blur.pyramid import Rounds
from ..models.estimator.polisher import Fits, KernelPolisher
from .episodes import TONES, squared
from .estimating import gentle_optimisers, stacked
from .kernel_errors import TrueBlur
from .loop import Objective
from .simulation.cameras import mistaken
from .simulation.handheld import Response, handheld_blur
from .simulation.patches import Patches
from .simulation.snapshots import Snapshot, snapshot

_SIZES = {160: 0.12, 256: 0.4, 320: 0.28, 416: 0.2}
_WHOLE = 0.3  # the share of the photographs that go the whole way from the trained round
_MEMORY = 8000  # examples; a new one costs as much as learning from ten
_PIXELS, _LEAST, _MOST = 160**2, 3, 14  # of the examples that are learned from together
_DECAY = 0.8  # the last share of the steps, in which the learning rate falls


@dataclass(frozen=True, eq=False)
class _Example:
    fits: Fits
    truth: Tensor  # (1, 1, ·, ·), for twice the support

    def turned(self, rng: np.random.Generator) -> _Example:
        turns, mirrored = int(rng.integers(4)), rng.random() < 0.5

        def turn(x: Tensor) -> Tensor:
            return x if x.ndim < 4 else (x.mT if mirrored else x).rot90(turns, (2, 3))

        return map_tensors(turn, self)


class Polishing(Objective):
    """Each seed makes one new example, and recalls a few earlier ones of one support.

    The examples are not part of a checkpoint, so a run that is resumed makes new ones.
    """

    def __init__(self, model: KernelPolisher, patches: Patches, pace: float) -> None:
        super().__init__()
        self.model, self.patches, self.pace = model, patches, pace
        self.memory, self.episode = deque[_Example](maxlen=_MEMORY), iter(list[_Example]())

    def example(self, step: int, slot: int) -> tuple[Tensor, ...]:
        return (torch.randint(2**31, ()),)

    def optimisers(self) -> list[torch.optim.Optimizer]:
        return gentle_optimisers(self.model, 1.2e-3 * self.pace, 0.1, 5, ("forecast.2.weight",))

    def rate(self, step: int, steps: float) -> float:
        # While there are few examples, it must not learn them by heart.
        return min((step + 1) / min(300, steps / 10 + 1), 1.0, (steps - step) / (_DECAY * steps))

    def forward(self, seeds: Tensor) -> Tensor:
        losses = []
        for rng in map(np.random.default_rng, seeds.tolist()):
            with torch.no_grad():
                while (new := next(self.episode, None)) is None:
                    self.episode = self._episode(rng, seeds.device)
            self.memory.append(new)
            losses.append(polish_losses(self.model, self._recalled(rng)))
        return torch.cat(losses).mean()

    def _recalled(self, rng: np.random.Generator) -> _Example:
        shape = self.memory[rng.integers(len(self.memory))].truth.shape
        alike = [each for each in self.memory if each.truth.shape == shape]
        count = min(max(_PIXELS // (shape[-1] // 2) ** 2, _LEAST), _MOST, len(alike))
        chosen = [alike[i].turned(rng) for i in rng.choice(len(alike), count, replace=False)]
        return stacked(chosen)

    def _episode(self, rng: np.random.Generator, device: torch.device) -> Iterator[_Example]:
        def tensor(kernel: np.ndarray) -> Tensor:
            square = squared(kernel, max(kernel.shape))
            return torch.tensor(square, dtype=torch.float32, device=device)[None, None]

        size = int(rng.choice(list(_SIZES), p=list(_SIZES.values())))
        shot = snapshot(rng, self.patches, size, colour=False)
        b, true = torch.tensor(shot.picture, device=device)[None, None] / 255, _mean_kernel(shot)
        photographs = Photographs.of(PhotoBatch(b, None, b.new_ones(1, dtype=torch.bool), None))
        tone, largest = _believed_tone(rng, shot.camera.response, b), min(size // 3, 101)
        whole = rng.random() < _WHOLE
        if whole:
            kernel = Rounds(photographs, largest, tone.gamma > 1).descend(lambda: None).kernel
        else:
            kernel = tensor(_spoiled(rng, true))
        for level in (1, 0) if whole else (int(rng.random() < 0.3),):
            length = polish.GROWTH**level * int(shapes.extent(kernel))
            kernel = scales.entered(kernel, 1, scales.support_for(length, largest + 4))
            start = polish.halved(kernel) if level else kernel
            fitting, own = Fitting.of(photographs, tone, start, level), start
            truth = shapes.resampled(tensor(true), 0.5**level, 2 * start.shape[-1] + 1)
            first = 0 if whole else int(rng.integers(3))
            for noise in polish.NOISES[level][first : None if whole else first + 3]:
                fits = fitting.fits(own, noise * rng.lognormal(0, 0.15))
                yield _Example(fits, truth)
                own = polish.trimmed(self.model(fits)[0])
            kernel = polish.halfway(kernel, own)


def _mean_kernel(shot: Snapshot) -> np.ndarray:
    """That of the picture's middle; a part that is sharp does not count."""
    side = max(max(kernel.shape) for kernel in shot.kernels)
    first, second = (squared(kernel, side) for kernel in shot.kernels)
    share = shot.share.mean() * (shot.kernels[1].size > 1)
    return (1 - share) * first + share * second


def _believed_tone(rng: np.random.Generator, response: Response, like: Tensor) -> ToneCurve:
    """A curve as far from the camera's as an estimate is."""
    if response.is_linear and rng.random() < 0.8:
        return ToneCurve.of(like)
    draws = rng.normal((2.35, 0.5), (0.25, 0.45), (4, 2)).clip(0)
    curves = ToneCurve(*like.new_tensor(draws).T)
    slopes = curves.slope(like.new_tensor(TONES)[None]) / like.new_tensor(response.slope(TONES))
    return map_tensors(lambda x: x[slopes.log().std(1).argmin(), None], curves)


def _spoiled(rng: np.random.Generator, kernel: np.ndarray) -> np.ndarray:
    """A caller's kernel, or a rough estimate: thick, hazy, cut short, or with a stray trail."""
    kernel, choice = np.pad(kernel, 5), rng.random()
    if choice < 0.08:
        return kernel
    kernel = mistaken(rng, kernel)[1]
    if choice < 0.3:
        return kernel
    field = ndimage.gaussian_filter(rng.normal(size=kernel.shape), len(kernel) / 10)
    kernel = kernel * np.exp(rng.uniform(0, 1.2) * field / field.std())
    kernel = ndimage.gaussian_filter(kernel, rng.uniform(0, 0.6 + len(kernel) / 50))
    kernel = (kernel - rng.uniform(0, 0.25) * kernel.max()).clip(0)
    if 0.6 < choice < 0.85:
        haze = ndimage.gaussian_filter(kernel, len(kernel) / rng.uniform(5, 12))
        kernel = kernel + rng.uniform(0.2, 2) * haze * rng.exponential(1, kernel.shape)
    if choice > 0.75:
        stray = handheld_blur(rng, len(kernel))
        side = max(*stray.shape, len(kernel))
        kernel = squared(kernel / kernel.sum(), side) + rng.uniform(0, 0.6) * squared(stray, side)
    return kernel / kernel.sum()


def polish_losses(model: KernelPolisher, example: _Example) -> Tensor:
    blur, (new, forecast) = TrueBlur(example.truth), model(example.fits)
    shift, old, point = (
        blur.shift_to(new),
        example.fits.kernels[:, 1:2],
        torch.ones_like(new[..., :1, :1]),
    )
    distance, error = blur.distance(new, shift), blur.restoration_error(new, shift)
    # Losses that favour the mean of all likely kernels would draw a haze, which restores badly.
    loss = (
        distance + 0.3 * blur.hellinger(new, shift) + (1 - 0.5 * example.fits.facts[:, 1]) * error
    )
    with torch.no_grad():
        shift = blur.shift_to(old)
        before = blur.restoration_error(point, blur.shift_to(point))
        expected = torch.stack(
            [blur.restoration_error(old, shift) - before, (blur.distance(old, shift) + 0.05).log()],
            1,
        )
    foresight = torch.nn.functional.huber_loss(forecast, expected, reduction="none", delta=0.3)
    return loss + 0.3 * foresight.sum(1)
