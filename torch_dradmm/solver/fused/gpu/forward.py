"""The kernels of a step: the targets of step (a), and steps (b) and (c) with their certificate.

For θ = 1, the one array h holds a block's state between two steps, as v = prox(r) and u = v − h.
An update then also writes the next step's target. For that it works out the new state of each
pixel's neighbours again, which is why h has two buffers.
"""

from __future__ import annotations

from typing import NamedTuple

import triton.language as tl

from .formulas import Terms, inner, prox
from .gap import gap_terms
from .launching import device_function, kernel
from .tiles import (
    Place,
    StepScalars,
    accumulate,
    address,
    chunk_of,
    coefficients,
    load_image,
    load_members,
    locate,
    previous,
    store_members,
    store_sums,
    with_gain,
)


class Inputs(NamedTuple):
    """The arrays that an update reads. If there is an `h`, it stands for v and u."""

    v: tl.tensor
    u: tl.tensor
    h: tl.tensor
    v0: tl.tensor
    x0: tl.tensor
    source: tl.tensor


class Relaxed(NamedTuple):
    """The members' vectors of a step, up to the argument of the prox."""

    v: tl.tuple
    u: tl.tuple
    w: tl.tuple
    d: tl.tuple
    h: tl.tuple
    r: tl.tuple


@device_function
def plus(a: tl.tuple, b: tl.tuple, factor: tl.tensor) -> tl.tuple:
    """a + factor·b, member by member."""
    result = ()
    for member in tl.static_range(len(a)):
        result += (a[member] + factor * b[member],)
    return result


@device_function
def minus(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    result = ()
    for member in tl.static_range(len(a)):
        result += (a[member] - b[member],)
    return result


@device_function
def plus_array(
    a: tl.tuple, array: tl.tensor, factor: tl.tensor, at: Place, L: tl.constexpr
) -> tl.tuple:
    """a + factor·array, where a missing array is zero."""
    if array is not None:
        a = plus(a, load_members(array, at, L), factor)
    return a


@device_function
def _argument(h: tl.tuple, v0: tl.tensor, k: StepScalars, at: Place, L: tl.constexpr) -> tl.tuple:
    """r = h + μ/(1 + μ)·(v₀ − h)."""
    return plus(h, plus_array(h, v0, -1, at, L), -k.mu_share)


@device_function
def relaxed(given: Inputs, k: StepScalars, terms: Terms, at: Place, L: tl.constexpr) -> Relaxed:
    if given.h is None:
        v = load_members(given.v, at, L)
        u = load_members(given.u, at, L)
    else:
        old = load_members(given.h, at, L)
        v = prox(_argument(old, given.v0, k, at, L), None, k.step, terms, at, L)
        u = minus(v, old)
    w = plus_array(u, given.x0, k.anchor, at, L)
    d = load_image(given.source, at, L)
    h = plus(plus(v, minus(d, v), k.alpha_kappa), w, -k.kappa)
    return Relaxed(v, u, w, d, h, _argument(h, given.v0, k, at, L))


@device_function
def _next_target(
    h: tl.tuple, v: tl.tuple, x0: tl.tensor, k: StepScalars, at: Place, L: tl.constexpr
) -> tl.tuple:
    """t = v + w after a step with θ = 1."""
    return plus(v, plus_array(minus(v, h), x0, k.anchor, at, L), 1)


@device_function
def _store_target(
    into: tl.tensor,
    t: tl.tuple,
    before: tl.tuple,
    weight: tl.tensor,
    added: tl.constexpr,
    at: Place,
    L: tl.constexpr,
) -> None:
    """weight·t or, with differences, weight·D*t. `before` has t one step back along each axis."""
    for member in tl.static_range(L.members):
        if L.differences == 0:
            _store(address(into, at, member), weight * t[member], added, at)
        elif member // L.parts % L.differences == 0:
            pointers = into + at.pictures[member] + at.index
            _store(pointers, weight * _negative_divergence(t, before, member, at, L), added, at)


@device_function
def _store(pointers: tl.tensor, values: tl.tensor, added: tl.constexpr, at: Place) -> None:
    if added:
        accumulate(pointers, values, at.inside)
    else:
        tl.store(pointers, values, at.inside)


@device_function
def _negative_divergence(
    t: tl.tuple, before: tl.tuple, first: tl.constexpr, at: Place, L: tl.constexpr
) -> tl.tensor:
    """D*t for the channel and part of the member `first`."""
    result = tl.full(t[0].shape, 0, t[0].dtype)
    for axis in tl.static_range(L.differences):
        here = t[first + axis * L.parts]
        back = before[axis][first + axis * L.parts]
        if not L.periodic:  # the last difference is zero
            here = tl.where(at.coordinates[axis] < at.lengths[axis] - 1, here, 0)
            back = tl.where(at.coordinates[axis] > 0, back, 0)
        result += with_gain(back - here, axis, L)
    return result


@device_function
def _target(
    v: tl.tensor, u: tl.tensor, x0: tl.tensor, k: StepScalars, at: Place, L: tl.constexpr
) -> tl.tuple:
    t = load_members(v, at, L)
    if u is not None:
        t = plus(t, plus_array(load_members(u, at, L), x0, k.anchor, at, L), 1)
    return t


@kernel
def gather(
    table: tl.tensor,
    samples: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    L: tl.constexpr,
    v: tl.tensor,
    u: tl.tensor,
    x0: tl.tensor,
    into: tl.tensor,
    weighted: tl.constexpr,
    added: tl.constexpr,
    adjoint: tl.constexpr,
) -> None:
    first = locate(depth, height, width, L)
    k = coefficients(table, samples, first.sample, L.index)
    weight = (k.penalty if weighted else 1) * (k.alpha_over_beta if adjoint else 1)
    for chunk in range(L.chunks):
        at = chunk_of(first, chunk, L)
        before = ()
        for axis in tl.static_range(L.differences):
            before += (_target(v, u, x0, k, previous(at, axis, L), L),)
        _store_target(into, _target(v, u, x0, k, at, L), before, weight, added, at, L)


@kernel
def update(
    table: tl.tensor,
    samples: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    L: tl.constexpr,
    term0: tl.tensor,
    term1: tl.tensor,
    term2: tl.tensor,
    term3: tl.tensor,
    per_sample: tl.tensor,
    v: tl.tensor,
    u: tl.tensor,
    h: tl.tensor,
    v0: tl.tensor,
    x0: tl.tensor,
    source: tl.tensor,
    r: tl.tensor,
    u_tilde: tl.tensor,
    q: tl.tensor,
    p: tl.tensor,
    gap: tl.constexpr,
    sums: tl.tensor,
) -> None:
    """Steps (b) and (c), which overwrite v and u. With `sums`, also the certificate and `gap`."""
    first = locate(depth, height, width, L)
    k = coefficients(table, samples, first.sample, L.index)
    terms = Terms((term0, term1, term2, term3), per_sample)
    given = Inputs(v, u, h, v0, x0, source)
    power = tl.full((L.tile,), 0, v.dtype.element_ty)
    if L.chunks > 1:
        for chunk in range(L.chunks):
            part = relaxed(given, k, terms, chunk_of(first, chunk, L), L).r
            power += inner(part, part, 0, L.members)
    for chunk in range(L.chunks):
        at = chunk_of(first, chunk, L)
        old = relaxed(given, k, terms, at, L)
        new = prox(old.r, power, k.step, terms, at, L)
        new_u = ()
        for m in tl.static_range(L.members):
            new_u += (k.theta * (new[m] - old.h[m]) + (1 - k.theta) * old.u[m],)
        if sums is not None:
            vectors = _certificate(old, new, k, L)
            found = _residual_terms(vectors, new, given, k, at, L)
            if gap is not None:
                found += gap_terms(old.d, new, vectors, source, terms, gap, at, L)
            store_sums(sums, found, at, chunk, L)
            store_members(u_tilde, vectors[0], at, L)
            store_members(q, vectors[1], at, L)
            store_members(p, vectors[2], at, L)
        store_members(v, new, at, L)
        store_members(u, new_u, at, L)
        if r is not None:
            store_members(r, old.r, at, L)


@device_function
def _certificate(old: Relaxed, v: tl.tuple, k: StepScalars, L: tl.constexpr) -> tl.tuple:
    """ũ, q and p."""
    u_tilde = ()
    q = ()
    for m in tl.static_range(L.members):
        u_tilde += (k.kappa * (old.v[m] + old.w[m] - old.d[m]),)
        q += ((1 + k.mu) * (v[m] - old.r[m]) - u_tilde[m],)
    return u_tilde, q, minus(old.d, v)


@device_function
def _residual_terms(
    vectors: tl.tuple, v: tl.tuple, given: Inputs, k: StepScalars, at: Place, L: tl.constexpr
) -> tl.tuple:
    """Each pixel's terms of `convergence.residual.Sums`."""
    u_tilde, q, p = vectors
    moved_v = plus_array(v, given.v0, -1, at, L)
    moved_u = plus_array(u_tilde, given.x0, -k.over_beta, at, L)
    return (
        inner(p, p, 0, L.members),
        inner(q, q, 0, L.members),
        inner(p, q, 0, L.members),
        inner(v, v, 0, L.members),
        inner(u_tilde, u_tilde, 0, L.members),
        inner(moved_v, moved_v, 0, L.members),
        inner(moved_u, moved_u, 0, L.members),
    )


@kernel
def update_and_gather(
    table: tl.tensor,
    samples: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    L: tl.constexpr,
    term0: tl.tensor,
    term1: tl.tensor,
    term2: tl.tensor,
    term3: tl.tensor,
    per_sample: tl.tensor,
    v: tl.tensor,
    u: tl.tensor,
    h: tl.tensor,
    v0: tl.tensor,
    x0: tl.tensor,
    source: tl.tensor,
    r: tl.tensor,
    new_h: tl.tensor,
    into: tl.tensor,
    weighted: tl.constexpr,
    added: tl.constexpr,
) -> None:
    """Steps (b) and (c) for θ = 1, which leave the state in `new_h`; and the next step's target."""
    at = locate(depth, height, width, L)
    k = coefficients(table, samples, at.sample, L.index)
    terms = Terms((term0, term1, term2, term3), per_sample)
    given = Inputs(v, u, h, v0, x0, source)
    before = ()
    for axis in tl.static_range(L.differences):
        back = previous(at, axis, L)
        there = relaxed(given, k, terms, back, L)
        value = prox(there.r, None, k.step, terms, back, L)
        before += (_next_target(there.h, value, x0, k, back, L),)
    here = relaxed(given, k, terms, at, L)
    t = _next_target(here.h, prox(here.r, None, k.step, terms, at, L), x0, k, at, L)
    _store_target(into, t, before, k.penalty if weighted else 1, added, at, L)
    store_members(new_h, here.h, at, L)
    if r is not None:
        store_members(r, here.r, at, L)
