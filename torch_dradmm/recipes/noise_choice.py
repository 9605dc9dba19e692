"""The table of noise models, which all recipes and the command share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._checks import require, require_choice
from .._tensors import per_sample
from ..estimates.robust import median
from .arrays import Layout, per_sample_value
from .count_model import Counts
from .noise_models import Gaussian, Impulses, NoiseModel, UnevenGaussian


@dataclass(frozen=True, eq=False)
class Sensor:
    """What the caller has said about it, in the units of the data."""

    background: Tensor
    gain: Tensor | None
    read_noise: Tensor | None
    robust: bool | None


NOISE_MODELS: dict[str, Callable[[Sensor], NoiseModel]] = {
    "gaussian": lambda sensor: Gaussian(None, sensor.robust),
    "poisson": lambda sensor: Counts(sensor.background, sensor.gain, sensor.read_noise),
    "impulse": lambda _: Impulses(),
}


def noise_model(
    noise: Any,
    b: Tensor,
    layout: Layout,
    background: Any = 0.0,
    gain: Any = None,
    read_noise: Any = None,
    robust: bool | None = False,
) -> NoiseModel:
    """The model that a recipe's `noise=` names. A given level keeps plain least squares."""
    name = noise if isinstance(noise, str) else "gaussian"
    require_choice(name, "noise, unless it is a number or a map,", NOISE_MODELS)
    if robust not in (None, True, False):
        raise ValueError(f"robust must be True, False or None, not {robust!r}.")
    sensor = Sensor(
        layout.level(background, b, "background"),
        None if gain is None else layout.counts(gain, b, "gain"),
        None if read_noise is None else layout.counts(read_noise, b, "read_noise"),
        None if robust is None else bool(robust),
    )
    if name != "poisson" and sensor.background.any():
        raise ValueError('background= goes with noise="poisson"; otherwise subtract it yourself.')
    if name != "poisson" and not (gain is None and read_noise is None):
        raise ValueError('gain= and read_noise= go with noise="poisson"; add that.')
    if sensor.gain is not None:
        require(sensor.gain > 0, "gain must be positive; leave it out to have it estimated.")
    if name != "gaussian" and robust:
        raise ValueError(f'robust=True is for Gaussian noise; with noise="{name}" use mask=.')
    if noise is None or isinstance(noise, str):
        return NOISE_MODELS[name](sensor)
    sigma = layout.level(noise, b, "noise")
    if sigma[0].numel() == 1:
        return Gaussian(sigma.flatten().expand(len(b)), bool(robust))
    require(sigma > 0, "A noise map must be positive; raise its zeros to a small level.")
    typical = median(sigma)
    relative = sigma / per_sample(typical, b.ndim)
    return UnevenGaussian(typical.expand(len(b)), bool(robust), relative=relative)


def given_level(noise: Any, b: Tensor) -> Tensor | None:
    """The `noise=` of a scanner, `(N,)`; None to estimate it."""
    if isinstance(noise, str):
        require_choice(noise, "noise, unless it is a number,", ("gaussian",))
    return None if noise is None or isinstance(noise, str) else per_sample_value(noise, b, "noise")
