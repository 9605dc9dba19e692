"""Differences of any order along a signal, without wrapping around."""

from __future__ import annotations

import math

from torch import Tensor
from torch.nn import functional as F

from .._checks import require_count
from .base import Structured
from .gram import Gram
from .linear_map import LinearMap
from .space import Space


class Difference(Structured):
    """Finite differences along the last axis, as `torch.diff(x, n=order)`, without wrapping around.

    It maps `(N, ..., n)` to `(N, ..., n − order)`. Under an ℓ1 norm it gives the trend filter of
    Kim, Koh, Boyd and Gorinevsky's "ℓ1 Trend Filtering".

    Args:
        order: 1 favours a piecewise constant signal, 2 a piecewise linear one, and so on.

    >>> dr.ops.Difference(order=2)(torch.tensor([[0.0, 1.0, 4.0, 9.0]]))
    tensor([[2., 2.]])
    """

    def __init__(self, order: int = 1) -> None:
        super().__init__()
        require_count(order, "order")
        self.order = order

    def extra_repr(self) -> str:
        return f"order={self.order}"

    def _bind(self, space: Space) -> LinearMap:
        order, length = self.order, space.shape[-1]
        if length <= order:
            raise ValueError(
                f"Differences of order {order} need more than {order} samples on the last axis, "
                f"but the input has shape {space.shape}."
            )
        codomain = space.like((*space.shape[:-1], length - order))

        def adjoint(y: Tensor) -> Tensor:
            x = F.pad(y, (order, order)).diff(order)
            return -x if order % 2 else x

        def pullback(gram: Gram) -> Gram:
            if gram.kind == "banded":
                return Gram("banded", gram.values, gram.ndim + order, gram.exact)
            weights = gram.diagonal("pixel", codomain)
            return Gram("banded", weights.values, order, weights.exact)

        return LinearMap(
            space,
            codomain,
            lambda x: x.diff(order),
            adjoint,
            pullback,
            norm_bound=lambda: space.full(math.pow(4, order)),
        )

    def _domain(self, codomain: Space) -> Space:
        return codomain.like((*codomain.shape[:-1], codomain.shape[-1] + self.order))
