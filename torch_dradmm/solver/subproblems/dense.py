"""Linear systems with a dense matrix, factored once and kept in double precision."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..._precision import require_float64
from ..._tensors import per_sample, ratio, total
from ...ops.gram import Basis, Gram
from ...ops.matrix import multiply_last
from ...ops.space import Context
from .base import LinearSystem, Minimiser, Request, SubproblemParameters, Variable


def _double(x: Tensor) -> Tensor:
    remedy = "Solve on the CPU, or give the product as a function, which needs no factors"
    require_float64(x.device, "Factoring a dense matrix", remedy)
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


class _Dense(LinearSystem):
    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable, grams)
        self.exact_pull = None if self.pull is None else _double(self.pull.detach())

    def without_data(self) -> Self:
        twin = super().without_data()
        twin.exact_pull = None
        return twin

    def _invert(self, factors: Any, right: Tensor) -> Tensor:
        raise NotImplementedError

    def inverse(self, parameters: SubproblemParameters, right: Tensor) -> Tensor:
        return self._invert(self.factor(parameters)[1], _double(right)).to(right.dtype)

    def solve(self, factors: Any, request: Request) -> Minimiser:
        parameters, inverse = factors
        right = self._right_side(parameters, request)
        whole = _double(right.detach())
        point = self._invert(inverse, whole if self.exact_pull is None else whole + self.exact_pull)
        point = point.to(right.dtype)
        if not torch.is_grad_enabled():
            return self._minimiser(point, request)
        # The factors are constants. One step of refinement carries the exact gradient, where
        # differentiating an eigendecomposition would fail at repeated eigenvalues.
        right = right if self.pull is None else right + self.pull
        defect = right - self._system_once(parameters, point)
        change = self._invert(inverse, _double(defect - defect.detach())).to(right.dtype)
        return self._minimiser(point + change, request)


class Eigen(_Dense):
    """One matrix plus multiples of the identity: a single factorisation serves every β and μ."""

    name = "dense eigendecomposition"

    def __init__(self, variable: Variable, grams: Sequence[Gram | None], index: int) -> None:
        super().__init__(variable, grams)
        gram = grams[index]
        assert gram is not None
        eigenvalues, self.vectors = _cached_eigenpairs(gram.values.detach(), self.space.context)
        self.wide = gram.values.shape[-2] < gram.values.shape[-1]
        if self.wide and self.exact_pull is not None and index == len(grams) - 1:
            # Rounding leaves a little of A*b outside the range of A*, and a small β blows it up.
            inside = multiply_last(self.vectors.mH, self.exact_pull)
            self.exact_pull = multiply_last(self.vectors, inside)
        shape = (eigenvalues.shape[0], *[1] * (self.space.ndim - 2), -1)
        spectrum = Gram("pixel", eigenvalues.reshape(shape))
        self.grams = [spectrum if i == index else each for i, each in enumerate(grams)]

    def factor(self, parameters: SubproblemParameters) -> Any:
        terms = self._weighted_grams(parameters, self.grams)
        values = total([_double(g.values.detach()) for g in terms if g.kind == "pixel"])
        shifts = [_double(g.values.detach()) for g in terms if g.kind == "scalar"]
        shift = per_sample(total([self.space.full(0).double(), *shifts]), self.space.ndim)
        inside, outside = (
            ratio(torch.ones_like(shift), values + shift),
            ratio(torch.ones_like(shift), shift),
        )
        return parameters, (inside - outside, outside) if self.wide else (inside, None)

    def _invert(self, factors: Any, right: Tensor) -> Tensor:
        gain, outside = factors
        result = multiply_last(self.vectors, gain * multiply_last(self.vectors.mH, right))
        return result if outside is None else result + outside * right


def _cached_eigenpairs(factor: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """Parts of a batch, and the backward pass, reuse the factorisation of a shared matrix."""
    if not context.wait or factor.shape[0] > 1:
        return _eigenpairs(_double(factor))
    known = context.cache.get(factor.shape)
    if known is None or not torch.equal(known[0], factor):
        known = context.cache[factor.shape] = factor, _eigenpairs(_double(factor))
    return known[1]


def _eigenpairs(factor: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and vectors of F*F, through the smaller of F*F and FF*."""
    wide = factor.shape[-2] < factor.shape[-1]
    values, vectors = torch.linalg.eigh(factor @ factor.mH if wide else factor.mH @ factor)
    values = torch.where(values > 1e-14 * values[..., -1:], values, 0)
    if wide:
        vectors = factor.mH @ vectors * ratio(torch.ones_like(values), values.sqrt())[..., None, :]
    return values, vectors


class Cholesky(_Dense):
    """Any mix of structures on vectors `(N, n)`, factored again when β or μ changes."""

    name = "dense Cholesky"
    factorises = True

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable, grams)
        with torch.no_grad():
            # As "pixel" values the matrices themselves, not their factors, scale with a penalty.
            self.grams = [gram and Gram("pixel", self._matrix(gram)) for gram in grams]

    def _matrix(self, gram: Gram) -> Tensor:
        if gram.kind == "dense":
            return _double(gram.values).mH @ _double(gram.values)
        basis = Basis(gram.kind, gram.ndim)
        eye = _double(
            torch.eye(self.space.shape[-1], dtype=self.space.dtype, device=self.space.device)
        )
        spectrum = basis.analyse(eye) * basis.eigenvalues(gram, self.space)[:, None]
        return basis.synthesise(spectrum, self.space).mT

    def factor(self, parameters: SubproblemParameters) -> Any:
        system = total([g.values.detach() for g in self._weighted_grams(parameters, self.grams)])
        # A shift at the level of rounding lets a singular system through; its solutions are equal.
        diagonal = system.diagonal(0, -2, -1).real
        shift = 1e-15 * diagonal.sum(-1, keepdim=True).expand_as(diagonal)
        return parameters, torch.linalg.cholesky_ex(system + torch.diag_embed(shift)).L

    def _invert(self, factors: Any, right: Tensor) -> Tensor:
        if factors.shape[0] == 1:
            return torch.cholesky_solve(right.T, factors[0]).T
        return torch.cholesky_solve(right[..., None], factors)[..., 0]
