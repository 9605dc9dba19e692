"""The Laplacian, for the recipes' smooth prior."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from .base import Structured
from .gradient import Gradient
from .gram import Gram
from .linear_map import LinearMap
from .space import Space


class Laplacian(Structured):
    """∇*∇. Unlike `Gradient().H @ Gradient()`, it knows its spectrum."""

    def __init__(self, spacing: Sequence[float] | None = None, boundary: str = "periodic") -> None:
        super().__init__()
        self.gradient = Gradient(boundary=boundary, spacing=spacing)

    def _bind(self, space: Space) -> LinearMap:
        gradient = self.gradient._bind(space)

        def apply(x: Tensor, out: Tensor | None) -> Tensor:
            return gradient.adjoint(gradient(x), out)

        def pullback(gram: Gram) -> Gram:
            once, symbol = gradient.gram(gram.diagonal("scalar", space)), gradient.gram()
            assert once is not None
            assert symbol is not None
            return once.weighted(symbol.values)

        return LinearMap(space, space, apply, apply, pullback)
