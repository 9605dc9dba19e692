"""The proxes of `prox.formulas` and their derivatives, for the members that a program holds."""

from __future__ import annotations

from typing import NamedTuple

import triton.language as tl

from ....prox import formulas
from .launching import device_function
from .tiles import Place, accumulate, broadcast_address

GROUP_NORM = tl.constexpr(formulas.FORMULAS.index(formulas.GroupNorm))
CLAMPED_QUADRATIC = tl.constexpr(formulas.FORMULAS.index(formulas.ClampedQuadratic))
LIKELIHOOD = tl.constexpr(formulas.FORMULAS.index(formulas.Likelihood))


class Terms(NamedTuple):
    """A formula's four arrays, in the order of its fields. A missing one is zero."""

    arrays: tl.tuple
    per_sample: tl.tensor  # bit i says that array i has a row for each sample


@device_function
def term(
    terms: Terms, slot: tl.constexpr, at: Place, member: tl.constexpr, L: tl.constexpr
) -> tl.tensor:
    extent: tl.constexpr = (
        L.term0 if slot == 0 else L.term1 if slot == 1 else L.term2 if slot == 2 else L.term3
    )
    if extent is None:
        value = tl.full((), 0, terms.arrays[0].dtype.element_ty)
    else:
        sample = at.sample * (terms.per_sample >> slot & 1)
        value = tl.load(broadcast_address(terms.arrays[slot], sample, at, member, extent, L))
    return value


@device_function
def clamped(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """Clamp `x`. Unlike Triton's own clamp, this lets NaN through to the stopping test."""
    raised = tl.where(x < low, low, x)
    return tl.where(raised > high, high, raised)


@device_function
def inner(a: tl.tuple, b: tl.tuple, first: tl.constexpr, count: tl.constexpr) -> tl.tensor:
    """The inner product of `count` members, from `first` on."""
    result = a[first] * b[first]
    for member in tl.static_range(first + 1, first + count):
        result += a[member] * b[member]
    return result


@device_function
def _poisson_root(
    r: tl.tensor, counts: tl.tensor, background: tl.tensor, step: tl.tensor, L: tl.constexpr
) -> tl.tuple:
    """The positive root of m² − 2·half·m − step·counts, and the radical in its formula."""
    half = (r + (background - step)) * 0.5
    product = step * counts
    radical = tl.sqrt(product + L.tiny + half * half)
    large = radical + tl.abs(half)
    return tl.where(half > 0, large, product / large), radical


@device_function
def prox(
    r: tl.tuple, power: tl.tensor, step: tl.tensor, terms: Terms, at: Place, L: tl.constexpr
) -> tl.tuple:
    """The prox at `r`. `power` is ‖r‖² of a group in several chunks, and else unused."""
    values = ()
    if L.formula == GROUP_NORM:
        for first in tl.static_range(0, L.members, L.group):
            squared = L.tiny + (power if L.chunks > 1 else inner(r, r, first, L.group))
            bound = term(terms, 0, at, first, L) * step
            most = tl.full((), 1, step.dtype)
            if L.term1 is not None:  # Huber's quadratic part
                most = bound / (L.tiny + bound + term(terms, 1, at, first, L))
            share = tl.minimum(bound * tl.rsqrt(squared), most)
            for member in tl.static_range(first, first + L.group):
                values += (r[member] - r[member] * share,)
    else:
        for member in tl.static_range(L.members):
            values += (_prox_of_entry(r[member], step, terms, at, member, L),)
    return values


@device_function
def _prox_of_entry(
    r: tl.tensor, step: tl.tensor, terms: Terms, at: Place, member: tl.constexpr, L: tl.constexpr
) -> tl.tensor:
    a = term(terms, 0, at, member, L)
    b = term(terms, 1, at, member, L)
    c = term(terms, 2, at, member, L)
    if L.formula == CLAMPED_QUADRATIC:
        value = r - step * clamped((r - a) / (term(terms, 3, at, member, L) + step), b, c)
    elif L.formula == LIKELIHOOD:
        value = tl.where(c != 0, _poisson_root(r, a, b, step, L)[0] - b, r)
    else:
        value = clamped(r - step * c, a, b)
    return value


@device_function
def _add_to_term(
    of_terms: tl.tuple,
    slot: tl.constexpr,
    gradient: tl.tensor,
    mask: tl.tensor,
    at: Place,
    member: tl.constexpr,
    L: tl.constexpr,
) -> None:
    if of_terms[slot] is not None:
        pointers = broadcast_address(of_terms[slot], at.sample, at, member, L.groups, L)
        accumulate(pointers, gradient, mask)


@device_function
def prox_adjoint(
    r: tl.tuple,
    z: tl.tuple,
    whole: tl.tuple,
    step: tl.tensor,
    terms: Terms,
    of_terms: tl.tuple,
    at: Place,
    chunk: tl.tensor,
    L: tl.constexpr,
) -> tl.tuple:
    """r̄ = J·z for the gradient z of the prox's value. The terms' gradients go into `of_terms`.

    `whole` has ‖r‖² and ⟨r, z⟩ of a group in several chunks, and is else unused.
    """
    of_r = ()
    if L.formula == GROUP_NORM:
        for first in tl.static_range(0, L.members, L.group):
            norm = tl.sqrt(L.tiny + (whole[0] if L.chunks > 1 else inner(r, r, first, L.group)))
            bound = term(terms, 0, at, first, L) * step
            delta = term(terms, 1, at, first, L)
            quadratic = norm < bound + delta
            over = 1 / tl.where(quadratic, bound + delta, norm)
            share = bound * over
            pull = (whole[1] if L.chunks > 1 else inner(r, z, first, L.group)) * over
            once = at.inside & (chunk == 0)
            of_weight = -step * pull * tl.where(quadratic, delta * over, 1)
            _add_to_term(of_terms, 0, of_weight, once, at, first, L)
            _add_to_term(of_terms, 1, tl.where(quadratic, pull * share, 0), once, at, first, L)
            slope = tl.where(quadratic, delta * over, 1 - share)
            along = tl.where(quadratic, 0, share * pull * over)
            for member in tl.static_range(first, first + L.group):
                of_r += (slope * z[member] + along * r[member],)
    else:
        for member in tl.static_range(L.members):
            of_r += (_adjoint_of_entry(r[member], z[member], step, terms, of_terms, at, member, L),)
    return of_r


@device_function
def _adjoint_of_entry(
    r: tl.tensor,
    z: tl.tensor,
    step: tl.tensor,
    terms: Terms,
    of_terms: tl.tuple,
    at: Place,
    member: tl.constexpr,
    L: tl.constexpr,
) -> tl.tensor:
    a = term(terms, 0, at, member, L)
    b = term(terms, 1, at, member, L)
    c = term(terms, 2, at, member, L)
    if L.formula == CLAMPED_QUADRATIC:
        over = 1 / (term(terms, 3, at, member, L) + step)
        pull = (r - a) * over
        below = pull < b
        above = tl.where(b == c, ~below, pull > c)
        of_target = tl.where(below | above, 0, step * over * z)
        of_r = z - of_target
        of_bound = -step * z
        gradients = (
            of_target,
            tl.where(below, of_bound, 0),
            tl.where(above, of_bound, 0),
            of_target * pull,
        )
    elif L.formula == LIKELIHOOD:
        root, radical = _poisson_root(r, a, b, step, L)
        of_r = tl.where(c != 0, z * root / (2 * radical), z)
        gradients = (tl.where(c != 0, z * step / (2 * radical), 0), of_r - z)
    else:
        moved = r - step * c
        below = moved < a
        above = tl.where(a == b, ~below, moved > b)
        of_r = tl.where(below | above, 0, z)
        gradients = (tl.where(below, z, 0), tl.where(above, z, 0), -step * of_r)
    for slot in tl.static_range(len(gradients)):
        _add_to_term(of_terms, slot, gradients[slot], at.inside, at, member, L)
    return of_r
