"""Choosing the splitting whose subproblems are cheapest."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..ops.gram import Basis
from ..ops.linear_map import LinearMap, compose, identity, product
from ..ops.space import Space
from ..prox.base import Prox
from ..prox.fidelities import Fidelity, through
from ..prox.function import Function, Term
from ..prox.tgv import first_field
from ..solver.problem import Problem
from ..solver.subproblems import Variable, choose, direct_method
from .equilibration import Units


def split(
    forward: LinearMap, data: Tensor, fidelity: Prox, priors: Sequence[Prox], units: Units | None
) -> Problem:
    """State fidelity(Ax, data) + Σ h(Lx) with s = x and a block y = Lx for each term.

    The fidelity becomes g if the s-step can then be solved directly. Otherwise A = S·K is cut where
    S only selects entries, and y = Ks is a further block, fitted where it was observed. If even
    that leaves no structure, a quadratic fidelity stays in g, since CG is needed either way.
    """
    terms, owners, image = _prior_terms(forward.domain, priors)
    if units is not None:
        forward, terms = units.operator(forward), [units.term(t, forward.domain) for t in terms]
    grams, shape = [term.map.gram() for term in terms], image.domain.shape
    whole = _misfit(fidelity, compose(forward, image), data)
    quadratic = None if whole is None else whole.quadratic
    if whole is not None and quadratic is None and Basis.shared(grams) == Basis("scalar", 0):
        return _problem(whole, terms, owners, None)
    if (
        whole is not None
        and quadratic is not None
        and direct_method([*grams, quadratic.gram()], shape)
    ):
        return _problem(whole, terms, owners, None)

    factors = list(forward.factors or (forward,))
    cut = next((i for i, factor in enumerate(factors) if factor.extend is None), len(factors))
    inner = product(factors[cut:], forward.domain)
    selection, block = product(factors[:cut], inner.codomain), compose(inner, image)
    if (
        whole is not None
        and quadratic is not None
        and not direct_method([*grams, block.gram()], shape)
    ):
        return _problem(whole, terms, owners, None)
    misfit = _misfit(fidelity, selection, data)
    assert misfit is not None
    start = data if selection.extend is None else selection.extend(data)
    return _problem(Function(), [Term(block, misfit), *terms], (None, *owners), start)


def _misfit(fidelity: Prox, linear: LinearMap, data: Tensor) -> Function | None:
    if isinstance(fidelity, Fidelity):
        return fidelity._through(linear, data)
    return through(fidelity, linear, data)


def _prior_terms(
    space: Space, priors: Sequence[Prox]
) -> tuple[list[Term], tuple[int, ...], LinearMap]:
    """The priors' terms as functions of s, the prior of each, and the map from s to the image."""
    terms = [prior._terms(space) for prior in priors]
    # A prior with auxiliary fields acts on a larger variable, which then is s.
    larger = [own for own in terms if own[0].map.domain.shape != space.shape]
    if len(larger) > 1:
        raise ValueError("Two TGV priors cannot share their auxiliary field; keep one of them.")
    image = first_field(larger[0][0].map.domain) if larger else identity(space)
    return (
        [
            term if larger and own is larger[0] else Term(compose(term.map, image), term.function)
            for own in terms
            for term in own
        ],
        tuple(index for index, own in enumerate(terms) for _ in own),
        image,
    )


def _problem(
    g: Function, terms: Sequence[Term], owners: tuple[int | None, ...], start: Tensor | None
) -> Problem:
    s = choose(Variable(g, [term.map for term in terms], list(range(len(terms)))))
    y = [
        choose(Variable(term.function, [identity(term.map.codomain)], [i]))
        for i, term in enumerate(terms)
    ]
    starts = [start] + [start if term.function.starts_at_data else None for term in terms[1:]]
    return Problem(s, y, [None] * len(terms), starts, owners)
