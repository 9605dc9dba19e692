"""Regular Bregman distances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import require, require_count, require_finite
from .._tensors import dot, ratio, total
from ..ops.space import Context, Space
from ..prox.base import as_prox


class Distance:
    """The base of Bregman distances, (dw)_a(b) = w(b) − w(a) − ⟨∇w(a), b − a⟩.

    The function w must be (m, M)-regular on a set Z, for a seminorm. `distance(a, b)` takes points
    `(N, n)`, and returns `(N,)`.

    >>> dr.hpe.Euclidean()(torch.zeros(1, 2), torch.tensor([[3.0, 4.0]]))
    tensor([12.5000])
    """

    m: float = 1.0
    M: float = 1.0

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        return self.norm(end - start).square() / 2

    def gradient(self, z: Tensor) -> Tensor:
        """∇w(z)."""
        raise NotImplementedError

    def norm(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def dual_norm(self, r: Tensor) -> Tensor:
        raise NotImplementedError

    def mirror(self, v: Tensor) -> Tensor:
        """The point of Z that minimises w(z) − ⟨v, z⟩."""
        raise NotImplementedError


class Euclidean(Distance):
    """The distance ‖b − a‖²/2 between points `(N, n)`, which comes from w = ‖z‖²/2.

    Args:
        constraint: The projection onto the set Z, as a prox such as `prox.Box`.

    >>> dr.hpe.Euclidean(dr.prox.NonNegative()).mirror(torch.tensor([[-1.0, 2.0]]))
    tensor([[0., 2.]])
    """

    def __init__(self, constraint: Any = None) -> None:
        self.constraint = None if constraint is None else as_prox(constraint)

    def gradient(self, z: Tensor) -> Tensor:
        return z

    def norm(self, z: Tensor) -> Tensor:
        return torch.linalg.vector_norm(z, dim=1)

    def dual_norm(self, r: Tensor) -> Tensor:
        return self.norm(r)

    def mirror(self, v: Tensor) -> Tensor:
        if self.constraint is None:
            return v
        project = self.constraint._bind(Space.of(v, Context(len(v), wait=False))).prox
        assert project is not None
        return project(v, v.new_ones(len(v), 1))


class Quadratic(Distance):
    """The distance ⟨A(b − a), b − a⟩/2 between points `(N, n)`, which comes from w = ⟨Az, z⟩/2.

    Args:
        matrix: A, positive semidefinite: `(n, n)`, or its diagonal `(n,)`. The dual seminorm is
            infinite outside its range.

    >>> dr.hpe.Quadratic(torch.tensor([4.0, 0.0])).dual_norm(torch.tensor([[2.0, 0.0], [0.0, 1.0]]))
    tensor([1., inf])
    """

    def __init__(self, matrix: Tensor) -> None:
        require_finite(matrix, "The matrix")
        message = "The matrix must be symmetric and positive semidefinite, or such a diagonal."
        self.matrix, self.vectors, values = matrix, None, matrix
        if matrix.ndim != 1:
            if matrix.shape != matrix.shape[-1:] * 2:
                raise ValueError(message)
            require((matrix - matrix.T).abs() <= 1e-5 * matrix.abs().max(), message)
            values, self.vectors = torch.linalg.eigh(matrix)
            rounding = 10 * len(values) * torch.finfo(values.dtype).eps * values.abs().max()
            values = torch.where(values.abs() > rounding, values, 0)
        require(values >= 0, message)
        self.inverse = ratio(torch.ones_like(values), values)

    def _coordinates(self, r: Tensor) -> Tensor:
        return r if self.vectors is None else r @ self.vectors

    def gradient(self, z: Tensor) -> Tensor:
        return z * self.matrix if self.vectors is None else z @ self.matrix

    def norm(self, z: Tensor) -> Tensor:
        return dot(z, self.gradient(z)).abs().sqrt()

    def dual_norm(self, r: Tensor) -> Tensor:
        power = self._coordinates(r).square()
        outside = (power * (self.inverse == 0)).sum(1) > torch.finfo(r.dtype).eps * power.sum(1)
        return torch.where(outside, torch.inf, (power * self.inverse).sum(1).sqrt())

    def mirror(self, v: Tensor) -> Tensor:
        require(self.inverse > 0, "A mirror step needs a definite matrix; add a multiple of I.")
        z = self._coordinates(v) * self.inverse
        return z if self.vectors is None else z @ self.vectors.T


class Entropy(Distance):
    """The distance of w = Σ (z + δ/n)·log(z + δ/n) on the simplex, for points `(N, n)`.

    Args:
        n: The number of entries.
        delta: The shift δ, which makes w regular for the ℓ1 norm.

    >>> entropy = dr.hpe.Entropy(4, delta=1.0)
    >>> entropy.m, entropy.M, entropy.mirror(torch.zeros(1, 4))
    (0.5, 4.0, tensor([[0.2500, 0.2500, 0.2500, 0.2500]]))
    """

    def __init__(self, n: int, delta: float = 0.1) -> None:
        require_count(n, "n")
        if not 0 < delta <= 1:
            raise ValueError(f"delta must lie in (0, 1], not {delta}.")
        self.n, self.shift, self.m, self.M = n, delta / n, 1 / (1 + delta), n / delta

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        change = (end - start) / (start + self.shift)
        return ((start + self.shift) * ((1 + change) * change.log1p() - change)).sum(1)

    def gradient(self, z: Tensor) -> Tensor:
        if z.shape[1] != self.n:
            raise ValueError(
                f"This Entropy is for {self.n} entries, but the point has {z.shape[1]}."
            )
        return (z + self.shift).log() + 1

    def norm(self, z: Tensor) -> Tensor:
        return z.abs().sum(1)

    def dual_norm(self, r: Tensor) -> Tensor:
        return r.abs().amax(1)

    def mirror(self, v: Tensor) -> Tensor:
        # z = max(scale · exp(v) − shift, 0); each count of positive entries bounds the scale.
        shares = v.softmax(1)
        counts = torch.ones_like(v).cumsum(1)
        scales = (1 + counts * self.shift) / shares.sort(1, descending=True).values.cumsum(1)
        return (scales.amin(1, keepdim=True) * shares - self.shift).relu()


class Product(Distance):
    """The sum of distances on consecutive parts of points `(N, n)`.

    Args:
        parts: The distance for each part.
        sizes: The length of each part; they add up to n.

    >>> both = dr.hpe.Product([dr.hpe.Entropy(2), dr.hpe.Euclidean()], [2, 1])
    >>> both.mirror(torch.tensor([[0.0, 0.0, 7.0]]))
    tensor([[0.5000, 0.5000, 7.0000]])
    """

    def __init__(self, parts: Sequence[Distance], sizes: Sequence[int]) -> None:
        if not parts or len(parts) != len(sizes):
            raise ValueError("Give at least one distance, and one size for each.")
        self.parts, self.sizes = parts, list(sizes)
        self.m, self.M = min(part.m for part in parts), max(part.M for part in parts)

    def _each(self, method: str, *points: Tensor) -> list[Tensor]:
        rows = zip(self.parts, *(z.split(self.sizes, 1) for z in points), strict=True)
        return [getattr(part, method)(*pieces) for part, *pieces in rows]

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        return total(self._each("__call__", start, end))

    def gradient(self, z: Tensor) -> Tensor:
        return torch.cat(self._each("gradient", z), 1)

    def norm(self, z: Tensor) -> Tensor:
        return torch.stack(self._each("norm", z)).norm(dim=0)

    def dual_norm(self, r: Tensor) -> Tensor:
        return torch.stack(self._each("dual_norm", r)).norm(dim=0)

    def mirror(self, v: Tensor) -> Tensor:
        return torch.cat(self._each("mirror", v), 1)
