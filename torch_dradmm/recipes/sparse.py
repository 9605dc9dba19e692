"""`sparse_recover`."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from .._checks import require_finite
from .._tensors import map_tensors, squared_norm
from ..layer.equilibration import column_scales
from ..layer.reconstruction import Reconstruction
from ..ops import LinearOperator, Mask, as_operator
from ..ops.space import Space
from ..prox import L1, Equality
from ..solver.keywords import SolverOptions, require_known
from ..solver.report import Collector
from ..solver.solution import ConvergenceWarning, Solution, unpacked
from .arrays import companion, per_sample_value, same_kind, unmasked
from .keywords import (
    Amount,
    Given,
    SparseKeywords,
    Values,
)

_THRESHOLD = 1.4  # in standard deviations of the noise, as a column of the matrix sees it
_ROUNDS = 12


@overload
def sparse_recover(
    measurements: Given,
    matrix: Any,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[SparseKeywords],
) -> Given: ...
@overload
def sparse_recover(
    measurements: Given,
    matrix: Any,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[SparseKeywords],
) -> tuple[Given, Solution]: ...
@overload
def sparse_recover(
    measurements: Given,
    matrix: Any,
    *,
    return_solution: bool,
    **keywords: Unpack[SparseKeywords],
) -> Given | tuple[Given, Solution]: ...
def sparse_recover(
    measurements: Values,
    matrix: Any,
    *,
    weight: Amount | None = None,
    noise: Amount | None = None,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """A sparse x, `(n,)` or `(N, n)`, from `measurements` ≈ matrix · x, `(m,)` or `(N, m)`.

    With a `weight` this is the lasso, ½‖Ax − b‖² + weight · ‖x‖₁; a `noise` level sets that weight.
    `noise=0` is basis pursuit: the least ‖x‖₁ with Ax = b. With neither, it is basis pursuit where
    that finds a sparse x, and else a lasso whose weight follows its own residual. Where the
    weight is automatic and the columns differ in scale, each entry of ‖x‖₁ counts with its column's
    norm. `matrix` is `(m, n)`, dense or sparse, or any operator. A masked array leaves equations
    out. The options are `DRADMM`'s, with `rtol=1e-5`.

    >>> A = np.random.default_rng(0).normal(size=(10, 20))
    >>> dr.sparse_recover(3 * A[:, 7], A).round(2)[5:9]
    array([0., 0., 3., 0.])
    """
    require_known(sparse_recover, options)
    b, known = unmasked(measurements, scaled=False)
    if b.ndim not in (1, 2):
        raise ValueError(
            f"measurements must be (m,) or (N, m), not {tuple(b.shape)}; they come first."
        )
    single, b = b.ndim == 1, torch.atleast_2d(b)
    b = b if known is None else torch.where(known, b, 0)
    require_finite(b, "measurements", remedy="mark those values with np.ma.masked_invalid")
    operator = _operator(matrix, b)
    operator = operator if known is None else Mask(known) @ operator
    equations = (torch.ones_like(b.real) * (1 if known is None else known)).sum(1)
    options = options if "tol" in options else {"rtol": 1e-5, **options}
    sigma = None if noise is None else per_sample_value(noise, b, "noise")
    if weight is not None:
        solution = _lasso(_Model(operator), b, per_sample_value(weight, b, "weight"), options)
    elif sigma is None:
        solution = _blind(_Model.weighted(operator, b, tolerated=2), b, equations, options)
    elif sigma.any():
        model = _Model.weighted(operator, b, tolerated=8)
        solution = _lasso(model, b, _THRESHOLD * _column_norm(model, b) * sigma, options)
    else:
        solution = _basis_pursuit(_Model(operator), b, options)
    x = same_kind(_sparse_part(solution)[0] if single else _sparse_part(solution), measurements)
    return (x, replace(solution, noise=sigma)) if return_solution else x


def _operator(matrix: Any, b: Tensor) -> LinearOperator:
    if hasattr(matrix, "tocsr"):
        real = b.real.numpy(force=True).dtype
        matrix = matrix.astype(
            np.result_type(real, np.complex64) if matrix.dtype.kind == "c" else real
        )
    elif isinstance(matrix, np.ndarray | list) or getattr(matrix, "layout", None) == torch.strided:
        matrix = companion(matrix, b, "The matrix")
        if matrix.ndim != 2 or len(matrix) != b.shape[1]:
            raise ValueError(
                f"The matrix has shape {tuple(matrix.shape)} but there are {b.shape[1]} "
                "measurements; call sparse_recover(measurements, matrix) with a row for each."
            )
    return as_operator(matrix).to(b.device)


def _sparse_part(solution: Solution) -> Tensor:
    """The output of the threshold, the only prior, whose zeros are exact."""
    return unpacked(solution.y)[solution._owners.index(0)]


@dataclass(frozen=True, eq=False)
class _Model:
    """A matrix, and each entry's share in the ℓ1 norm."""

    operator: LinearOperator
    shares: Tensor | float = 1.0

    @staticmethod
    def weighted(operator: LinearOperator, b: Tensor, tolerated: float) -> _Model:
        """Where columns differ, the largest would explain everything unless it also costs most."""
        linear = operator._bind(operator._domain(Space.of(b)))
        scales = column_scales(linear, tolerated)
        if scales is None:
            return _Model(operator)
        return _Model(operator, scales / scales.square().mean(1, keepdim=True).sqrt())


def _lasso(
    model: _Model, b: Tensor, weight: Tensor, options: SolverOptions, init: Any = None
) -> Solution:
    layer = Reconstruction(model.operator, L1(weight[:, None] * model.shares), **options)
    return replace(layer.solve(b, init), weight=weight)


def _basis_pursuit(model: _Model, b: Tensor, options: SolverOptions) -> Solution:
    # Near its solution a linear programme spirals, and over-relaxation only widens the spiral.
    options = options if "relaxation" in options else {"theta": 1.0, **options}
    layer = Reconstruction(model.operator, L1(model.shares), fidelity=Equality(), **options)
    solution = layer.solve(b)
    return replace(solution, weight=torch.zeros_like(solution.residual))


def _column_norm(model: _Model, b: Tensor) -> Tensor:
    """The root mean square of the columns' norms."""
    linear = model.operator._bind(model.operator._domain(Space.of(b)))
    return linear.mean_eigenvalue().sqrt()


def _blind(model: _Model, b: Tensor, equations: Tensor, options: SolverOptions) -> Solution:
    """Basis pursuit fits noise with as many entries as there are equations, which gives it away."""
    exact, pursuit = torch.zeros(len(b), dtype=torch.bool, device=b.device), None
    if equations.min() < model.operator._domain(Space.of(b)).size:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # such samples go to the lasso
            pursuit = _basis_pursuit(model, b, {"max_iter": 3000, **options})
        exact = pursuit.converged & (_sparse_part(pursuit).count_nonzero(1) < 0.9 * equations)
        if exact.all():
            return pursuit
    weight, near = _scaled_lasso_weight(model, b, equations)
    if pursuit is None or not exact.any() or isinstance(pursuit.y, tuple):
        return _lasso(model, b, weight, options, near)
    collector, noisy = Collector(len(b)), (~exact).nonzero()[:, 0]
    near = map_tensors(lambda x: x[noisy], near)
    collector.add(
        replace(_lasso(model, b[noisy], weight[noisy], options, near), history=None), noisy, None
    )
    collector.add(replace(pursuit, history=None), exact.nonzero()[:, 0], exact.nonzero()[:, 0])
    assert collector.solution is not None
    return collector.solution


def _scaled_lasso_weight(model: _Model, b: Tensor, equations: Tensor) -> tuple[Tensor, Solution]:
    """Alternate between the lasso and the noise level that its residual implies."""
    unit, residual, near = _THRESHOLD * _column_norm(model, b), b, None
    least = 1e-4 * (squared_norm(b) / equations).sqrt()
    # Only a solve that runs to a tolerance evens out the columns.
    stop: SolverOptions = {"rtol": 1e-3} if isinstance(model.shares, Tensor) else {"unroll": 30}
    for _ in range(_ROUNDS):
        weight = unit * torch.maximum((squared_norm(residual) / equations).sqrt(), least)
        near = _lasso(model, b, weight, stop, near)
        residual = model.operator(near.s) - b
    assert near is not None
    return weight, near
