"""The fidelity for a sensor that clips and has outliers."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import require, store
from .._tensors import sample_mean, sample_sum
from ..ops.linear_map import LinearMap
from ..ops.space import Space
from .base import Weight, require_real
from .fidelities import Fidelity, scatter, unselected
from .formulas import ClampedQuadratic
from .function import Function

_NAN_WHITE = "RobustLeastSquares's white is NaN; give the level at which the sensor clips, or inf."


class RobustLeastSquares(Fidelity):
    """Least squares that tolerates outliers and clipped pixels: Σ h(Ax − data), where Ax is `(N,
    ...)`.

    h(r) is r²/2 up to |r| = `delta`, and linear beyond. A clipped pixel is penalised only if Ax is
    below it.

    Args:
        operator: A; by default the identity. A `Reconstruction` supplies it.
        data: The measurement. A `Reconstruction` supplies it.
        delta: The Huber limit, about 2.5 times the noise: a number, `(N,)` or a map.
        white: The level at and above which the sensor has clipped, shaped like `delta`.

    >>> fit = dr.prox.RobustLeastSquares(data=torch.tensor([[0.0, 0.0, 1.0]]), delta=1.0, white=1.0)
    >>> fit(torch.tensor([[1.0, 9.0, 9.0]]), step=1.0)
    tensor([[0.5000, 8.0000, 9.0000]])
    """

    delta: Tensor
    white: Tensor

    def __init__(
        self,
        operator: Any = None,
        data: Tensor | ArrayLike | None = None,
        *,
        delta: Weight,
        white: Weight = math.inf,
    ) -> None:
        super().__init__(operator, data)
        self._store_weight(delta, "delta")
        require(~store(self, "white", white, finite=False).isnan(), _NAN_WHITE)

    def _slopes(self, space: Space, data: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest derivative of h at each entry."""
        require_real(self, space)
        delta, white = space.weight(self, "delta"), space.take(self, "white", finite=False)
        require(~white.isnan(), _NAN_WHITE, space.context.wait)
        return -delta.expand(space.shape), torch.where(data < white, delta, 0).expand(space.shape)

    def _as_least_squares_data(self, data: Tensor, model: Tensor) -> Tensor:
        """Data for which least squares has the same gradient at `model` as this function."""
        low, high = self._slopes(Space.of(data), data)
        return data.clamp(model - high, model - low)

    def _through(self, linear: LinearMap, data: Tensor) -> Function | None:
        if linear.scale != 1 and not linear.selects:
            return None
        # Entries that A does not select get no slope, so the prox needs no selection of its own.
        low, high, target = map(scatter(linear), (*self._slopes(linear.codomain, data), data))
        function = clamped_quadratic(target, low, high, self._variance(linear))
        return replace(function, unseen=unselected(linear))

    def _variance(self, linear: LinearMap) -> Tensor | None:
        return None


class UnevenRobustLeastSquares(RobustLeastSquares):
    """Σ h((Ax − data) / `relative`), for noise that is so many times stronger at each entry."""

    def __init__(self, relative: Tensor, delta: Tensor, white: Tensor) -> None:
        super().__init__(delta=delta, white=white)
        self.register_buffer("relative", relative)

    def _slopes(self, space: Space, data: Tensor) -> tuple[Tensor, Tensor]:
        low, high = super()._slopes(space, data)
        relative = space.take(self, "relative")
        return low / relative, high / relative

    def _as_least_squares_data(self, data: Tensor, model: Tensor) -> Tensor:
        low, high = self._slopes(Space.of(data), data)
        variance = Space.of(data).take(self, "relative").square()
        return data.clamp(model - variance * high, model - variance * low)

    def _variance(self, linear: LinearMap) -> Tensor:
        return scatter(linear)(linear.codomain.take(self, "relative").square() - 1) + 1


def clamped_quadratic(
    target: Tensor, low: Tensor, high: Tensor, variance: Tensor | None = None
) -> Function:
    """The function whose derivative is (x − target) / variance, clamped to [low, high]."""
    softness = target.new_ones(1) if variance is None else variance
    formula = ClampedQuadratic(target, low, high, softness)

    def pull(x: Tensor) -> Tensor:
        return ((x - target) / softness).clamp(low, high)

    def value(x: Tensor) -> Tensor:
        slope = pull(x)
        return sample_sum(slope * (x - target - softness * slope / 2))

    curvature = sample_mean((low < 0).to(low.dtype))
    return Function(
        formula.prox,
        curvature=curvature,
        nearly_quadratic=True,
        value=value,
        deviation=pull if variance is None else lambda x: variance * pull(x),
        formula=lambda: formula,
        formula_measures=True,
    )
