"""Each pixel's terms of the sums that `fused.gap.GapSums` lists."""

from __future__ import annotations

import triton.language as tl

from .formulas import GROUP_NORM, Terms, clamped, inner, term
from .launching import device_function
from .tiles import Place


@device_function
def _value(x: tl.tuple, terms: Terms, at: Place, L: tl.constexpr) -> tl.tensor:
    """The value of a group norm, or of a clamped quadratic."""
    value = tl.full(x[0].shape, 0, x[0].dtype)
    if L.formula == GROUP_NORM:
        for first in tl.static_range(0, L.members, L.group):
            norm = tl.sqrt(inner(x, x, first, L.group))
            delta = term(terms, 1, at, first, L)
            huber = tl.where(norm < delta, norm * norm / (2 * delta), norm - delta * 0.5)
            value += term(terms, 0, at, first, L) * huber
    else:
        for member in tl.static_range(L.members):
            error = x[member] - term(terms, 0, at, member, L)
            low = term(terms, 1, at, member, L)
            high = term(terms, 2, at, member, L)
            softness = term(terms, 3, at, member, L)
            slope = tl.where(error == 0, 0, clamped(error / softness, low, high))
            value += slope * (error - 0.5 * clamped(error, low * softness, high * softness))
    return value


@device_function
def _is_unseen(terms: Terms, at: Place, member: tl.constexpr, L: tl.constexpr) -> tl.tensor:
    """Where a clamped quadratic has no slope at all."""
    return term(terms, 1, at, member, L) == term(terms, 2, at, member, L)


@device_function
def _squared_deviation(
    v: tl.tuple, terms: Terms, gap: tl.constexpr, at: Place, L: tl.constexpr
) -> tl.tensor:
    result = tl.full(v[0].shape, 0, v[0].dtype)
    for member in tl.static_range(L.members):
        error = v[member] - term(terms, 0, at, member, L)
        if L.term3 is not None:  # only its quadratic part counts
            softness = term(terms, 3, at, member, L)
            low = term(terms, 1, at, member, L) * softness
            error = clamped(error, low, term(terms, 2, at, member, L) * softness)
        elif gap.has_unseen:
            error = tl.where(_is_unseen(terms, at, member, L), 0, error)
        result += error * error
    return result


@device_function
def gap_terms(
    d: tl.tuple,
    v: tl.tuple,
    vectors: tl.tuple,
    source: tl.tensor,
    terms: Terms,
    gap: tl.constexpr,
    at: Place,
    L: tl.constexpr,
) -> tl.tuple:
    """`vectors` are ũ, q and p. A block that has to be centred is real, and has one member."""
    u_tilde, q, p = vectors
    found = (inner(u_tilde, p, 0, L.members),)
    if gap.has_value:
        value = _value(d, terms, at, L)
        found += (value, value - _value(v, terms, at, L))
    if gap.deviates:
        found += (_squared_deviation(v, terms, gap, at, L),)
    if gap.has_unseen or not gap.has_value:
        e = v[0] - tl.load(source + at.sample * (L.channels * L.directions) * at.size)
        one = tl.full(e.shape, 1, e.dtype)
        found += (one, e, e * e)
        if gap.has_unseen:
            unseen = tl.where(_is_unseen(terms, at, 0, L), one, 0)
            found += (unseen, unseen * e, unseen * e * e, unseen * q[0] * q[0])
    return found
