"""One simulated photograph on its way from coarse to fine, as the estimator takes it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._tensors import map_tensors
from .._tone import ToneCurve
from ..estimates.blur import scales
from ..kernels import batches
from ..models.estimator.round import Estimate, View, compressed
from .simulation.cameras import mistaken
from .simulation.handheld import handheld_blur
from .simulation.patches import Patches
from .simulation.snapshots import snapshot

_SIZES = {128: 0.1, 192: 0.17, 256: 0.2, 384: 0.4, 512: 0.13}
# The regions for each support. Larger ones teach it to make use of cleaner evidence.
_REGIONS = {15: (96, 96, 128, 192), 23: (96, 128, 192), 31: (128, 128, 192), 45: (128, 192, 192)}
_REGIONS |= {63: (192, 192, 256), 81: (256,), 105: (256,)}
TONES = np.linspace(0.1, 0.95, 12)  # the values at which a curve is scored


@dataclass(frozen=True, eq=False)
class Truth:
    """That of a region at one scale."""

    sharp: Tensor  # (1, 1, H, W), in `compressed` values
    kernels: Tensor  # (1, 2, side, side), for twice the support
    share: Tensor  # (1, 1, H, W), of the second
    log_slopes: Tensor  # (1, len(TONES)), of the tone curve
    curved: Tensor  # (1,)
    tone_given: Tensor  # (1,)


class Episode:
    view: View
    truth: Truth
    rounds: int  # that are left on this level

    def __init__(self, rng: np.random.Generator, patches: Patches, device: torch.device) -> None:
        self.rng, self.device = rng, device
        self.size = int(rng.choice(list(_SIZES), p=list(_SIZES.values())))
        self.shot = shot = snapshot(rng, patches, self.size, colour=rng.random() < 0.3)
        self.values = self._tensor(np.atleast_3d(shot.picture).transpose(2, 0, 1)) / 255
        self.light = self._tensor(np.atleast_3d(shot.light).mean(2)[None])
        side = max(max(kernel.shape) for kernel in shot.kernels)
        self.kernels = torch.cat([self._tensor(squared(k, side)[None]) for k in shot.kernels])
        self.tone_given = shot.camera.response.is_linear and rng.random() < 0.25
        tone = ToneCurve.of(self.values) if self.tone_given else scales.first_tone(self.values)
        self.level, start = (
            scales.coarsest_level(shot.picture.shape[:2]),
            self.values.new_ones(1, 1, 1, 1),
        )
        choice = rng.random()
        if choice < 0.12:  # the caller has the kernel, or a guess of it
            self.level = 0
            start = self.kernels[:1] if rng.random() < 0.5 else self._guess()
        # Without kernels that say nothing of the picture, the forecasts would just read the kernel.
        unrelated = choice > (0.5 if shot.kernels[0].size == 1 else 0.8)
        if unrelated:
            self.level, other = 0, handheld_blur(rng, 31)
            start = self._tensor(squared(other, max(other.shape))[None])
        self._enter(Estimate(start, tone), 1)
        self.rounds = int(rng.integers(1, 3)) if unrelated else self.rounds

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(x, np.float32))[None].to(self.device)

    def _guess(self) -> Tensor:
        """The true kernel at this level, with mistakes."""
        kernel = np.pad(self.kernels[0, 0].cpu().numpy().astype(float), 3)
        guess = self._tensor(mistaken(self.rng, kernel)[1][None])
        factor = self.rng.uniform(0.85, 1.1) / 2**self.level
        return batches.resampled(guess, factor, 2 * int(len(kernel) * factor / 2) + 3)

    @property
    def shape(self) -> tuple[int, int, bool, bool]:
        """Episodes that agree in this can share a batch."""
        fresh = self.estimate.light is None
        return self.view.values.shape[-1], self.estimate.kernel.shape[-1], self.view.reduced, fresh

    def _enter(self, old: Estimate, factor: float) -> None:
        rng, level = self.rng, self.level
        largest = min(self.size / 3, 101) / 2**level + 4
        support = scales.support_for(factor * int(batches.extent(old.kernel)), largest)
        kernel = scales.entered(old.kernel, factor, support)
        if rng.random() < 0.04:  # a kernel and its half turn pass the same frequencies
            kernel = kernel.flip(2, 3)
        # The coarse scales take more rounds, over which a scene's own lines creep into a kernel.
        self.estimate = Estimate(kernel, old.tone)
        self.rounds = int(rng.integers(2, 6 + 2 * min(level, 2)))
        whole = scales.view_at(self.values, None, old.tone, level)
        size = (min(int(rng.choice(_REGIONS[support])), whole.values.shape[-1]),) * 2
        scores = scales.promise(whole.values, whole.mask, size)
        corner = scales.best_corner(scores * torch.rand_like(scores) ** rng.choice([0, 3]))

        def cut(x: Tensor) -> Tensor:
            return scales.cut(x, corner, size)

        self.view, camera = map_tensors(cut, whole), self.shot.camera
        sharp = camera.response.to_values(cut(scales.halved(self.light, level))[0, 0].cpu().numpy())
        self.truth = Truth(
            compressed(self._tensor((sharp if level else camera.sharpened(sharp))[None])),
            batches.resampled(self.kernels, 0.5**level, 2 * support + 1).transpose(0, 1),
            cut(scales.halved(self._tensor(self.shot.share[None]), level)),
            self._tensor(np.log(camera.response.slope(TONES))),
            kernel.new_tensor([not camera.response.is_linear]),
            kernel.new_tensor([self.tone_given]),
        )

    def advance(self, new: Estimate, distance: float) -> bool:
        """Take a round's result, which is that far from the truth. False once it has ended."""
        self.estimate = replace(new, tone=self.estimate.tone) if self.tone_given else new
        self.rounds -= 1
        if self.rounds:
            return True
        if self.level == 0:
            return False
        kernel = new.kernel
        # From a hopeless kernel, the finer and dearer scales would teach little.
        if distance > self.rng.uniform(1.0, 2.0):
            kernel = self._guess()
        self.level -= 1
        self._enter(Estimate(kernel, self.estimate.tone), 2)
        return True


def squared(kernel: np.ndarray, side: int) -> np.ndarray:
    return np.pad(kernel, [((side - n) // 2,) * 2 for n in kernel.shape])
