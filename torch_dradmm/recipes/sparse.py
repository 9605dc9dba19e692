"""`sparse_recover`: the lasso and basis pursuit."""

from __future__ import annotations

from typing import Any, Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from .._checks import require_finite
from ..ops import LinearOperator, as_operator
from ..solver.options import SolverOptions, require_known
from .arrays import companion, per_sample_value, same_kind, unmasked
from .keywords import Amount, Given, SparseKeywords, Values
from .measurement import Measurement, Requested
from .noise.gaussian import Gaussian
from .pipeline.findings import RecipeSolution
from .pipeline.restore import restore
from .priors.sparsity import Sensing, Sparsity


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
) -> tuple[Given, RecipeSolution]: ...
@overload
def sparse_recover(
    measurements: Given, matrix: Any, *, return_solution: bool, **keywords: Unpack[SparseKeywords]
) -> Given | tuple[Given, RecipeSolution]: ...
def sparse_recover(
    measurements: Values,
    matrix: Any,
    *,
    weight: Amount | None = None,
    noise: Amount | None = None,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """Find a sparse x with matrix · x ≈ measurements: minimise ½‖Ax − b‖² + ‖weight · x‖₁.

    A weight of 0 stands for the limit of that, basis pursuit: the least ‖x‖₁ with Ax = b. With
    neither `weight` nor `noise`, basis pursuit is used where it finds a sparse x, and otherwise a
    lasso whose weight follows its own residual. If the columns differ in norm, an automatic weight
    is proportional to those norms.

    Args:
        measurements: b, as `(m,)` or `(N, m)`. A masked array leaves equations out.
        matrix: A, as a dense or sparse matrix `(m, n)`, or any operator.
        weight: A number, `(N,)`, or `(N or 1, n)` for a weight on each entry.
        noise: The standard deviation of the noise in b, which sets the weight. `noise=0` is basis
            pursuit with equal weights.
        return_solution: Also return a `RecipeSolution`.
        **options: The options of `DRADMM`, with `rtol=1e-5`.

    Returns:
        x, as `(n,)` or `(N, n)`, with exact zeros.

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
    sigma = None if noise is None else per_sample_value(noise, b, "noise")
    requested = Requested(nonnegative=False, options=options)
    data = Measurement(b, known, Sensing(_operator(matrix, b)), Gaussian(sigma), requested)
    result = restore(data, Sparsity(None if weight is None else _weights(weight, b)))
    return result.delivered(
        lambda x: same_kind(x[0] if single else x, measurements), return_solution
    )


def _weights(weight: Any, b: Tensor) -> Tensor:
    """The caller's weight as `(N,)`, or as `(N, n)` if each entry has its own."""
    if np.ndim(weight) < 2 or np.shape(weight)[1] == 1:
        return per_sample_value(weight, b, "weight")
    columns = companion(weight, b, "weight").T
    return torch.stack([per_sample_value(column, b, "weight") for column in columns], 1)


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
