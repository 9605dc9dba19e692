"""Choosing the splitting whose subproblems are cheapest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..ops.gram import Basis
from ..ops.linear_map import LinearMap, behind_selection, compose, identity
from ..ops.space import Space
from ..prox.base import Prox
from ..prox.fidelities import Fidelity, through
from ..prox.function import Function, Term
from ..prox.tgv import first_field
from ..solver.problem import Problem
from ..solver.subproblems import Variable, choose, direct_method, has_resolvent
from .equilibration import Units


def split(
    forward: LinearMap,
    data: Tensor,
    fidelity: Prox,
    priors: Sequence[Prox],
    units: Units | None,
    in_few_steps: bool,
) -> Problem:
    """Write fidelity(Ax, data) + Σ h(Lx) as a problem with s = x and a block y = Lx for each term.

    The fidelity becomes g if the s-step then has a direct solver. Otherwise A is factored as S·K,
    where S only selects entries, and y = Ks becomes another block, which is fitted where it was
    observed. An operator with its own resolvent gets a block y = s. If nothing gives a direct
    solver, a quadratic fidelity stays in g, since conjugate gradients are needed either way.

    `in_few_steps` marks an unrolled layer. A network there cannot wait for a block to pass on the
    data, so a quadratic fidelity stays in g. It does so for other priors too if a few steps of
    conjugate gradients suffice.
    """
    terms, owners, image = _prior_terms(forward.domain, priors)
    if units is not None:
        forward, terms = units.operator(forward), [units.term(t, forward.domain) for t in terms]
    grams, shape = [term.map.gram() for term in terms], image.domain.shape
    is_network = in_few_steps and not all(term.function.certified for term in terms)

    def problem(g: Function, block: Term | None = None, start: Tensor | None = None) -> Problem:
        blocks, own = (terms, owners) if block is None else ([block, *terms], (None, *owners))
        stated = _problem(g, blocks, own, start, in_few_steps)
        return replace(stated, ends_with_denoisers=is_network)

    whole = _misfit(fidelity, compose(forward, image), data)
    quadratic = None if whole is None else whole.quadratic
    if whole is not None and quadratic is None and Basis.shared(grams) == Basis("scalar", 0):
        return problem(whole)
    selection, inner = behind_selection(forward)
    # Only least squares has a prox behind a weighted mask.
    if selection.has_gains and quadratic is None:
        selection, inner = identity(forward.codomain), forward
    block = compose(inner, image)
    if whole is not None and quadratic is not None:
        direct = direct_method([*grams, quadratic.gram()], shape) or has_resolvent(quadratic, grams)
        if direct or is_network or (in_few_steps and forward.inner_iterations is not None):
            return problem(whole)
        if has_resolvent(quadratic, []) and direct_method([*grams, image.gram()], shape):
            return problem(Function(), Term(image, whole), quadratic.back_projection())
        if not direct_method([*grams, block.gram()], shape):
            return problem(whole)
    misfit = _misfit(fidelity, selection, data)
    assert misfit is not None
    start = data if selection.extend is None else selection.extend(data)
    return problem(Function(), Term(block, misfit), start)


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
    g: Function,
    terms: Sequence[Term],
    owners: tuple[int | None, ...],
    start: Tensor | None,
    in_few_steps: bool,
) -> Problem:
    maps = [term.map for term in terms]
    s = choose(Variable(g, maps, list(range(len(terms))), in_few_steps=in_few_steps))
    y = [
        choose(Variable(term.function, [identity(term.map.codomain)], [i]))
        for i, term in enumerate(terms)
    ]
    starts = [start] + [start if term.function.starts_at_data else None for term in terms[1:]]
    return Problem(s, y, [None] * len(terms), starts, owners)
