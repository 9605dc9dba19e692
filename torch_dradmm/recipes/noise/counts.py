"""The noise model of photon counts, behind a camera's gain and read noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..._checks import require
from ..._tensors import per_sample, ratio, root, sample_mean
from ...estimates import statistics
from ...estimates.noise.counts import gain_of, variance_curve
from ...estimates.scene import Scene
from ...prox import Prox
from ...prox.fidelities import NEGATIVE_COUNTS, ShiftedPoisson
from ..measurement import Measurement
from .base import NoiseModel

_MANY_ZEROS = 0.01  # the share of exact zeros from which the data are taken as pure photon counts
_SCALINGS = 4
_MOST_SAY = 10  # the most weight of a pixel in the flux correction, in units of the typical light
_LOW_COUNTS = 5  # below this mean, medians of whole numbers say little


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(NoiseModel):
    """Photon counts, whose variance is gain · (mean − background) + read_noise².

    This is also gain · (mean + shift), so the counts plus `shift` follow a scaled Poisson law.
    `background` broadcasts against the data, and the other tensors are `(N,)`. A gain of 0 means
    that it could not be estimated.
    """

    background: Tensor = field()
    gain: Tensor | None = None
    read_noise: Tensor | None = None
    shift: Tensor | float = 0.0
    full_scale: int = 1  # the counts that a value of 1 stands for
    plain: bool = False  # the textbook likelihood: nothing is estimated or corrected
    counts = True

    def fitted(self, data: Measurement) -> NoiseModel:
        """Estimate the gain and the shift from how the variance grows with the mean."""
        b, informative = data.b, data.coverage.informative
        if self.read_noise is None:
            require(
                b >= 0, NEGATIVE_COUNTS + " For a camera's values below zero, give read_noise=."
            )
        if self.background.any():
            _require_below(self.background, b, data.coverage.mask)
        if self.plain and self.gain is None and self.read_noise is None:
            return self
        means, variances, usable = variance_curve(b, informative)
        gain = gain_of(means, variances, usable) if self.gain is None else self.gain
        pure = sample_mean(((b == 0) & informative).to(b.dtype)) > _MANY_ZEROS
        (lowest,) = statistics.quantiles(b, [0.001], informative)
        known = (gain > 0) & usable[:, 0] & ~pure
        shift = known * torch.maximum(ratio(variances[:, 0], gain) - means[:, 0], -lowest)
        if self.read_noise is None:
            return replace(self, gain=gain * known if self.gain is None else gain, shift=shift)
        dark, variance = sample_mean(self.background), self.read_noise.square()
        if self.gain is None:
            slope = ratio(variances[:, 0] - variance, means[:, 0] - dark)
            gain = torch.where(gain > 0, gain, torch.maximum(slope, 0.01 * self.read_noise))
            gain = gain * (known | (variance > 0))
        # A shift below −dark is a bias that `background` leaves out, and no read noise explains it.
        shift = (gain > 0) * (ratio(variance, gain) + shift.minimum(-dark))
        return replace(self, gain=gain, shift=shift)

    def scene(self, data: Measurement) -> Scene:
        b, informative = data.b, data.coverage.informative
        steps = b.diff().abs().flatten(1) if b.shape[-1] > 1 else b.flatten(1)
        unit = torch.where(steps > 0, steps, torch.inf).amin(1).nan_to_num(posinf=0)
        mean = statistics.mean(b, statistics.ordinary(b, informative))
        low = (mean < _LOW_COUNTS * unit) & (b.flatten(1).amin(1) >= 0)
        noise = torch.where(low, root(unit * mean), data.physics.measured_noise(data))
        return Scene.of(b, informative, noise, False)

    def fidelity(self, data: Measurement, split: bool) -> Prox:
        shift = self._shift_for(data.b)
        return ShiftedPoisson(self.background, shift)

    def _shift_for(self, x: Tensor) -> Tensor:
        return per_sample(self.shift + x.new_zeros(1), x.ndim)

    def _typical(self, scene: Scene) -> Tensor:
        """The value of mean + shift at which the noise equals `scene.noise`."""
        if self.gain is None:
            return scene.brightness
        return ratio(scene.noise.square(), self.gain, scene.brightness + self.shift)

    def weight(self, of_least_squares: Tensor, data: Measurement) -> Tensor:
        """Near its optimum, this likelihood is least squares divided by the mean count."""
        return ratio(of_least_squares, self._typical(data.scene), 1.0)

    def local_noise(self, light: Tensor, scene: Scene) -> Tensor | float:
        typical = per_sample(self._typical(scene), light.ndim)
        shift = self._shift_for(light)
        return ratio(light + self.background + shift, typical, 1.0).clamp_min(0.01).sqrt()

    def debiased(
        self, b: Tensor, mask: Tensor | None, predicted: Callable[[], Tensor]
    ) -> Tensor | None:
        """The maximum-likelihood scale of each channel of the result, found by EM.

        A prior costs the optimum as many photons as the prior's own value, which at low counts is
        most of them. The weight of very bright pixels is capped, or one spectral line would rescale
        all the rest.
        """
        if self.plain:
            return None
        shift, axes = self._shift_for(b), tuple(range(2, b.ndim))
        light, dark = predicted().relu() * (1 if mask is None else mask), self.background + shift
        level = statistics.mean(light, statistics.ordinary(light, light > 0))
        say = light.minimum(_MOST_SAY * per_sample(level, b.ndim))
        weighted, total = say * (b + shift).relu(), say.sum(axes, keepdim=True)
        scale = torch.ones_like(total)
        for _ in range(_SCALINGS):
            scale = scale * ratio(ratio(weighted, scale * light + dark).sum(axes, True), total, 1.0)
        return scale

    def findings(self) -> dict[str, Any]:
        if self.gain is None:
            return {}
        variance = self.gain * (sample_mean(self.background) + self.shift)
        return {"gain": self.gain * self.full_scale, "read_noise": root(variance) * self.full_scale}


def _require_below(background: Tensor, b: Tensor, mask: Tensor) -> None:
    """Refuse a background above all the data, for which the optimum would be zero."""
    above = statistics.mean((b > background).to(b.dtype), mask)
    require(
        (above > 0) | (sample_mean(background) == 0) | (b.flatten(1).amax(1) == 0),
        f"background ({background.max():.4g}) is above every value of the image (up to "
        f"{b.max():.4g}), so nothing would be left. Give it in the image's units; for an 8 or "
        "16-bit image, in counts or as a fraction of the full scale.",
    )
