"""Subproblem solvers, and the choice among them from declared structure."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...ops.gram import Basis, Gram
from ...ops.linear_map import identity
from .banded import Banded, is_banded
from .base import LinearSystem, Minimiser, Request, Subproblem, SubproblemParameters, Variable
from .channels import ChannelSystem, mixes_channels
from .closed_form import ClosedForm, Linearized
from .dense import LARGEST_CHOLESKY, Cholesky, Eigen
from .iterative import ConjugateGradients
from .probed import WANTED, Probed, break_even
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


def direct_method(grams: Sequence[Gram | None], shape: tuple[int, ...]) -> str | None:
    """How a sum of `grams` on tensors of `shape` can be inverted without iterating, if at all."""
    exact = [gram for gram in grams if gram is not None and gram.exact]
    kinds = [gram.kind for gram in exact]
    if Basis.shared(grams) is not None:
        return "spectral"
    if len(kinds) < len(grams):
        return None
    if "channels" in kinds:
        return "channels" if mixes_channels(exact, shape) else None
    if "banded" in kinds and "dense" not in kinds:
        return "banded" if is_banded(exact) else None
    if [kind for kind in kinds if kind != "scalar"] == ["dense"]:
        return "eigen"
    small = len(shape) == 2 and shape[1] <= LARGEST_CHOLESKY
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
    if method is None and space.context.cache.get(WANTED) and break_even(variable) < math.inf:
        return Probed(variable)
    solvers = {"cholesky": Cholesky, "channels": ChannelSystem, "banded": Banded}
    return solvers.get(method or "", ConjugateGradients)(variable, grams)
