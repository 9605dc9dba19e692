"""The minimisation that a DR-ADMM step performs for each of its variables."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ..._autograd import first_order
from ..._tensors import per_sample, total
from ...ops.gram import Gram
from ...ops.linear_map import LinearMap
from ...prox.function import Function


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable v with its function h, the maps Aᵢ into the constraint's blocks, and H or G."""

    function: Function
    maps: Sequence[LinearMap]
    blocks: Sequence[int]
    metric: LinearMap | None = None
    in_few_steps: bool = False  # an iterative solve will be cut short, and never made up for

    def by_block(self) -> list[tuple[int, LinearMap]]:
        return list(zip(self.blocks, self.maps, strict=True))

    def grams(self) -> list[Gram | None]:
        """The structure of each Aᵢ*Aᵢ, then of the metric and of h's Hessian, if any."""
        grams = [linear.gram() for linear in self.maps]
        if self.metric is not None:
            scale = self.metric.scale
            grams.append(None if scale is None else Gram("scalar", self.metric.domain.full(scale)))
        if self.function.quadratic is not None:
            grams.append(self.function.quadratic.gram())
        return grams


@dataclass(frozen=True, eq=False)
class SubproblemParameters:
    """The parameters of a subproblem, apart from its targets."""

    penalties: Sequence[Tensor]  # pᵢ, each (N,)
    damping: Tensor  # 1 + μ
    iteration: int = 0
    inner_iterations: Tensor | None = (
        None  # inner iterations for each sample, if not `max_inner_iterations` for all
    )
    max_inner_iterations: int = 0


@dataclass(frozen=True, eq=False)
class Request:
    """One instance of a subproblem."""

    targets: Sequence[Tensor]  # tᵢ
    centre: Tensor  # v̂
    previous: Tensor


@dataclass(frozen=True, eq=False)
class Minimiser:
    point: Tensor
    images: Sequence[Tensor]  # Aᵢv
    centre: Tensor | None = None  # v̂, if there is an H or G
    error: Callable[[], Tensor | None] = lambda: None  # a subgradient at an inexact point


class Subproblem:
    """Minimise h(v) + Σ pᵢ/2 · ‖Aᵢv − tᵢ‖² + (1 + μ)/2 · ‖v − v̂‖²_P, where P is H or G."""

    name = ""
    iterative = False
    inexact = False  # the solve is approximate, and reports its error
    factorises = False  # `factor` may decompose a matrix, so it pays to reuse its result
    follows_penalty = False  # P is proportional to the penalties

    def __init__(self, variable: Variable) -> None:
        self.variable, self.space = variable, variable.maps[0].domain
        self.proximal = variable.metric is not None

    def factor(self, parameters: SubproblemParameters) -> Any:
        """Do the work that depends only on the parameters."""
        raise NotImplementedError

    def solve(self, factors: Any, request: Request) -> Minimiser:
        raise NotImplementedError

    def metric(self, parameters: SubproblemParameters, v: Tensor) -> Tensor:
        """Apply P."""
        assert self.variable.metric is not None
        return self.variable.metric(v)

    def _minimiser(
        self,
        point: Tensor,
        request: Request,
        error: Callable[[], Tensor | None] = lambda: None,
        images: Sequence[Tensor] | None = None,
    ) -> Minimiser:
        images = [linear(point) for linear in self.variable.maps] if images is None else images
        return Minimiser(point, images, request.centre if self.proximal else None, error)

    def _scaled(self, factor: Tensor, v: Tensor) -> Tensor:
        return per_sample(factor, self.space.ndim) * v

    def _weighted_grams(
        self, parameters: SubproblemParameters, grams: Sequence[Gram | None]
    ) -> list[Gram]:
        """The known terms of the Hessian, from `Variable.grams`."""
        factors = [*parameters.penalties, *([parameters.damping] if self.proximal else [])]
        pairs = zip(grams[: len(factors)], factors, strict=True)
        terms = [gram.times(factor) for gram, factor in pairs if gram is not None]
        return terms + [gram for gram in grams[len(factors) :] if gram is not None]

    def _right_side(self, parameters: SubproblemParameters, request: Request) -> Tensor:
        """Σ pᵢAᵢ*tᵢ + (1 + μ)·P·v̂."""
        rows = zip(parameters.penalties, self.variable.maps, request.targets, strict=True)
        terms = [self._scaled(penalty, linear.transposed(t)) for penalty, linear, t in rows]
        if self.proximal:
            terms.append(self._scaled(parameters.damping, self.metric(parameters, request.centre)))
        return total(terms)

    def _hessian(self, parameters: SubproblemParameters, v: Tensor) -> Tensor:
        """(Σ pᵢAᵢ*Aᵢ + (1 + μ)·P)·v, without h."""
        images = [linear(v) for linear in self.variable.maps]
        return self._right_side(parameters, Request(images, v, v))


class LinearSystem(Subproblem):
    """A subproblem whose h is quadratic or zero: a linear system."""

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable)
        self.grams, self.quadratic = grams, variable.function.quadratic
        self.pull = None if self.quadratic is None else self.quadratic.pull()

    def inverse(self, parameters: SubproblemParameters, right: Tensor) -> Tensor:
        """Solve the system with these parameters for another right side."""
        raise NotImplementedError

    def without_data(self) -> Self:
        """The same system with A*b left off its right side, as a backward pass solves it."""
        twin = copy.copy(self)
        twin.pull = None
        return twin

    def _system(self, parameters: SubproblemParameters, v: Tensor) -> Tensor:
        product = self._hessian(parameters, v)
        return product if self.quadratic is None else product + self.quadratic.hessian(v)

    def _system_once(self, parameters: SubproblemParameters, point: Tensor) -> Tensor:
        """Apply the system to a point that is held constant.

        That is right for first derivatives only.
        """
        return first_order(
            self._system(parameters, point),
            "A dense or iterative subproblem has no second derivative with respect to its "
            "operators, β or μ. Detach those, or use operators that one transform diagonalises.",
        )

    def _system_right_side(self, parameters: SubproblemParameters, request: Request) -> Tensor:
        right = self._right_side(parameters, request)
        return right if self.pull is None else right + self.pull
