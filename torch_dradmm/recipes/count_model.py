"""The noise model of photon counts, behind a camera's gain and read noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._checks import require
from .._tensors import per_sample, ratio, root, sample_mean
from ..estimates import robust
from ..estimates.counts import gain_of, variance_curve
from ..estimates.scene import Scene
from ..prox import Prox
from ..prox.fidelities import NEGATIVE_COUNTS, ShiftedPoisson
from .noise_models import NoiseModel, Observation, Window, measured_noise, within

_LOW_COUNTS = 5  # below this mean, medians of whole numbers say little


@dataclass(frozen=True, eq=False)
class Counts(NoiseModel):
    """A value's variance is gain · (mean − background) + read_noise², or gain · (mean + shift).

    `background` broadcasts against the data, and the others are `(N,)`. A gain of 0 is unknown.
    """

    background: Tensor
    gain: Tensor | None = None
    read_noise: Tensor | None = None
    shift: Tensor | float = 0.0
    gaussian, counts = False, True

    def fitted(self, observed: Observation, stated: bool) -> NoiseModel:
        """A stated objective is the plain likelihood, unless it names the camera's figures."""
        b, informative = observed.b, observed.coverage.informative
        if self.read_noise is None:
            require(
                b >= 0, NEGATIVE_COUNTS + " For a camera's values below zero, give read_noise=."
            )
        if self.background.any():
            _require_below(self.background, b, observed.coverage.seen)
        if stated and self.gain is None and self.read_noise is None:
            return self
        means, variances, usable = variance_curve(b, informative)
        gain = gain_of(means, variances, usable) if self.gain is None else self.gain
        dark = sample_mean(self.background)
        if self.read_noise is not None:
            slope = ratio(variances[:, 0] - self.read_noise.square(), means[:, 0] - dark)
            gain = torch.where(gain > 0, gain, torch.maximum(slope, 0.01 * self.read_noise))
            return replace(self, gain=gain, shift=ratio(self.read_noise.square(), gain) - dark)
        # Only counts without read noise are often exactly zero.
        pure = sample_mean(((b == 0) & informative).to(b.dtype)) > 0.01
        (lowest,) = robust.quantiles(b, [0.001], informative)
        shift = torch.maximum(ratio(variances[:, 0], gain) - means[:, 0], -lowest)
        known = (gain > 0) & usable[:, 0] & ~pure
        gain = gain * known if self.gain is None else gain
        return replace(self, gain=gain, shift=torch.where(known, shift, 0))

    def within(self, window: Window) -> NoiseModel:
        own = within(self.background, window)
        return self if own is self.background else replace(self, background=own)

    def less_background(self, b: Tensor) -> Tensor:
        return b - self.background

    def scene(self, observed: Observation) -> Scene:
        b, informative = observed.b, observed.coverage.informative
        steps = b.diff().abs().flatten(1) if b.shape[-1] > 1 else b.flatten(1)
        unit = torch.where(steps > 0, steps, torch.inf).amin(1).nan_to_num(posinf=0)
        mean = robust.mean(b, robust.ordinary(b, informative))
        low = (mean < _LOW_COUNTS * unit) & (self.read_noise is None)
        noise = torch.where(low, root(unit * mean), measured_noise(observed))
        return Scene.of(b, informative, noise, False)

    def fidelity(self, observed: Observation, measured: Callable[[], Scene], split: bool) -> Prox:
        shift = per_sample(self.shift + observed.b.new_zeros(1), observed.b.ndim)
        return ShiftedPoisson(self.background, shift)

    def _typical(self, scene: Scene) -> Tensor:
        """The mean + shift at which the noise is the scene's."""
        if self.gain is None:
            return scene.brightness
        return ratio(scene.noise.square(), self.gain, scene.brightness + self.shift)

    def weight(self, of_least_squares: Tensor, observed: Observation, scene: Scene) -> Tensor:
        """This likelihood is least squares divided by the mean count."""
        return ratio(of_least_squares, self._typical(scene), 1.0)

    def local_noise(self, light: Tensor, scene: Scene) -> Tensor | float:
        typical = per_sample(self._typical(scene), light.ndim)
        shift = per_sample(self.shift + light.new_zeros(1), light.ndim)
        return ratio(light + self.background + shift, typical, 1.0).clamp_min(0.01).sqrt()

    def facts(self) -> dict[str, Any]:
        if self.gain is None:
            return {}
        variance = self.gain * (sample_mean(self.background) + self.shift)
        return {"gain": self.gain, "read_noise": root(variance)}


def _require_below(background: Tensor, b: Tensor, seen: Tensor) -> None:
    """Or the result would be zero, and optimal."""
    above = robust.mean((b > background).to(b.dtype), seen)
    require(
        (above > 0) | (sample_mean(background) == 0) | (b.flatten(1).amax(1) == 0),
        f"background ({background.max():.4g}) is above every value of the image (up to "
        f"{b.max():.4g}), so nothing would be left. Give it in the image's units; for an 8 or "
        "16-bit "
        "image, in counts or as a fraction of the full scale.",
    )
