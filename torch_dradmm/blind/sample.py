"""A part of each photograph, restored quickly, against which a kernel or a curve is fitted."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from .._tensors import map_tensors, per_sample
from .._tone import ToneCurve
from ..estimates.robust import median, quantiles
from ..learned.conditions import Conditions
from ..learned.deblurrer import CameraDeblurrer
from ..learned.estimator.fits import joined
from ..learned.frame import TRAITS, Frame
from ..learned.guess import first_guess
from ..learned.weights import load_model, shipped_path
from ..ops.transforms import fast_size
from .photographs import Photographs

_FINEST = 0.012  # the most noise, as a share of the scale
_PULL = 3.0  # the limit on a pixel's, in units of the noise


class Sample:
    """Its pictures are `(N, regions, H, W)`, on a periodic grid with room for the kernel's side."""

    def __init__(
        self, photographs: Photographs, tone: ToneCurve, side: int, pixels: int, level: int = 0
    ) -> None:
        view = photographs.regions(tone, level, max(4 * side, 144), max(pixels, (4 * side) ** 2))
        frame = view.values.shape[2:]
        self.grid = [fast_size(n + side + 3) for n in frame]
        pads = (0, self.grid[1] - frame[1], 0, self.grid[0] - frame[0])
        self.tone, self.values = tone, joined(view.values, self.grid)
        self.light = tone.to_light(self.values)
        self.seen, self.clipped = F.pad(view.seen, pads) > 0.7, F.pad(view.clipped, pads) > 0.1
        low, high = quantiles(view.values, [0.02, 0.98])
        self.scale = ((high - low) / 0.8).clamp_min(0.05)
        # The rounds assume noise in proportion to it, and must not assume less than there is.
        grain = median(F.avg_pool2d(view.values, 2).diff(2, 2).diff(2, 3).abs()) / 2
        self.scale = self.scale.maximum(grain / _FINEST)

    def filtered(self, x: Tensor, transfer: Tensor) -> Tensor:
        return irfft2(rfft2(x) * transfer, self.grid)

    def restored(self, kernel: Tensor, noise: float, learned: bool = False) -> Tensor:
        """The scene's light, by TV or the learned prior. `noise` is a share of the contrast."""
        kernel, scale, tone = map_tensors(
            lambda x: x.repeat_interleave(self.light.shape[1], 0), (kernel, self.scale, self.tone)
        )
        b, seen, clipped = (x.flatten(0, 1)[:, None] for x in (self.light, self.seen, self.clipped))
        limit, traits = seen * per_sample(_PULL * noise * scale, 4), b.new_zeros(len(b), TRAITS)
        conditions = Conditions.of(noise * scale, scale, kernel)
        frame = Frame(b, -limit, limit * ~clipped, kernel, conditions, traits, tone)
        with torch.autocast(b.device.type, enabled=False):
            x = first_guess(frame)
            if learned:
                model = load_model(shipped_path("learned"), b)
                assert isinstance(model, CameraDeblurrer)
                x = model.restore(frame, x)[0]
        return x.view_as(self.light)
