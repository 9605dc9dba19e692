"""The noise models, and the choice among them by a recipe's keywords."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..._checks import require, require_choice
from ..._tensors import per_sample
from ...estimates.statistics import median
from ..arrays import Layout, per_sample_value
from .base import NoiseModel
from .counts import Counts
from .gaussian import Gaussian, Impulses, NoiseMap

_NAMES = ("gaussian", "poisson", "impulse")


def noise_model(
    noise: Any,
    b: Tensor,
    layout: Layout,
    background: Any = 0.0,
    gain: Any = None,
    read_noise: Any = None,
    robust: bool | None = None,
    blurred: bool = False,
) -> NoiseModel:
    """The noise model that a recipe's keywords describe.

    For `blurred` pictures, `robust=None` chooses the robust fit.
    """
    if isinstance(noise, NoiseModel):
        return noise
    name = noise if isinstance(noise, str) else "gaussian"
    require_choice(name, "noise, unless it is a number or a map,", _NAMES)
    if robust not in (None, True, False):
        raise ValueError(f"robust must be True, False or None, not {robust!r}.")
    unset = isinstance(background, float) and background == 0 and name != "poisson"
    background = None if unset else layout.level(background, b, "background")
    if name != "gaussian" and robust:
        raise ValueError(f'robust=True is for Gaussian noise; with noise="{name}" use mask=.')
    if name == "poisson":
        gain = None if gain is None else layout.counts(gain, b, "gain")
        read_noise = None if read_noise is None else layout.counts(read_noise, b, "read_noise")
        return Counts(
            background=background,
            gain=gain,
            read_noise=read_noise,
            full_scale=layout.source.full_scale,
            plain=robust is not None,
        )
    if background is not None and background.any():
        raise ValueError('background= goes with noise="poisson"; otherwise subtract it yourself.')
    if not (gain is None and read_noise is None):
        raise ValueError('gain= and read_noise= go with noise="poisson"; add that.')
    if name == "impulse":
        return Impulses()
    robust = None if robust is None and blurred else bool(robust)
    if noise is None or isinstance(noise, str):
        return Gaussian(None, robust)
    sigma = layout.level(noise, b, "noise")
    if sigma[0].numel() == 1:
        return Gaussian(sigma.flatten().expand(len(b)), robust)
    require(sigma > 0, "A noise map must be positive; raise its zeros to a small level.")
    typical = median(sigma)
    return NoiseMap(typical.expand(len(b)), robust, sigma / per_sample(typical, b.ndim))


def given_level(noise: Any, b: Tensor) -> Tensor | None:
    """A scanner recipe's `noise=` as `(N,)`, or None if it is to be estimated."""
    if isinstance(noise, str):
        require_choice(noise, "noise, unless it is a number,", ("gaussian",))
    return None if noise is None or isinstance(noise, str) else per_sample_value(noise, b, "noise")
