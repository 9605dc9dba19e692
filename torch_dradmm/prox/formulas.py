"""The closed forms that a function may declare, so that a fused kernel can stand in for its prox.

Every tensor broadcasts against the function's argument.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


class Formula:
    def shifted(self, data: Tensor) -> Formula | None:
        """That of x ↦ h(x − data), if it has one."""
        return None

    def spread(self, scatter: Callable[[Tensor], Tensor]) -> Formula | None:
        """That of h on some entries of a larger array, given what puts zeros at the others."""
        return None


@dataclass(frozen=True, eq=False)
class GroupNorm(Formula):
    """Σ weight · huber(‖group‖₂, delta), where groups run along `axes`."""

    weight: Tensor
    delta: Tensor | None
    axes: tuple[int, ...]

    def shifted(self, data: Tensor) -> Formula | None:
        if self.axes or self.delta is not None:
            return None
        return Pull(data, -self.weight, self.weight, None)


@dataclass(frozen=True, eq=False)
class Pull(Formula):
    """The derivative is (x − target) / softness, held between `low` and `high`. None is 0."""

    target: Tensor
    low: Tensor
    high: Tensor
    softness: Tensor | None

    def spread(self, scatter: Callable[[Tensor], Tensor]) -> Formula | None:
        softness = self.softness
        if softness is not None and softness[0].numel() > 1:
            softness = scatter(softness)
        return Pull(scatter(self.target), scatter(self.low), scatter(self.high), softness)


@dataclass(frozen=True, eq=False)
class Likelihood(Formula):
    """Σ (x + background) − counts · log(x + background), over the entries where `mask` is not 0."""

    counts: Tensor
    background: Tensor
    mask: Tensor

    def spread(self, scatter: Callable[[Tensor], Tensor]) -> Formula | None:
        return Likelihood(scatter(self.counts), scatter(self.background), scatter(self.mask))


@dataclass(frozen=True, eq=False)
class Interval(Formula):
    """The constraint lower <= x <= upper, plus Σ slope · x."""

    lower: Tensor
    upper: Tensor
    slope: Tensor | None = None
