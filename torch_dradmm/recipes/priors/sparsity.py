"""Compressed sensing: Tibshirani's lasso, and the basis pursuit of Chen, Donoho and Saunders."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._diagnostics import collecting
from ..._tensors import map_tensors, squared_norm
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


_ROUNDS = 12
_DENSE = 0.9  # entries for each equation, from which basis pursuit has fitted noise
_RTOL = 1e-5


class Sensing(FixedOperator):
    """A matrix, whose noise shows only in the residual of a solve."""

    measures_pictures = False

    def fit_check(self, data: Measurement) -> None:
        return None

    def rtol(self, data: Measurement) -> float:
        return _RTOL

    def findings(self, data: Measurement) -> dict[str, Any]:
        return {"noise": data.noise.sigma}


class Sparsity(Prior):
    """‖x‖₁. Its solver finds the weight, which may take several solves."""

    def automatic_weight(self, data: Measurement) -> None:
        return None

    def solver(self, data: Measurement, weight: Tensor | None) -> Solver:
        options: Any = self.options(data) | dict(data.explicit.options)
        sigma = data.noise.sigma

        def solve(b: Tensor, mask: Tensor | None) -> Restored:
            operator = data.physics.operator(b, mask, None)
            if weight is not None:
                solution = _lasso(_Model(operator), b, weight, options)
            elif sigma is None:
                equations = (torch.ones_like(b.real) * (1 if mask is None else mask)).sum(1)
                solution = _blind(_Model.weighted(operator, b, tolerated=2), b, equations, options)
            elif sigma.any():
                model = _Model.weighted(operator, b, tolerated=8)
                solution = _lasso(model, b, _THRESHOLD * _column_norm(model, b) * sigma, options)
            else:
                solution = _basis_pursuit(_Model(operator), b, options)
            return Restored(_sparse_part(solution), solution, lambda: operator(solution.s))

        return solve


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
    layer = InnerReconstruction(model.operator, L1(weight[:, None] * model.shares), **options)
    return replace(layer.solve(b, init), weight=weight)


def _basis_pursuit(model: _Model, b: Tensor, options: SolverOptions) -> Solution:
    # Near its solution a linear programme spirals, and over-relaxation only widens the spiral.
    options = options if "relaxation" in options else {"theta": 1.0, **options}
    layer = InnerReconstruction(model.operator, L1(model.shares), fidelity=Equality(), **options)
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
        with collecting():  # samples that do not converge go to the lasso
            pursuit = _basis_pursuit(model, b, {"max_iter": 3000, **options})
        exact = pursuit.converged & (_sparse_part(pursuit).count_nonzero(1) < _DENSE * equations)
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
