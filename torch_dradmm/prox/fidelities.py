"""Functions that compare Ax with measured data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import require, store
from .._tensors import per_sample, ratio, sample_mean, sample_sum
from ..ops.adapters import as_operator
from ..ops.base import Identity
from ..ops.gram import Basis
from ..ops.linear_map import LinearMap, identity
from ..ops.matrix import multiply_last
from ..ops.space import Context, Override, Space
from .base import Declared, Weight, require_real
from .formulas import ClampedQuadratic, Formula, Likelihood
from .function import Function, ProxMap, SquaredError, TensorMap, after

NEGATIVE_COUNTS = (
    "Poisson counts must not be negative. Pass the counts before any background is "
    "subtracted, and give that as background=; or use the Gaussian noise model."
)


class Fidelity(Declared):
    """A function of Ax and data. `Reconstruction` supplies both; `DRADMM` needs them here."""

    data: Tensor | None

    def __init__(self, operator: Any = None, data: Tensor | ArrayLike | None = None) -> None:
        super().__init__()
        self.operator = None if operator is None else as_operator(operator)
        if data is None:
            self.data = None
        else:
            store(self, "data", data)

    def _bind(self, space: Space) -> Function:
        linear = identity(space) if self.operator is None else self.operator._bind(space)
        output = linear.codomain
        data = output.zeros() if self.data is None else output.take(self, "data")
        function = self._through(linear, data)
        if function is None:
            raise ValueError(
                f"{type(self).__name__} has no closed-form prox through this operator. Move the "
                "operator into the constraint as C or D, or use Reconstruction, which does that."
            )
        return function

    def _through(self, linear: LinearMap, data: Tensor) -> Function | None:
        return through(self, linear, data)

    def _example(self, overrides: Sequence[Override]) -> Space | None:
        data = Context(1, overrides=overrides).given(self, "data")
        if data is None or not (data.is_floating_point() or data.is_complex()):
            return None
        data = data if data.ndim > 1 else data.reshape(1, -1)
        space = Space.of(data, Context(data.shape[0], overrides=overrides))
        return (self.operator or Identity())._domain(space)


def through(fidelity: Any, linear: LinearMap, data: Tensor) -> Function | None:
    """The function x ↦ fidelity(Ax, data), if A is the identity or only selects entries."""
    if linear.scale == 1:
        return fidelity._bind_misfit(linear.codomain, data)
    if not linear.selects:
        return None
    misfit = fidelity._bind_misfit(linear.codomain, linear(linear.transposed(data)))

    def prox(v: Tensor, step: Tensor) -> Tensor:
        mask = linear(v)
        return v + linear.transposed(misfit.prox(mask, step) - mask)

    def slack(x: Tensor) -> Tensor:
        own, seen = misfit.slack(linear(x)), scatter(linear)(linear.codomain.full(1.0))
        return torch.where(seen != 0, linear.transposed(own), torch.inf)

    value, deviation = after(misfit.value, linear), after(misfit.deviation, linear)
    return replace(
        misfit,
        prox=prox,
        value=value,
        deviation=deviation,
        unseen=unselected(linear),
        slack=None if misfit.slack is None else slack,
        formula=lambda: (own := misfit.formula()) and own.scattered(scatter(linear)),
    )


def scatter(selection: LinearMap) -> TensorMap:
    """A function that puts values at the entries that `selection` keeps, and zeros elsewhere."""
    return lambda x: selection.transposed(x.expand(selection.codomain.shape))


def unselected(linear: LinearMap) -> TensorMap | None:
    """The projection on the entries that a selection leaves out."""
    return (lambda x: x - linear.transposed(linear(x))) if linear.selects else None


class LeastSquares(Fidelity):
    """Least squares, ½ Σ weight · |Ax − data|², where Ax is `(N, ...)`.

    As the fidelity of a `Reconstruction`, which supplies A and the data, it takes only `weight`.

    Args:
        operator: A, as anything that `ops.as_operator` takes; by default the identity.
        data: The measurement, which broadcasts against Ax.
        weight: A number, `(N,)`, or a map that broadcasts against Ax.

    >>> fit = dr.prox.LeastSquares(dr.ops.Identity(), torch.tensor([[2.0, 4.0]]))
    >>> fit(torch.zeros(1, 2), step=1.0)
    tensor([[1., 2.]])
    """

    def __init__(
        self, operator: Any = None, data: Tensor | ArrayLike | None = None, weight: Weight = 1.0
    ) -> None:
        super().__init__(operator, data)
        self._store_weight(weight)

    def _through(self, linear: LinearMap, data: Tensor) -> Function:
        quadratic = SquaredError(linear, data, linear.codomain.weight(self))
        selects = linear.selects or linear.scale == 1

        def formula() -> Formula | None:
            largest = linear.codomain.full(torch.finfo(linear.codomain.real).max)
            # Finite limits, since a mask would turn an infinite one into NaN.
            own = ClampedQuadratic(data, -largest, largest, (1 / quadratic.weight).minimum(largest))
            return (
                None
                if not selects
                else own
                if linear.scale == 1
                else own.scattered(scatter(linear))
            )

        return Function(
            _quadratic_prox(quadratic),
            quadratic,
            value=quadratic.value,
            deviation=(lambda x: linear(x) - data) if selects else None,
            unseen=unselected(linear),
            formula=formula,
            formula_measures=linear.scale == 1,  # data that a mask hides add a constant
        )


def _quadratic_prox(quadratic: SquaredError) -> ProxMap:
    """The prox of a quadratic, for direct calls. The solver keeps its own factorisations."""

    def prox(v: Tensor, step: Tensor) -> Tensor:
        gram, space = quadratic.gram(), quadratic.map.domain
        right, basis = v + step * quadratic.pull(), Basis.shared([gram])
        if gram is not None and basis is not None:
            spectrum = basis.analyse(right) / (1 + step * basis.eigenvalues(gram, space))
            return basis.synthesise(spectrum, space)
        if gram is None or not gram.exact or gram.kind != "dense":
            raise ValueError("This LeastSquares has no closed-form prox; minimise it with DRADMM.")
        eye = torch.eye(v.shape[-1], dtype=v.dtype, device=v.device)
        system = eye + per_sample(step, 3) * (gram.values.mH @ gram.values)
        return multiply_last(torch.linalg.inv(system), right)

    return prox


class Poisson(Fidelity):
    """The negative log-likelihood of photon counts: Σ (Ax + background) − data · log(Ax +
    background).

    As the fidelity of a `Reconstruction`, which supplies A and the data, it takes only
    `background`.

    Args:
        operator: A, which gives `(N, ...)`; by default the identity.
        data: The counts, which are not negative and broadcast against Ax.
        background: The mean count that is not due to x: a number, `(N,)` or a map.

    >>> dr.prox.Poisson(data=torch.tensor([[4.0]]))(torch.tensor([[1.0]]), step=1.0)
    tensor([[2.]])
    """

    def __init__(
        self, operator: Any = None, data: Tensor | ArrayLike | None = None, background: Weight = 0.0
    ) -> None:
        super().__init__(operator, data)
        self._store_weight(background, "background")

    def _bind_misfit(self, space: Space, data: Tensor) -> Function:
        require_real(self, space)
        require(data >= 0, NEGATIVE_COUNTS, space.context.wait)
        return _likelihood(space, data, space.weight(self, "background"))


class ShiftedPoisson(Fidelity):
    """`Poisson` for data + shift, whose variance is that of counts with read noise.

    The few values that this leaves below zero count as zero.
    """

    def __init__(self, background: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.register_buffer("background", background)
        self.register_buffer("shift", shift)

    def _bind_misfit(self, space: Space, data: Tensor) -> Function:
        background, shift = space.take(self, "background"), space.take(self, "shift")
        return _likelihood(space, (data + shift).clamp_min(0), background + shift)


def _likelihood(space: Space, data: Tensor, background: Tensor) -> Function:
    def deviation(x: Tensor) -> Tensor:
        return x + (background - data)

    def value(x: Tensor) -> Tensor:
        """The deviance, which is zero at a perfect fit."""
        excess = deviation(x)
        relative = ratio(excess, data).clamp_min(torch.finfo(space.real).eps - 1)
        return sample_sum((excess - data * relative.log1p()).abs())

    mean = sample_mean(data.detach())
    curvature = ratio(torch.ones_like(mean), mean, 1.0)
    return Function(
        Likelihood(data, background).prox,
        curvature=curvature,
        value=value,
        deviation=deviation,
        slack=lambda x: x + background,
        formula=lambda: Likelihood(data, background, space.full(1)),
    )


class Equality(Fidelity):
    """The constraint Ax = data, where Ax is `(N, ...)`.

    As the fidelity of a `Reconstruction`, which supplies A and the data, it takes no arguments.

    Args:
        operator: A; by default the identity. A `Matrix` must have independent rows.
        data: The measurement, which broadcasts against Ax.

    >>> line = dr.prox.Equality(dr.ops.Matrix(torch.ones(1, 2)), torch.tensor([2.0]))
    >>> line(torch.zeros(1, 2)).round(decimals=5)
    tensor([[1., 1.]])
    """

    def _bind_misfit(self, space: Space, data: Tensor) -> Function:
        return Function(lambda v, _step: data + torch.zeros_like(v), constraint=True)

    def _through(self, linear: LinearMap, data: Tensor) -> Function | None:
        gram = linear.gram()
        if gram is None or not gram.exact or gram.kind != "dense" or linear.factors:
            return through(self, linear, data)
        matrix = gram.values
        if matrix.shape[-2] > matrix.shape[-1]:
            return None
        basis, triangle = torch.linalg.qr(matrix.mH)
        pivots = triangle.detach().diagonal(0, -2, -1).abs()
        floor = torch.finfo(pivots.dtype).eps * matrix.shape[-1] * pivots.amax(-1, keepdim=True)
        require(
            pivots > floor,
            "The rows of the matrix are dependent; remove the redundant equations.",
            linear.domain.context.wait,
        )
        data = data.expand(linear.codomain.shape).to(matrix.dtype)
        columns = data.reshape(data.shape[0], -1, data.shape[-1]).mT
        target = torch.linalg.solve_triangular(triangle.mH, columns, upper=False)
        target = target.mT.reshape(data.shape)

        def project(v: Tensor, _: Tensor) -> Tensor:
            return v + multiply_last(basis, target - multiply_last(basis.mH, v))

        return Function(project, constraint=True)
