"""Subproblem solvers, and the choice among them from declared structure."""

from __future__ import annotations

from collections.abc import Sequence

from ...ops.gram import Basis, Gram
from ...ops.linear_map import identity
from .base import LinearSystem, Minimiser, Request, Subproblem, SubproblemParameters, Variable
from .closed_form import ClosedForm, Linearized
from .dense import Cholesky, Eigen
from .iterative import ConjugateGradients
from .proximal_gradient import ProximalGradient
from .resolvent import Resolvent, has_resolvent
from .spectral import Spectral

__all__ = [
    "LinearSystem",
    "Minimiser",
    "Request",
    "Subproblem",
    "SubproblemParameters",
    "Variable",
    "choose",
    "direct_method",
    "has_resolvent",
]

_LARGEST_CHOLESKY = 4096


def direct_method(grams: Sequence[Gram | None], shape: tuple[int, ...]) -> str | None:
    """How a sum of `grams` on tensors of `shape` can be inverted without iterating, if at all."""
    kinds = [gram.kind for gram in grams if gram is not None and gram.exact]
    if Basis.shared(grams) is not None:
        return "spectral"
    if len(kinds) < len(grams):
        return None
    if [kind for kind in kinds if kind != "scalar"] == ["dense"]:
        return "eigen"
    small = len(shape) == 2 and shape[1] <= _LARGEST_CHOLESKY
    return "cholesky" if small and "dense" in kinds else None


def choose(variable: Variable, linearize: bool = False) -> Subproblem:
    """The cheapest solver that the structure of the variable's operators allows."""
    space, function = variable.maps[0].domain, variable.function
    grams = variable.grams()
    basis = Basis.shared(grams)
    if function.prox is not None and function.quadratic is None and not linearize:
        if basis is not None and basis.kind == "scalar":
            return ClosedForm(variable, grams)
        if variable.metric is not None:
            return ProximalGradient(variable)
        linearize = True
    if linearize:
        prox = choose(Variable(function, [identity(space)], variable.blocks))
        if prox.iterative:
            raise ValueError("This LeastSquares has no direct prox; leave H and G at None.")
        return Linearized(variable, prox)
    if basis is not None:
        return Spectral(variable, grams, basis)
    if has_resolvent(function.quadratic, grams[:-1]):
        return Resolvent(variable, grams)
    method = direct_method(grams, space.shape)
    if method == "eigen":
        return Eigen(variable, grams, [gram and gram.kind for gram in grams].index("dense"))
    return (Cholesky if method == "cholesky" else ConjugateGradients)(variable, grams)
