"""A camera's tone curve: how the values in its files follow from the light on its sensor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._tensors import per_sample

_TOE = 0.055  # as in sRGB; it keeps the slope at black above zero
_FLOOR = 0.15  # of `gain`; the mean slope is 1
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

    def to_light(self, values: Tensor) -> Tensor:
        k, inside = self._constants(values), values.clamp(0, 1)
        light = (_power(k.unbent(inside), k.gamma) - k.black) / k.span
        return torch.addcmul(light, values - inside, k.slope_at_ends(values))

    def to_values(self, light: Tensor) -> Tensor:
        k, inside = self._constants(light), light.clamp(0, 1)
        u = _power(torch.addcmul(k.black, inside, k.span), k.gamma.reciprocal())
        values = 0.5 + torch.tanh(2 * k.c * (u - (0.5 + _TOE))) / (2 * k.tanh_c)
        return torch.addcdiv(values, light - inside, k.slope_at_ends(light))

    def slope(self, values: Tensor) -> Tensor:
        """The derivative of `to_light`."""
        k, inside = self._constants(values), values.clamp(0, 1)
        return k.bend((2 * inside - 1) * k.tanh_c) * _power(k.unbent(inside), k.gamma - 1)

    def gain(self, values: Tensor) -> Tensor:
        """The slope with a floor: near black, read noise and flare outweigh the curve."""
        return (self.slope(values) + _FLOOR) / (1 + _FLOOR)

    def noise_gain(self, picture: Tensor) -> Tensor:
        """The noise of the light over that of the values, at each pixel of `(N, C, H, W)`."""
        for axis in (2, 3):  # or a pixel would count for more because its noise made it darker
            ends = picture.narrow(axis, 0, 1), picture, picture.narrow(axis, -1, 1)
            picture = torch.cat(ends, axis).unfold(axis, 3, 1).mean(-1)
        return self.gain(picture)

    def _constants(self, like: Tensor) -> _Constants:
        gamma, contrast = (per_sample(x.to(like), like.ndim) for x in (self.gamma, self.contrast))
        c, black = contrast.clamp_min(_LEAST_CONTRAST).sqrt(), _TOE**gamma
        return _Constants(gamma, c, c.tanh(), black, (1 + _TOE) ** gamma - black)


class _Constants(NamedTuple):
    gamma: Tensor
    c: Tensor
    tanh_c: Tensor
    black: Tensor
    span: Tensor

    def unbent(self, values: Tensor) -> Tensor:
        """u + 0.055."""
        return (0.5 + _TOE) + torch.atanh((values - 0.5) * (2 * self.tanh_c)) / (2 * self.c)

    def bend(self, tanh: Tensor) -> Tensor:
        """The slope over (u + 0.055)^(gamma − 1), where tanh(c·(2u − 1)) has this value."""
        return self.gamma * self.tanh_c / (self.span * self.c) / (1 - tanh.square())

    def slope_at_ends(self, x: Tensor) -> Tensor:
        bend, white = self.bend(self.tanh_c), (self.black + self.span) / (1 + _TOE)
        return torch.where(x > 0.5, bend * white, bend * self.black / _TOE)


def _power(x: Tensor, exponent: Tensor) -> Tensor:
    """For positive `x`. On a CPU, `pow` takes several times as long."""
    return torch.exp(exponent * x.log())


def to_linear(x: Tensor) -> Tensor:
    return torch.where(x > _KNEE, ((x.clamp_min(_KNEE) + 0.055) / 1.055) ** 2.4, x / _SLOPE)


def to_srgb(x: Tensor) -> Tensor:
    knee = _KNEE / _SLOPE
    return torch.where(x > knee, 1.055 * x.clamp_min(knee) ** (1 / 2.4) - 0.055, _SLOPE * x)
