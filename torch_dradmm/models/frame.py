"""A measurement as the trained priors take it, and their first guess."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._tensors import choose_rows, per_sample, sample_mean
from .._tone import ToneCurve
from ..layer.scripted import PrescribedStep, ScriptedReconstruction
from ..ops import Blur, LinearOperator
from ..ops.linear_map import LinearMap
from ..prox import TV, Prox
from ..prox.fidelities import Fidelity
from ..prox.function import Function
from ..prox.light import Light
from ..prox.robust import clamped_quadratic
from .conditions import Conditions

UNLIMITED = 1e20
FEW_PIXELS = 2e-4  # the share of clipped or missing ones that needs no care
NOISE_FEATURES = 4  # the columns of `Frame.noise_features`
FEATURES = 3 + NOISE_FEATURES + 1  # the columns of `Frame.features`
# (steps, a factor on β). A smaller β settles detail later, but reaches further into the unknown.
_EASY, _HARD = (10, 1.0), (50, 0.2)
_IN_LIGHT = (15, 1.0), (40, 0.4)


@dataclass(frozen=True, eq=False)
class Frame:
    """A measurement on the periodic grid. `b`, `low` and `high` are `(N, C, H, W)`.

    Each pixel's data term is least squares with its derivative clamped between `low` and `high`.
    Both are 0 where nothing was measured, and `high` is 0 where the sensor clipped.
    """

    b: Tensor  # with a guess where nothing was seen
    low: Tensor
    high: Tensor
    kernel: Tensor  # (N or 1, C or 1, h, w)
    conditions: Conditions
    # (N, 4): the logarithm of how much stronger the noise is than at the finest scale; JPEG's share
    # of it; 1 for a kernel that is in doubt; the logarithm of the share of pixels with data.
    noise_features: Tensor
    # With a curve, `b` is the light behind a file's values. All else stays in the units of those.
    tone: ToneCurve | None = None
    varying: LinearOperator | None = None  # the blur, if `kernel` holds only in the middle

    @property
    def blur(self) -> LinearOperator:
        return Blur(self.kernel) if self.varying is None else self.varying

    def values(self, light: Tensor) -> Tensor:
        return light if self.tone is None else self.tone.to_values(light)

    @cached_property
    def gain(self) -> Tensor:
        """The noise of each pixel of `b`, relative to the noise of the file's values."""
        if self.tone is None:
            return self.b.new_ones(1, 1, 1, 1)
        return self.tone.noise_gain(self.values(self.b))

    @cached_property
    def scene_gain(self) -> Tensor:
        """`gain` for each pixel of the scene: its mean over the pixels that this one's light fell
        on.
        """
        return self.gain if self.tone is None else self.blur.adjoint(self.gain)

    def mean_gain(self) -> Tensor:
        return per_sample(sample_mean(self.gain), 4)

    @property
    def colour(self) -> bool:
        return self.b.shape[1] == 3

    def features(self) -> Tensor:
        """`(N, 8)`: the features in which the logarithms of a model's parameters are linear."""
        of_conditions = self.conditions.features()
        return torch.cat(
            [of_conditions, self.noise_features, self.colour * of_conditions[:, :1]], 1
        )

    def gaps(self) -> Tensor:
        """The share of each pixel's light that fell on no pixel, or on a clipped one."""
        return self.blur.adjoint((self.high == 0).to(self.b.dtype))

    def span(self) -> Tensor:
        """The range of values in the channel that has the widest, `(N,)`."""
        return (self.b.amax((2, 3)) - self.b.amin((2, 3))).amax(1)

    def clipped(self) -> Tensor:
        """1 where the sensor clipped, in the samples that have more than a few such pixels."""
        pixels = ((self.high == 0) & (self.low < 0)).to(self.b.dtype)
        return pixels * per_sample(sample_mean(pixels) > FEW_PIXELS, 4)

    def is_hard(self) -> Tensor:
        """`(N,)`: whether much of the scene has to be inferred, or its range is vast."""
        clipped = sample_mean(self.clipped()) > 0
        return (
            clipped
            | (self.noise_features[:, 3] < -0.02)
            | (self.span() > 4 * self.conditions.scale)
        )

    def fidelity(
        self,
        unit: Tensor,
        factors: Sequence[Tensor] = (),
        weights: Callable[[int], Tensor] | None = None,
    ) -> Fidelity:
        """The data term, scaled to be plain least squares for a pixel whose gain is `unit`.

        At step k of an unrolled solve, `factors[k]`, `(N,)`, widens the limits, and `weights(k)`
        scales the term at each pixel.
        """
        if self.tone is None:
            return _Fit(self.low, self.high, None, factors, weights)
        reach, variance = unit.square() / self.gain, (self.gain / unit).square()
        return _Fit(reach * self.low, reach * self.high, variance, factors, weights)


class _Fit(Fidelity):
    low: Tensor
    high: Tensor
    variance: Tensor | None

    def __init__(
        self,
        low: Tensor,
        high: Tensor,
        variance: Tensor | None,
        factors: Sequence[Tensor],
        weights: Callable[[int], Tensor] | None,
    ) -> None:
        super().__init__()
        for name, x in (("low", low), ("high", high), ("variance", variance)):
            self.register_buffer(name, x)
        self.factors, self.weights, self.samplewise = factors, weights, not len(factors)

    def _through(self, linear: LinearMap, data: Tensor) -> Function | None:
        if linear.scale != 1:
            return None
        low, high = (linear.codomain.take(self, name) for name in ("low", "high"))
        variance = None if self.variance is None else linear.codomain.take(self, "variance")

        def at_step(number: int, v: Tensor, step: Tensor) -> Tensor:
            width = per_sample(self.factors[number], data.ndim)
            prox = clamped_quadratic(data, width * low, width * high, variance).prox
            assert prox is not None
            return prox(v, step if self.weights is None else step * self.weights(number))

        return replace(
            clamped_quadratic(data, low, high, variance),
            per_step=[partial(at_step, number) for number in range(len(self.factors))],
            unseen=lambda x: x * (low == 0),
        )


def first_guess(frame: Frame) -> Tensor:
    """A few steps of robust TV. Clipped lights, holes or a vast range call for a longer run."""
    hard = frame.is_hard()
    if (count := int(hard.count_nonzero())) in (0, len(hard)):
        return rough_tv(frame, count > 0)
    return choose_rows(hard, rough_tv(frame, True), rough_tv(frame, False))


def rough_tv(frame: Frame, hard: bool) -> Tensor:
    in_light, unit = frame.tone is not None, frame.mean_gain()
    steps, factor = _IN_LIGHT[hard] if in_light else _HARD if hard else _EASY
    weight = frame.conditions.rough_tv_weight()
    gradient_beta = 15 * weight / frame.conditions.scale
    beta = [factor * (2 * gradient_beta).clamp(0.02, 1), factor * gradient_beta]
    priors: list[Prox] = [TV(unit * per_sample(weight, 4), kind="coupled")]
    if in_light:
        priors, beta = [*priors, Light()], [*beta, beta[1]]
    cues, fit = [PrescribedStep(beta, inner_iterations=1)] * steps, frame.fidelity(unit)
    return ScriptedReconstruction(frame.blur, priors, cues, fidelity=fit)(frame.b)
