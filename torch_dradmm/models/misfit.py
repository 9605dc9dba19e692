"""Where the data depart from the kernel and the noise level that the trained priors were given.

A restoration can explain anything that the kernel passes. So a wrong kernel shows only in the dips
of its spectrum, as a residual above the noise.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import magnitude_squared, per_sample
from ..ops.blur import kernel_energy, transfer_function
from ..ops.space import Space
from ..ops.transforms import fourier, frequencies, inverse_fourier
from .frame import Frame

# Trained weights depend on all of these.
BANDS = (0.06, 0.12, 0.25)  # cycles a pixel
_BAND_WIDTH = 0.3  # in the logarithm of the frequency
_DIP = 0.1  # of the kernel's mean power
_WINDOW = 20.0  # pixels; a narrower one holds too few frequencies of the lowest band
_LARGEST, _FLOOR, _PRIOR = 8.0, 0.1, 0.05


def misfit_maps(frame: Frame, guess: Tensor) -> Tensor:
    """`(N, len(BANDS), H, W)`: the logarithm of the residual's local power over the noise's."""
    space = Space.of(guess)
    plane = space.like((len(guess), 1, *guess.shape[2:]))
    transfer, blurred = transfer_function(frame.kernel, 2, space), frame.blur(guess)
    residual = ((blurred - frame.b) / frame.gain).clamp(frame.low, frame.high)
    residual = (residual / per_sample(frame.conditions.noise, 4)).clamp(-_LARGEST, _LARGEST)
    spectrum = fourier(residual.sum(1, keepdim=True) / guess.shape[1] ** 0.5, 2)

    radius = torch.hypot(frequencies(space, -2), frequencies(space, -1))
    passed = magnitude_squared(transfer).mean(1, keepdim=True)
    dips = 1 / (1 + passed / per_sample(_DIP * kernel_energy(frame.kernel), 4))
    log_frequency = (radius / (2 * math.pi) + 1e-6).log()
    window = torch.exp(-0.5 * (_WINDOW * radius).square())

    def around(x: Tensor) -> Tensor:
        return inverse_fourier(window * fourier(x, 2), 2, plane)

    # Where few pixels were seen, the power is taken to be the noise's.
    mask = around((frame.high > 0).to(guess.dtype).mean(1, keepdim=True)) + _PRIOR
    maps = []
    for band in BANDS:
        gain = dips * torch.exp(-0.25 * ((log_frequency - math.log(band)) / _BAND_WIDTH).square())
        gain = gain * (gain.square().mean((2, 3), keepdim=True) + 1e-12).rsqrt()
        power = around(inverse_fourier(gain * spectrum, 2, plane).square())
        maps.append(((power + _PRIOR) / mask).clamp_min(0).add(_FLOOR).log())
    return torch.cat(maps, 1)


class ReadsMisfit(nn.Module):
    """A model with weights on the misfit maps.

    In older weight files they are absent, and so zero.
    """

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.misfit = nn.Parameter(torch.zeros(*shape, len(BANDS)))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dict.setdefault(f"{prefix}misfit", torch.zeros_like(self.misfit))
        super()._load_from_state_dict(state_dict, prefix, *args)


def power_law(exponents: Tensor, maps: Tensor) -> Tensor:
    """Π exp(exponent · map) over the bands, as `(N, K, H, W)` for `exponents` `(K, len(BANDS))`."""
    terms = exponents.to(maps.dtype).T[..., None, None]
    logarithm = terms[0] * maps[:, :1]
    for band in range(1, len(BANDS)):
        logarithm = torch.addcmul(logarithm, terms[band], maps[:, band, None])
    return logarithm.clamp(-5, 5).exp()
