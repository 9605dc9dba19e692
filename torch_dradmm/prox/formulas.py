"""The closed forms that a function may declare, so that a fused kernel can stand in for its prox.

Every tensor broadcasts against the function's argument.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import magnitude_squared


class Formula:
    def terms(self) -> list[Tensor | None]:
        """The formula's tensors, in the order in which the kernels take them."""
        return [x for name, x in vars(self).items() if name != "axes"]

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        raise NotImplementedError

    def times(self, factor: Tensor) -> Formula | None:
        """The formula of factor·h, if there is one."""
        return None

    def shifted(self, data: Tensor) -> Formula | None:
        """The formula of x ↦ h(x − data) for real x, if there is one."""
        return None

    def scattered(self, scatter: Callable[[Tensor], Tensor]) -> Formula | None:
        """The formula of h on some entries of a larger array.

        `scatter` puts zeros at the others.
        """
        return None


@dataclass(frozen=True, eq=False)
class GroupNorm(Formula):
    """Σ weight · huber(‖group‖₂, delta), where groups run along `axes`."""

    weight: Tensor
    delta: Tensor | None
    axes: tuple[int, ...]

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        power = magnitude_squared(v).sum(self.axes, True) if self.axes else magnitude_squared(v)
        bound = self.weight * step
        least = bound if self.delta is None else bound + self.delta
        return v - v * bound / (power + torch.finfo(v.dtype).tiny).sqrt().maximum(least)

    def times(self, factor: Tensor) -> Formula:
        return GroupNorm(self.weight * factor, self.delta, self.axes)

    def shifted(self, data: Tensor) -> Formula | None:
        if self.axes or self.delta is not None:
            return None
        return ClampedQuadratic(data, -self.weight, self.weight, None)


@dataclass(frozen=True, eq=False)
class ClampedQuadratic(Formula):
    """A quadratic whose derivative, (x − target) / softness, is clamped between `low` and `high`.

    This covers least squares, Huber's loss and ℓ1. A `softness` of None is 0. The real and
    imaginary parts of a complex derivative are clamped separately.
    """

    target: Tensor
    low: Tensor
    high: Tensor
    softness: Tensor | None

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        pull = (v - self.target) / (step if self.softness is None else self.softness + step)
        if pull.is_complex():
            parts = [part.clamp(self.low, self.high) for part in (pull.real, pull.imag)]
            return v - step * torch.complex(*parts)
        return torch.addcmul(v, step, pull.clamp(self.low, self.high), value=-1)

    def scattered(self, scatter: Callable[[Tensor], Tensor]) -> Formula | None:
        softness = self.softness
        if softness is not None and softness[0].numel() > 1:
            softness = scatter(softness)
        return ClampedQuadratic(
            scatter(self.target), scatter(self.low), scatter(self.high), softness
        )


@dataclass(frozen=True, eq=False)
class Likelihood(Formula):
    """Σ (x + background) − counts · log(x + background), over the entries where `mask` is not 0."""

    counts: Tensor
    background: Tensor
    mask: Tensor | None = None

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        # The positive root of m² − 2·half·m − step·counts, in a form that never cancels.
        half, product = (v + (self.background - step)) / 2, step * self.counts
        large = torch.addcmul(product + torch.finfo(v.dtype).tiny, half, half).sqrt() + half.abs()
        fitted = torch.where(half > 0, large, product / large) - self.background
        return fitted if self.mask is None else torch.where(self.mask != 0, fitted, v)

    def scattered(self, scatter: Callable[[Tensor], Tensor]) -> Formula | None:
        assert self.mask is not None
        return Likelihood(scatter(self.counts), scatter(self.background), scatter(self.mask))


@dataclass(frozen=True, eq=False)
class Interval(Formula):
    """The constraint lower <= x <= upper, plus Σ slope · x."""

    lower: Tensor
    upper: Tensor
    slope: Tensor | None = None

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        v = v if self.slope is None else v - step * self.slope
        return torch.minimum(torch.maximum(v, self.lower), self.upper)

    def times(self, factor: Tensor) -> Formula:
        return self if self.slope is None else Interval(self.lower, self.upper, self.slope * factor)


FORMULAS = (
    GroupNorm,
    ClampedQuadratic,
    Likelihood,
    Interval,
)  # the kernels number them in this order
