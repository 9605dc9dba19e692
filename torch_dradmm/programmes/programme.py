"""A batch of quadratic programmes: its checks, and its units."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor, checked_together, require, require_finite
from .._precision import require_float64
from .._tensors import choose_rows, map_tensors
from ..ops.matrix import multiply_last, power_of_two
from ..prox.quadratic import rounding_of_eigenvalues
from ..solver.subproblems.dense import LARGEST_CHOLESKY

_SWEEPS = 8
_NEGLIGIBLE = 1e-12  # of its row's largest: such an entry is a rounded zero
_RANKS = {"P": 2, "q": 1, "A": 2, "lower": 1, "upper": 1}


@dataclass(frozen=True, eq=False)
class Programme:
    """A batch of programmes: minimise ½·xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper."""

    P: Tensor
    q: Tensor
    A: Tensor
    lower: Tensor
    upper: Tensor

    def rows(self, samples: Tensor) -> Programme:
        return map_tensors(lambda x: x[samples], self)

    def detached(self) -> Programme:
        return map_tensors(Tensor.detach, self)

    def tracked_in(self, samples: Tensor) -> Programme:
        """The same programmes, of which only those marked in `(N, 1)` receive a gradient."""

        def tracked(x: Tensor) -> Tensor:
            return choose_rows(samples[:, 0], x, x.detach()) if x.requires_grad else x

        return map_tensors(tracked, self)


def peak(x: Tensor) -> Tensor:
    """The largest magnitude in each row, `(N, 1)`."""
    return x.abs().amax(1, keepdim=True)


def checked(*arguments: Any) -> tuple[Programme, torch.dtype]:
    """The programme in float64, from the arguments of `QP`; and the precision that they had."""
    given = dict(zip(_RANKS, arguments, strict=True))
    tensors = {name: _dense(x) for name, x in given.items() if x is not None}
    if "q" not in tensors or tensors["q"].ndim not in (1, 2):
        raise ValueError("q must have shape (n,) or (N, n).")
    if any(x.is_complex() for x in tensors.values()):
        raise ValueError("A quadratic programme is real; split complex unknowns into two parts.")
    placed = [x for x in given.values() if isinstance(x, Tensor) and x.ndim] or [tensors["q"]]
    device, n = placed[0].device, tensors["q"].shape[-1]
    if any(x.device != device for x in placed):
        raise ValueError("The arguments are on different devices; move them with .to(device).")
    if n > LARGEST_CHOLESKY:
        raise ValueError(
            f"QP factors dense matrices, and takes up to {LARGEST_CHOLESKY} unknowns, not {n}. "
            "State a larger problem with operators, and solve it with DRADMM."
        )
    require_float64(device, "QP", "Solve on the CPU")
    m = tensors["A"].shape[-2] if "A" in tensors and tensors["A"].ndim > 1 else 1
    if m == 0:  # no constraints
        tensors, m = {name: x for name, x in tensors.items() if name in ("P", "q")}, 1
    shapes = {"P": (n, n), "q": (n,), "A": (m, n), "lower": (m,), "upper": (m,)}
    batch = max([len(x) for name, x in tensors.items() if x.ndim > _RANKS[name]], default=1)
    absent = {"lower": -math.inf, "upper": math.inf}
    fitted = []
    with checked_together():
        for name, shape in shapes.items():
            x = tensors.get(name, torch.tensor(absent.get(name, 0.0))).to(device, torch.float64)
            is_number = x.ndim == 0 and (name in absent or not x.any())
            if not is_number and tuple(x.shape) not in (shape, (1, *shape), (batch, *shape)):
                raise ValueError(
                    f"{name} has shape {tuple(x.shape)}, but with {n} unknowns and {m} rows of A "
                    f"it must be {shape} or {(batch, *shape)}."
                )
            if name not in absent:
                require_finite(x, name)
            fitted.append(x.expand(batch, *shape))
        P, q, A, lower, upper = fitted
        require(~(lower.isnan() | upper.isnan()), "A bound is NaN; use ±inf for none.")
    floats = [x.dtype for x in placed if x.is_floating_point()] or [torch.get_default_dtype()]
    dtype = torch.float64 if all(x == torch.float64 for x in floats) else torch.float32
    return Programme((P + P.mT) / 2, q, A, lower, upper), dtype


def _dense(x: Any) -> Tensor:
    tensor = as_tensor(x.toarray() if hasattr(x, "toarray") else x)
    return tensor.to_dense() if tensor.layout != torch.strided else tensor


@dataclass(frozen=True, eq=False)
class Scaling:
    """A change of units: x = `columns` · x′, and the rows and the cost are multiplied by their
    factors.
    """

    columns: Tensor
    rows: Tensor
    cost: Tensor  # (N, 1)

    @staticmethod
    @torch.no_grad()
    def of(programme: Programme) -> Scaling:
        """Even out the matrices, and then bring typical bounds and costs to about 1."""
        P, A = programme.P, programme.A
        columns = _even_columns(
            torch.cat([A.abs(), P.diagonal(0, -2, -1).abs().sqrt()[:, None]], 1)
        )
        rows = _inverse(torch.linalg.vector_norm(A * columns[:, None], dim=2))
        bounds = torch.cat([programme.lower * rows, programme.upper * rows], 1).abs()
        bounds = bounds.masked_fill(bounds > 1e15, 0)  # such values often stand for infinity
        # Zeros, also rounded ones, say nothing of the size of x.
        typical = bounds.masked_fill(bounds <= 1e-12 * peak(bounds), math.nan).nanmedian(1, True)
        # Without any such bound, x is about as large as the cost's own minimiser.
        free = peak(programme.q * columns) * _inverse(
            peak(P.diagonal(0, -2, -1) * columns.square())
        )
        size = torch.where(typical.values > 0, typical.values, torch.where(free > 0, free, 1))
        size = power_of_two(size)
        columns, rows = power_of_two(columns) * size, power_of_two(rows) / size
        cost = P.diagonal(0, -2, -1).abs() * columns.square() + (programme.q * columns).abs()
        return Scaling(columns, rows, power_of_two(_inverse(cost.mean(1, keepdim=True))))

    def applied(self, given: Programme) -> Programme:
        columns, rows = self.columns, self.rows
        return Programme(
            given.P * ((self.cost * columns)[:, :, None] * columns[:, None]),
            given.q * (self.cost * columns),
            given.A * (rows[:, :, None] * columns[:, None]),
            given.lower * rows,
            given.upper * rows,
        )


def _even_columns(sizes: Tensor) -> Tensor:
    """Factors for the columns of `(N, m, n)`, whose rows get factors of their own.

    Curtis and Reid's least squares of the logarithms undoes any change of units. Ruiz's
    equilibration does so only in many sweeps, which can run away on a sparse matrix.
    """
    used = (sizes > _NEGLIGIBLE * sizes.amax(2, keepdim=True)).to(sizes.dtype)
    logs = torch.where(used > 0, sizes, 1).log()
    of_rows, of_columns = logs.sum(2), logs.sum(1)
    per_row, per_column = _inverse(used.sum(2)), _inverse(used.sum(1))
    columns = torch.zeros_like(of_columns)
    for _ in range(_SWEEPS):
        rows = -(of_rows + multiply_last(used, columns)) * per_row
        columns = -(of_columns + multiply_last(used.mT, rows)) * per_column
    return columns.exp()


def _inverse(x: Tensor) -> Tensor:
    return 1 / torch.where(x > 0, x, 1)


def convex(programme: Programme, dtype: torch.dtype) -> Programme:
    """Refuse an indefinite P, and clip the negative eigenvalues that rounding to `dtype` caused."""
    P = programme.P
    shift = 1e-13 * peak(P.diagonal(0, -2, -1)) + 1e-300
    shifted = P + torch.diag_embed(shift.expand_as(programme.q))
    (doubtful,) = torch.linalg.cholesky_ex(shifted).info.nonzero(as_tuple=True)
    if len(doubtful) == 0:
        return programme
    values, vectors = torch.linalg.eigh(P[doubtful])
    shares = values[:, 0] / peak(values)[:, 0]
    if shares.min() < -rounding_of_eigenvalues(dtype):
        raise ValueError(
            f"P is not positive semidefinite: in sample {int(doubtful[shares.argmin()])}, an "
            f"eigenvalue is {float(shares.min()):.1e} times the largest, after scaling. The cost "
            "must be convex; build P as FᵀF."
        )
    clipped = (vectors * values.relu()[:, None]) @ vectors.mT
    return replace(programme, P=P.index_copy(0, doubtful, clipped))
