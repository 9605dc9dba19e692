"""Compressed sensing: Tibshirani's lasso, and the basis pursuit of Chen, Donoho and Saunders."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._diagnostics import collecting
from ..._tensors import map_tensors, per_sample, squared_norm
from ...layer.equilibration import column_scales
from ...layer.reconstruction import InnerReconstruction
from ...ops import LinearOperator
from ...ops.space import Space
from ...prox import L1, Equality
from ...solver.iteration.termination import Collector
from ...solver.options import SolverOptions
from ...solver.solution import Solution, unpacked
from ..measurement import Measurement
from ..physics.base import FixedOperator
from .base import Prior, Restored, Solver

_THRESHOLD = 1.4  # in standard deviations of the noise, as a column of the matrix sees it
_UNEVEN = 2  # the ratio between the columns' norms from which each entry gets its own weight
_ROUNDS = 12
_DENSE = 0.9  # nonzero entries per equation from which basis pursuit has fitted noise
_RTOL = 1e-5


class Sensing(FixedOperator):
    """A sensing matrix as a forward model. Its noise shows only in the residual of a solve."""

    measures_pictures = False

    def fit_check(self, data: Measurement) -> None:
        return None

    def rtol(self, data: Measurement) -> float:
        return _RTOL

    def findings(self, data: Measurement) -> dict[str, Any]:
        return {"noise": data.noise.sigma}


@dataclass(frozen=True, eq=False)
class Sparsity(Prior):
    """‖x‖₁. Its solver finds the weight, which may take several solves."""

    weight: Tensor | None  # the caller's: (N,), or (N, n) for each entry

    def automatic_weight(self, data: Measurement) -> None:
        return None

    def solver(self, data: Measurement, weight: None) -> Solver:
        options: Any = self.options(data) | dict(data.requested.options)
        sigma = data.noise.sigma

        def solve(b: Tensor, mask: Tensor | None) -> Restored:
            operator = data.physics.operator(b, mask, None)
            equations = (torch.ones_like(b.real) * (1 if mask is None else mask)).sum(1)
            model, weight = _Model.weighted(operator, b), self.weight
            if weight is None and sigma is not None:
                weight = model.weights(_THRESHOLD * _column_norm(model, b) * sigma)
            if sigma is not None and weight is not None and not (sigma.any() or weight.any()):
                solution = _basis_pursuit(_Model(operator), b, options)
                weight = torch.zeros_like(sigma)
            else:
                solution, weight = _pursuit_or_lasso(model, b, weight, equations, options)
            return Restored(_sparse_part(solution), solution, lambda: operator(solution.s), weight)

        return solve


def _sparse_part(solution: Solution) -> Tensor:
    """The output of the soft threshold, which unlike `s` has exact zeros."""
    return unpacked(solution.y)[solution._owners.index(0)]


@dataclass(frozen=True, eq=False)
class _Model:
    """A matrix, and the relative weight of each entry in the ℓ1 norm."""

    operator: LinearOperator
    shares: Tensor | float = 1.0

    @staticmethod
    def weighted(operator: LinearOperator, b: Tensor) -> _Model:
        """Weight each entry by its column's norm.

        Otherwise large columns would explain everything.
        """
        linear = operator._bind(operator._domain(Space.of(b)))
        scales = column_scales(linear, _UNEVEN)
        if scales is None:
            return _Model(operator)
        return _Model(operator, scales / scales.square().mean(1, keepdim=True).sqrt())

    def weights(self, weight: Tensor) -> Tensor:
        """A `weight` for each sample as one for each entry, `(N, n)`, if the columns differ."""
        return weight[:, None] * self.shares if isinstance(self.shares, Tensor) else weight


def _lasso(
    model: _Model, b: Tensor, weight: Tensor, options: SolverOptions, init: Any = None
) -> Solution:
    layer = InnerReconstruction(model.operator, L1(weight.reshape(len(b), -1)), **options)
    return layer.solve(b, init)


def _basis_pursuit(model: _Model, b: Tensor, options: SolverOptions) -> Solution:
    # Near its solution a linear programme spirals, and over-relaxation only widens the spiral.
    options = options if "relaxation" in options else {"theta": 1.0, **options}
    layer = InnerReconstruction(model.operator, L1(model.shares), fidelity=Equality(), **options)
    return layer.solve(b)


def _column_norm(model: _Model, b: Tensor) -> Tensor:
    """The root mean square of the columns' norms."""
    linear = model.operator._bind(model.operator._domain(Space.of(b)))
    return linear.mean_eigenvalue().sqrt()


def _pursuit_or_lasso(
    model: _Model, b: Tensor, weight: Tensor | None, equations: Tensor, options: SolverOptions
) -> tuple[Solution, Tensor]:
    """Basis pursuit where the weight is 0, and else the lasso. Also returns the weight.

    Without a `weight`, basis pursuit is tried on every sample. It fits noise with as many entries
    as there are equations, which tells the noisy samples from the exact ones.
    """
    exact = torch.ones_like(equations) > 0 if weight is None else ~weight.reshape(len(b), -1).any(1)
    exact, pursuit = exact & (equations < model.operator._domain(Space.of(b)).size), None
    if exact.any():
        with collecting():  # samples that do not converge go to the lasso
            pursuit = _basis_pursuit(model, b, {"max_iter": 3000, **options})
        sparse = _sparse_part(pursuit).count_nonzero(1) < _DENSE * equations
        exact = exact & pursuit.converged & (sparse | (weight is not None))
        if exact.all():
            return pursuit, torch.zeros_like(equations)
    near = None
    if weight is None:
        weight, near = _scaled_lasso_weight(model, b, equations)
    if pursuit is None or not exact.any() or isinstance(pursuit.y, tuple):
        return _lasso(model, b, weight, options, near), weight
    collector, noisy = Collector(len(b)), (~exact).nonzero()[:, 0]
    near = map_tensors(lambda x: x[noisy], near)
    collector.add(
        replace(_lasso(model, b[noisy], weight[noisy], options, near), history=None), noisy, None
    )
    collector.add(replace(pursuit, history=None), exact.nonzero()[:, 0], exact.nonzero()[:, 0])
    assert collector.solution is not None
    return collector.solution, weight * per_sample(~exact, weight.ndim)


def _scaled_lasso_weight(model: _Model, b: Tensor, equations: Tensor) -> tuple[Tensor, Solution]:
    """Alternate between the lasso and the noise level that its residual implies.

    This is the scaled lasso of Sun and Zhang. Returns the weight and the last solution.
    """
    unit, residual, near = _THRESHOLD * _column_norm(model, b), b, None
    least = 1e-4 * (squared_norm(b) / equations).sqrt()
    # Only a solve that runs to a tolerance evens out the columns.
    stop: SolverOptions = {"rtol": 1e-3} if isinstance(model.shares, Tensor) else {"unroll": 30}
    for _ in range(_ROUNDS):
        level = torch.maximum((squared_norm(residual) / equations).sqrt(), least)
        weight = model.weights(unit * level)
        near = _lasso(model, b, weight, stop, near)
        residual = model.operator(near.s) - b
    assert near is not None
    return weight, near
