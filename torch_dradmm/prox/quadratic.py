"""Linear and quadratic costs, which unlike the other functions may be negative."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._autograd import first_order
from .._checks import holds, require, store
from .._tensors import Memo, sample_mean, sample_sum
from ..ops.matrix import dense_map, multiply_last
from ..ops.space import Context, Override, Space
from .base import Declared, require_real
from .formulas import Interval
from .function import Function, SquaredError

_NO_SECOND = "Quadratic has no second derivative with respect to P or β."


def rounding_of_eigenvalues(dtype: torch.dtype) -> float:
    """How far below zero rounding can push a semidefinite matrix's eigenvalue, relative to the
    largest.
    """
    return max(100 * torch.finfo(dtype).eps, 1e-10)


class Linear(Declared):
    """The linear cost Σ q · x on real `(N, ...)`. Its prox is v − step · q.

    Args:
        q: A tensor that broadcasts against x.

    >>> dr.prox.Linear(torch.tensor([1.0, -2.0]))(torch.zeros(1, 2), step=0.5)
    tensor([[-0.5000,  1.0000]])
    """

    def __init__(self, q: Tensor | ArrayLike) -> None:
        super().__init__()
        store(self, "q", q)

    def _bind(self, space: Space) -> Function:
        require_real(self, space)
        q = space.take(self, "q")
        return Function(
            lambda v, step: v - step * q,
            slope=sample_mean(q.detach().abs()),
            value=lambda x: sample_sum(q * x),
            signed=True,
            separable=True,
            formula=lambda: Interval(space.full(-math.inf), space.full(math.inf), q),
        )

    def _example(self, overrides: Sequence[Override]) -> Space | None:
        q = Context(1, overrides=overrides).given(self, "q")
        return Space.of(q if q.ndim > 1 else q[None]) if q.ndim and q.is_floating_point() else None


class Quadratic(Declared):
    """The cost ½·xᵀPx + qᵀx of real vectors `(N, n)`.

    Args:
        P: Positive semidefinite, `(n, n)` or `(N, n, n)`. Only its symmetric part counts.
        q: `(n,)` or `(N, n)`; zero by default.

    >>> cost = dr.prox.Quadratic(torch.eye(2), torch.tensor([1.0, -3.0]))
    >>> cost(torch.zeros(1, 2), step=1.0)
    tensor([[-0.5000,  1.5000]])
    """

    def __init__(self, P: Tensor | ArrayLike, q: Tensor | ArrayLike = 0.0) -> None:
        super().__init__()
        _require_square(store(self, "P", P))
        store(self, "q", q)

    def _bind(self, space: Space) -> Function:
        require_real(self, space)
        P, wait = space.fetch(self, "P"), space.context.wait
        _require_square(P)
        if space.shape[1:] != P.shape[-1:]:
            raise ValueError(
                f"P has shape {tuple(P.shape)}, so it takes (N, {P.shape[-1]}), not {space.shape}."
            )
        P = space.rows(P.reshape(-1, *P.shape[-2:]), "P")
        P, q, eigenpairs = (P + P.mT) / 2, space.take(self, "q"), Memo[tuple[Tensor, Tensor]]()

        def prox(v: Tensor, step: Tensor) -> Tensor:
            values, vectors = eigenpairs(lambda: _eigenpairs(P, wait))

            def invert(x: Tensor) -> Tensor:
                return multiply_last(
                    vectors, multiply_last(vectors.mT, x) / (1 + step.detach() * values)
                )

            # The eigenpairs are constants. One step of refinement carries the exact gradient.
            right = v - step * q
            x = invert(right.detach())
            if not torch.is_grad_enabled():
                return x
            defect = right - first_order(x + step * multiply_last(P, x), _NO_SECOND)
            return x + invert(defect - defect.detach())

        def value(x: Tensor) -> Tensor:
            return sample_sum(x * (multiply_last(P, x) / 2 + q))

        function = Function(prox, value=value, signed=True)
        # A singular P gets no direct step: that could not follow q along its null space.
        if wait and (lower := _regular_factor(P)) is not None:
            data = -torch.linalg.solve_triangular(
                lower, q.expand(space.shape)[..., None], upper=False
            )
            fit = SquaredError(dense_map(lower.mT, space), data[..., 0], space.full(1.0)[None])
            return replace(function, quadratic=fit)
        eigenpairs(lambda: _eigenpairs(P, wait))  # this refuses an indefinite P
        curvature = sample_mean(P.detach().diagonal(0, -2, -1))
        return replace(function, slope=sample_mean(q.detach().abs()), curvature=curvature)

    def _example(self, overrides: Sequence[Override]) -> Space | None:
        P, q = (Context(1, overrides=overrides).given(self, name) for name in ("P", "q"))
        rows = max(len(P) if P.ndim == 3 else 1, len(q) if q.ndim == 2 else 1)
        return Space.of(P.new_empty(rows, P.shape[-1])) if P.is_floating_point() else None


def _require_square(P: Tensor) -> None:
    if P.ndim not in (2, 3) or P.shape[-1] != P.shape[-2]:
        raise ValueError(f"P must have shape (n, n) or (N, n, n), not {tuple(P.shape)}.")


def _regular_factor(P: Tensor) -> Tensor | None:
    """The Cholesky factor of P, or None if a pivot of some sample is at the level of rounding."""
    lower, failed = torch.linalg.cholesky_ex(P)
    least = rounding_of_eigenvalues(P.dtype) * P.diagonal(0, -2, -1)
    is_regular = (failed == 0).all() & (lower.diagonal(0, -2, -1).square() > least).all()
    return lower if holds(is_regular) else None


def _eigenpairs(P: Tensor, wait: bool) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(P.detach())
    slack = rounding_of_eigenvalues(P.dtype) * values.abs().amax(1, keepdim=True)
    message = "P is not positive semidefinite, so the cost is not convex; build it as FᵀF."
    require(values >= -slack, message, wait)
    return values.relu(), vectors
