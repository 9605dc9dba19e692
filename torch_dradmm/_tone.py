"""A camera's tone curve: how the values in its files follow from the light on its sensor."""

from __future__ import annotations

from dataclasses import dataclass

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
        gamma, _, black, span = self._constants(values)
        inside = values.clamp(0, 1)
        light = (_power(self._unbent(inside) + _TOE, gamma) - black) / span
        return torch.addcmul(light, values - inside, self._slope_at_ends(values))

    def to_values(self, light: Tensor) -> Tensor:
        gamma, c, black, span = self._constants(light)
        inside = light.clamp(0, 1)
        u = _power(torch.addcmul(black, inside, span), 1 / gamma) - _TOE
        values = 0.5 + torch.tanh(2 * c * (u - 0.5)) * (0.5 / c.tanh())
        return torch.addcdiv(values, light - inside, self._slope_at_ends(light))

    def slope(self, values: Tensor) -> Tensor:
        """The derivative of `to_light`."""
        gamma, c, _, span = self._constants(values)
        inside = values.clamp(0, 1)
        bend = c.tanh() / c / (1 - ((2 * inside - 1) * c.tanh()).square())
        return gamma / span * _power(self._unbent(inside) + _TOE, gamma - 1) * bend

    def gain(self, values: Tensor) -> Tensor:
        """The slope with a floor: near black, read noise and flare outweigh the curve."""
        return (self.slope(values) + _FLOOR) / (1 + _FLOOR)

    def noise_gain(self, picture: Tensor) -> Tensor:
        """The noise of the light over that of the values, at each pixel of `(N, C, H, W)`."""
        for axis in (2, 3):  # or a pixel would count for more because its noise made it darker
            ends = picture.narrow(axis, 0, 1), picture, picture.narrow(axis, -1, 1)
            picture = torch.cat(ends, axis).unfold(axis, 3, 1).mean(-1)
        return self.gain(picture)

    def _slope_at_ends(self, x: Tensor) -> Tensor:
        black, white = (self.slope(x.new_full([1] * x.ndim, end)) for end in (0, 1))
        return torch.where(x > 0.5, white, black)

    def _unbent(self, values: Tensor) -> Tensor:
        c = self._constants(values)[1]
        return 0.5 + torch.atanh((values - 0.5) * (2 * c.tanh())) * (0.5 / c)

    def _constants(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        gamma, contrast = (per_sample(x.to(like), like.ndim) for x in (self.gamma, self.contrast))
        black = _TOE**gamma
        return gamma, contrast.clamp_min(_LEAST_CONTRAST).sqrt(), black, (1 + _TOE) ** gamma - black


def _power(x: Tensor, exponent: Tensor) -> Tensor:
    """For positive `x`. On a CPU, `pow` takes several times as long."""
    return torch.exp(exponent * x.log())


def to_linear(x: Tensor) -> Tensor:
    return torch.where(x > _KNEE, ((x.clamp_min(_KNEE) + 0.055) / 1.055) ** 2.4, x / _SLOPE)


def to_srgb(x: Tensor) -> Tensor:
    knee = _KNEE / _SLOPE
    return torch.where(x > knee, 1.055 * x.clamp_min(knee) ** (1 / 2.4) - 0.055, _SLOPE * x)
