"""A camera's tone curve: how the values in its files follow from the light on its sensor."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ._tensors import per_sample

_TOE = 0.055  # as in sRGB; it keeps the slope at black above zero
_FLOOR = 0.15  # the floor of `gain`, where the mean slope is 1
_LEAST_CONTRAST = 1e-4  # the sigmoid's formula is 0/0 without any
_KNEE, _SLOPE = 0.04045, 12.92


@dataclass(frozen=True, eq=False)
class ToneCurve:
    """A power law and then an S-curve, for each sample; both parameters are `(N,)`.

        light ∝ (u + 0.055)^gamma − 0.055^gamma
        2·value − 1 = tanh(c·(2u − 1)) / tanh(c),  c² = contrast

    It maps 0 to 0 and 1 to 1, and goes on straight beyond them. With a `gamma` of 1 and no
    `contrast` the values are linear, and with 2.4 they are nearly sRGB.
    """

    gamma: Tensor
    contrast: Tensor

    @staticmethod
    def of(like: Tensor, gamma: float = 1.0, contrast: float = 0.0) -> ToneCurve:
        """The same curve for each sample of `like`."""
        return ToneCurve(*(like.new_full((len(like),), x) for x in (gamma, contrast)))

    def on(self, like: Tensor) -> BoundCurve:
        """The curve with precomputed constants, for repeated use on tensors `like` this."""
        gamma, contrast = (per_sample(x.to(like), like.ndim) for x in (self.gamma, self.contrast))
        return BoundCurve(gamma, contrast)

    def to_light(self, values: Tensor) -> Tensor:
        return self.on(values).to_light(values)

    def to_values(self, light: Tensor) -> Tensor:
        return self.on(light).to_values(light)

    def slope(self, values: Tensor) -> Tensor:
        return self.on(values).slope(values)

    def gain(self, values: Tensor) -> Tensor:
        return self.on(values).gain(values)

    def noise_gain(self, picture: Tensor) -> Tensor:
        """The ratio of the light's noise to the values' noise at each pixel of `(N, C, H, W)`."""
        for axis in (2, 3):  # smooth first, or a pixel that noise made darker would get more weight
            ends = picture.narrow(axis, 0, 1), picture, picture.narrow(axis, -1, 1)
            picture = torch.cat(ends, axis).unfold(axis, 3, 1).mean(-1)
        return self.gain(picture)


class BoundCurve:
    """The formulas of a `ToneCurve`, whose constants broadcast against the pictures."""

    def __init__(self, gamma: Tensor, contrast: Tensor) -> None:
        c, self.gamma, self.black = contrast.clamp_min(_LEAST_CONTRAST).sqrt(), gamma, _TOE**gamma
        white, self.twice_c, self.tanh_c = (1 + _TOE) ** gamma, 2 * c, c.tanh()
        self.span, self.twice_tanh_c = white - self.black, 2 * self.tanh_c
        self.least_bend = gamma * self.tanh_c / (self.span * c)
        at_ends = self._bend(self.tanh_c)
        self.slopes_at_ends = at_ends * white / (1 + _TOE), at_ends * self.black / _TOE

    def to_light(self, values: Tensor) -> Tensor:
        inside = values.clamp(0, 1)
        light = (_power(self._unbent(self._tanh(inside)), self.gamma) - self.black) / self.span
        return torch.addcmul(light, values - inside, self._slope_beyond(values))

    def to_values(self, light: Tensor) -> Tensor:
        inside = light.clamp(0, 1)
        u = _power(torch.addcmul(self.black, inside, self.span), self.gamma.reciprocal())
        values = 0.5 + torch.tanh(self.twice_c * (u - (0.5 + _TOE))) / self.twice_tanh_c
        return torch.addcdiv(values, light - inside, self._slope_beyond(light))

    def slope(self, values: Tensor) -> Tensor:
        """The derivative of `to_light`."""
        tanh = self._tanh(values.clamp(0, 1))
        return self._bend(tanh) * _power(self._unbent(tanh), self.gamma - 1)

    def gain(self, values: Tensor) -> Tensor:
        """The slope with a floor: near black, read noise and flare outweigh the curve."""
        return (self.slope(values) + _FLOOR) / (1 + _FLOOR)

    def _tanh(self, values: Tensor) -> Tensor:
        """tanh(c·(2u − 1))."""
        return (values - 0.5) * self.twice_tanh_c

    def _unbent(self, tanh: Tensor) -> Tensor:
        """u + 0.055."""
        return (0.5 + _TOE) + tanh.atanh() / self.twice_c

    def _bend(self, tanh: Tensor) -> Tensor:
        """The slope over (u + 0.055)^(gamma − 1)."""
        return self.least_bend / (1 - tanh.square())

    def _slope_beyond(self, x: Tensor) -> Tensor:
        return torch.where(x > 0.5, *self.slopes_at_ends)


def _power(x: Tensor, exponent: Tensor) -> Tensor:
    """`x ** exponent` for positive `x`. On a CPU, `pow` takes several times as long."""
    return torch.exp(exponent * x.log())


def to_linear(x: Tensor) -> Tensor:
    return torch.where(x > _KNEE, ((x.clamp_min(_KNEE) + 0.055) / 1.055) ** 2.4, x / _SLOPE)


def to_srgb(x: Tensor) -> Tensor:
    knee = _KNEE / _SLOPE
    return torch.where(x > knee, 1.055 * x.clamp_min(knee) ** (1 / 2.4) - 0.055, _SLOPE * x)
