"""Linear systems with a dense matrix, factored once and kept in double precision.

A singular system gets a solution without a part in its null space. That space is the one of the
problem's own precision: a float32 matrix of low rank has full rank in float64, by rounding alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._checks import holds
from ..._tensors import magnitude_squared, per_sample, ratio, total
from ...ops.gram import Basis, Gram
from ...ops.matrix import TOLERATED, multiply_last, power_of_two, uneven
from ...ops.space import Context, Space
from .base import SubproblemParameters, Variable
from .factored import Factored, in_double

LARGEST_CHOLESKY = 4096  # unknowns
_EIGENVALUE_ROUNDING = 1e-14  # of the largest, in float64
_REGULAR = 1e-6  # an even matrix with no smaller pivot than this, over its largest, is regular


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).real


def _reciprocal(x: Tensor) -> Tensor:
    """1 / x, and zero where x is not positive."""
    return ratio(torch.ones_like(x), x)


class Eigen(Factored):
    """One matrix plus multiples of the identity: a single factorisation serves every β and μ."""

    name = "dense eigendecomposition"

    def __init__(self, variable: Variable, grams: Sequence[Gram | None], index: int) -> None:
        super().__init__(variable, grams)
        gram = grams[index]
        assert gram is not None
        factor = gram.values.detach()
        if len(grams) > 1:
            eigenvalues, self.vectors = _cached_eigenpairs(factor, self.space.context)
        else:  # no multiple of the identity makes it regular
            units = _units(magnitude_squared(factor).sum(1))
            eigenvalues, vectors = _cached_eigenpairs(factor * units[:, None], self.space.context)
            eigenvalues = eigenvalues * ~_is_null(eigenvalues, self.space)
            self.vectors = vectors * units[..., None]
        self.wide = gram.values.shape[-2] < gram.values.shape[-1]
        if self.wide and self.exact_pull is not None and 0 < index == len(grams) - 1:
            # Rounding leaves a little of A*b outside the range of A*, and a small β blows it up.
            inside = multiply_last(self.vectors.mH, self.exact_pull)
            self.exact_pull = multiply_last(self.vectors, inside)
        shape = (eigenvalues.shape[0], *[1] * (self.space.ndim - 2), -1)
        spectrum = Gram("pixel", eigenvalues.reshape(shape))
        self.grams = [spectrum if i == index else each for i, each in enumerate(grams)]

    def factor(self, parameters: SubproblemParameters) -> Any:
        terms = self._weighted_grams(parameters, self.grams)
        values = total([in_double(g.values.detach()) for g in terms if g.kind == "pixel"])
        shifts = [in_double(g.values.detach()) for g in terms if g.kind == "scalar"]
        shift = per_sample(total([self.space.full(0).double(), *shifts]), self.space.ndim)
        inside, outside = _reciprocal(values + shift), _reciprocal(shift)
        return parameters, (inside - outside, outside) if self.wide else (inside, None)

    def _invert(self, factors: Any, right: Tensor) -> Tensor:
        gain, outside = factors
        result = multiply_last(self.vectors, gain * multiply_last(self.vectors.mH, right))
        return result if outside is None else result + outside * right


def _units(diagonal: Tensor) -> Tensor:
    """Factors for the unknowns that even out a Gram matrix with this `(N, n)` diagonal.

    They are 1 if it is even enough, so that a singular system gets its shortest solution.
    """
    return 1 / power_of_two(uneven(diagonal, TOLERATED))


def _is_null(eigenvalues: Tensor, space: Space) -> Tensor:
    """Which of a Gram matrix's rising eigenvalues are rounding, of its factor or of its own."""
    share = max((8 * torch.finfo(space.real).eps) ** 2, _EIGENVALUE_ROUNDING)
    return eigenvalues <= share * eigenvalues[..., -1:]


def _cached_eigenpairs(factor: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """`_eigenpairs`, cached so that the parts of a batch and the backward pass share them."""
    if not context.wait or factor.shape[0] > 1:
        return _eigenpairs(in_double(factor))
    known = context.cache.get(factor.shape)
    if known is None or not torch.equal(known[0], factor):
        known = context.cache[factor.shape] = factor, _eigenpairs(in_double(factor))
    return known[1]


def _eigenpairs(factor: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and vectors of F*F, through the smaller of F*F and FF*."""
    wide = factor.shape[-2] < factor.shape[-1]
    values, vectors = torch.linalg.eigh(factor @ factor.mH if wide else factor.mH @ factor)
    values = torch.where(values > _EIGENVALUE_ROUNDING * values[..., -1:], values, 0)
    if wide:
        vectors = factor.mH @ vectors * _reciprocal(values.sqrt())[..., None, :]
    return values, vectors


class Cholesky(Factored):
    """Any mix of structures on vectors `(N, n)`, factored again when β or μ changes."""

    name = "dense Cholesky"
    factorises = True

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable, grams)
        with torch.no_grad():
            # As "pixel" values the matrices themselves, not their factors, scale with a penalty.
            self.grams = [gram and Gram("pixel", self._matrix(gram)) for gram in grams]
            regular = any(linear.scale for linear in variable.maps)
            self.null = None if regular else self._null_space()

    def _null_space(self) -> tuple[Tensor, Tensor] | None:
        """The projector on the null space of all terms, and the units it is in; None if there is
        none.
        """
        matrices = [gram.values for gram in self.grams if gram is not None]
        whole = total([x * per_sample(_reciprocal(_diagonal(x).sum(1)), 3) for x in matrices])
        units = _units(_diagonal(whole))
        whole = whole * units[:, None] * units[..., None]
        if self.space.context.wait:  # a cheap test spares most systems the eigendecomposition
            lower, failed = torch.linalg.cholesky_ex(whole)
            least = _REGULAR * _diagonal(whole).amax(1, keepdim=True)
            if holds((failed == 0).all() & (_diagonal(lower).square() > least).all()):
                return None
        eigenvalues, vectors = torch.linalg.eigh(whole)
        null = vectors * _is_null(eigenvalues, self.space)[:, None]
        return null @ null.mH, units

    def _matrix(self, gram: Gram) -> Tensor:
        if gram.kind == "dense":
            return in_double(gram.values).mH @ in_double(gram.values)
        eye = in_double(
            torch.eye(self.space.shape[-1], dtype=self.space.dtype, device=self.space.device)
        )
        if gram.kind == "banded":
            steps = eye.diff(gram.ndim)
            return (steps * in_double(gram.values)[:, None]) @ steps.mT
        basis = Basis(gram.kind, gram.ndim)
        spectrum = basis.analyse(eye) * basis.eigenvalues(gram, self.space)[:, None]
        return basis.synthesise(spectrum, self.space).mT

    def factor(self, parameters: SubproblemParameters) -> Any:
        system = total([g.values.detach() for g in self._weighted_grams(parameters, self.grams)])
        if self.null is not None:  # the null space gets a typical eigenvalue
            projector, units = self.null
            typical = per_sample((_diagonal(system) * units.square()).mean(1), 3)
            system = system + typical * projector / (units[:, None] * units[..., None])
        # A shift at the level of rounding keeps the pivots positive.
        shift = 1e-15 * system.shape[-1] * _diagonal(system)
        return parameters, torch.linalg.cholesky_ex(system + torch.diag_embed(shift)).L

    def _invert(self, factors: Any, right: Tensor) -> Tensor:
        if factors.shape[0] == 1:
            return torch.cholesky_solve(right.T, factors[0]).T
        return torch.cholesky_solve(right[..., None], factors)[..., 0]
