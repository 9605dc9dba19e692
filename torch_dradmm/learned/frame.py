"""A measurement as the trained priors take it: on the solver's grid, with all that is known
of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._tensors import per_sample, sample_mean
from ..ops import Blur
from ..ops.linear_map import LinearMap
from ..prox.fidelities import Fidelity
from ..prox.function import Function
from ..prox.robust import bounded_pull
from .conditions import Conditions

UNLIMITED = 1e20
TRAITS = 4  # columns of `Frame.traits`
FEATURES = 3 + TRAITS + 1  # of `Frame.features`


@dataclass(frozen=True, eq=False)
class Frame:
    """The first three tensors are `(N, C, H, W)`, on a grid that wraps around.

    The data term of each pixel is least squares with its derivative held between `low` and `high`:
    both are 0 where nothing was seen, and `high` is 0 where the sensor clipped.
    """

    b: Tensor  # with a guess where nothing was seen
    low: Tensor
    high: Tensor
    kernel: Tensor  # (N or 1, C or 1, h, w)
    conditions: Conditions
    # (N, 4): the logarithm of how much stronger the noise is than at the finest scale; JPEG's share
    # of it; 1 for a kernel that is in doubt; the logarithm of the share of pixels with data.
    traits: Tensor

    @property
    def colour(self) -> bool:
        return self.b.shape[1] == 3

    def features(self) -> Tensor:
        """`(N, 8)`: the numbers in which the logarithms of a model's parameters are linear."""
        of_conditions = self.conditions.features()
        return torch.cat([of_conditions, self.traits, self.colour * of_conditions[:, :1]], 1)

    def gaps(self) -> Tensor:
        """The share of each pixel's light that fell on no pixel, or on a clipped one."""
        return Blur(self.kernel).adjoint((self.high == 0).to(self.b.dtype))

    def span(self) -> Tensor:
        """The range of values in the channel that has the widest, `(N,)`."""
        return (self.b.amax((2, 3)) - self.b.amin((2, 3))).amax(1)

    def clipped(self) -> Tensor:
        """1 where the sensor clipped, in the samples that have more than a stray pixel of that."""
        pixels = ((self.high == 0) & (self.low < 0)).to(self.b.dtype)
        return pixels * per_sample(sample_mean(pixels) > 2e-4, 4)

    def is_hard(self) -> Tensor:
        """`(N,)`: whether much of the scene has to be inferred, or its range is vast."""
        clipped = sample_mean(self.clipped()) > 0
        return clipped | (self.traits[:, 3] < -0.02) | (self.span() > 4 * self.conditions.scale)

    def fidelity(
        self, factors: Sequence[Tensor] = (), weights: Callable[[int], Tensor] | None = None
    ) -> Fidelity:
        """The data term. At each step of an unrolling, one of `factors`, `(N,)`, widens its limits,
        and `weights(step)` scales it in each pixel."""
        return _Fit(self.low, self.high, factors, weights)


class _Fit(Fidelity):
    low: Tensor
    high: Tensor

    def __init__(
        self,
        low: Tensor,
        high: Tensor,
        factors: Sequence[Tensor],
        weights: Callable[[int], Tensor] | None,
    ) -> None:
        super().__init__()
        self.register_buffer("low", low)
        self.register_buffer("high", high)
        self.factors, self.weights, self.samplewise = factors, weights, not len(factors)

    def _through(self, linear: LinearMap, data: Tensor) -> Function | None:
        if linear.scale != 1:
            return None
        low, high = (linear.codomain.take(self, name) for name in ("low", "high"))

        def at_step(number: int, v: Tensor, step: Tensor) -> Tensor:
            width = per_sample(self.factors[number], data.ndim)
            prox = bounded_pull(data, width * low, width * high).prox
            assert prox is not None
            return prox(v, step if self.weights is None else step * self.weights(number))

        return replace(
            bounded_pull(data, low, high),
            per_step=[partial(at_step, number) for number in range(len(self.factors))],
            unseen=lambda x: x * (low == 0),
        )
