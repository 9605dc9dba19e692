"""`sparse_recover`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import require_finite
from .._tensors import map_tensors, squared_norm
from ..layer.reconstruction import Reconstruction
from ..ops import LinearOperator, as_operator
from ..ops.space import Space
from ..prox import L1, Equality
from ..solver.report import Collector
from ..solver.solution import ConvergenceWarning, Solution, unpacked
from .arrays import as_floats, companion, per_sample_value, same_kind

_THRESHOLD = 1.4  # in standard deviations of the noise, as a column of the matrix sees it
_ROUNDS = 12


def sparse_recover(
    measurements: Any,
    matrix: Any,
    *,
    weight: Any = None,
    noise: Any = None,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """A sparse x, `(n,)` or `(N, n)`, from `measurements` ≈ matrix · x, `(m,)` or `(N, m)`.

    With a `weight` this is the lasso, ½‖Ax − b‖² + weight · ‖x‖₁; a `noise` level sets that weight.
    `noise=0` is basis pursuit: the least ‖x‖₁ with Ax = b. With neither, it is basis pursuit where
    that finds a sparse x, and else a lasso whose weight follows its own residual. `matrix` is
    `(m, n)`, dense or sparse, or any operator. The options are `DRADMM`'s, with `rtol=1e-5`.

    >>> A = np.random.default_rng(0).normal(size=(10, 20))
    >>> dr.sparse_recover(3 * A[:, 7], A).round(2)[5:9]
    array([0., 0., 3., 0.])
    """
    b = as_floats(measurements)
    if b.ndim not in (1, 2):
        raise ValueError(
            f"measurements must be (m,) or (N, m), not {tuple(b.shape)}; they come first."
        )
    single, b = b.ndim == 1, torch.atleast_2d(b)
    require_finite(b, "measurements")
    operator = _operator(matrix, b)
    options = options if "tol" in options else {"rtol": 1e-5, **options}
    sigma = None if noise is None else per_sample_value(noise, b, "noise")
    if weight is not None:
        solution = _lasso(operator, b, per_sample_value(weight, b, "weight"), options)
    elif sigma is None:
        solution = _blind(operator, b, options)
    elif sigma.any():
        solution = _lasso(operator, b, _THRESHOLD * _column_norm(operator, b) * sigma, options)
    else:
        solution = _basis_pursuit(operator, b, options)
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


def _lasso(
    operator: LinearOperator, b: Tensor, weight: Tensor, options: dict[str, Any], init: Any = None
) -> Solution:
    solution = Reconstruction(operator, L1(weight[:, None]), **options).solve(b, init)
    return replace(solution, weight=weight)


def _basis_pursuit(operator: LinearOperator, b: Tensor, options: dict[str, Any]) -> Solution:
    # Near its solution a linear programme spirals, and over-relaxation only widens the spiral.
    options = options if "relaxation" in options else {"theta": 1.0, **options}
    solution = Reconstruction(operator, L1(), fidelity=Equality(), **options).solve(b)
    return replace(solution, weight=torch.zeros_like(solution.residual))


@torch.no_grad()
def _column_norm(operator: LinearOperator, b: Tensor) -> Tensor:
    """The root mean square of the columns' norms."""
    linear = operator._bind(operator._domain(Space.of(b)))
    return linear.mean_eigenvalue().sqrt()


def _blind(operator: LinearOperator, b: Tensor, options: dict[str, Any]) -> Solution:
    """Basis pursuit fits noise with as many entries as there are equations, which gives it away."""
    exact, pursuit = torch.zeros(len(b), dtype=torch.bool, device=b.device), None
    if b.shape[1] < operator._domain(Space.of(b)).size:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # such samples go to the lasso
            pursuit = _basis_pursuit(operator, b, {"max_iter": 3000, **options})
        exact = pursuit.converged & (_sparse_part(pursuit).count_nonzero(1) < 0.9 * b.shape[1])
        if exact.all():
            return pursuit
    weight, near = _scaled_lasso_weight(operator, b.detach())
    if pursuit is None or not exact.any() or isinstance(pursuit.y, tuple):
        return _lasso(operator, b, weight, options, near)
    collector, noisy = Collector(len(b)), (~exact).nonzero()[:, 0]
    near = map_tensors(lambda x: x[noisy], near)
    collector.add(
        replace(_lasso(operator, b[noisy], weight[noisy], options, near), history=None), noisy, None
    )
    collector.add(replace(pursuit, history=None), exact.nonzero()[:, 0], exact.nonzero()[:, 0])
    assert collector.solution is not None
    return collector.solution


@torch.no_grad()
def _scaled_lasso_weight(operator: LinearOperator, b: Tensor) -> tuple[Tensor, Solution]:
    """Alternate between the lasso and the noise level that its residual implies."""
    unit, residual, near = _THRESHOLD * _column_norm(operator, b), b, None
    least = 1e-4 * (squared_norm(b) / b.shape[1]).sqrt()
    for _ in range(_ROUNDS):
        weight = unit * torch.maximum((squared_norm(residual) / b.shape[1]).sqrt(), least)
        near = _lasso(operator, b, weight, {"unroll": 30}, near)
        residual = operator(near.s) - b
    assert near is not None
    return weight, near
