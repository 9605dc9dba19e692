"""The kernels of a step backwards. `fused.reverse` derives them; its bar is `of_` here."""

from __future__ import annotations

from typing import NamedTuple

import triton.language as tl

from .formulas import Terms, inner, prox_adjoint
from .forward import Inputs, minus, plus, plus_array, relaxed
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
    store_members,
    store_sums,
)


class Incoming(NamedTuple):
    """The arrays from which the gradient of a state is made. All but `of_h` may be missing."""

    of_h: tl.tensor
    zeta: tl.tensor
    carry: tl.tensor
    to_v: tl.tensor
    to_u: tl.tensor


@device_function
def _times(a: tl.tuple, factor: tl.tensor) -> tl.tuple:
    result = ()
    for member in tl.static_range(len(a)):
        result += (factor * a[member],)
    return result


@device_function
def _through_state(given: Incoming, k: StepScalars, at: Place, L: tl.constexpr) -> tl.tuple:
    """v̄, w̄ and ū of the state from which a step began."""
    of_h = load_members(given.of_h, at, L)
    of_v = _times(of_h, 1 - k.alpha_kappa)
    of_w = _times(of_h, -k.kappa)
    if given.zeta is not None:
        image = load_image(given.zeta, at, L)
        of_v = plus(of_v, image, k.penalty)
        of_w = plus(of_w, image, k.penalty)
    of_u = plus_array(plus_array(of_w, given.carry, 1, at, L), given.to_u, 1, at, L)
    return plus_array(of_v, given.to_v, 1, at, L), of_w, of_u


@device_function
def _add_to(array: tl.tensor, values: tl.tuple, at: Place, L: tl.constexpr) -> None:
    if array is not None:
        for member in tl.static_range(L.members):
            accumulate(address(array, at, member), values[member], at.inside)


@kernel
def reverse(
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
    of_h: tl.tensor,
    zeta: tl.tensor,
    r: tl.tensor,
    to_v: tl.tensor,
    to_u: tl.tensor,
    to_h: tl.tensor,
    carry: tl.tensor,
    of_v0: tl.tensor,
    of_x0: tl.tensor,
    of_term0: tl.tensor,
    of_term1: tl.tensor,
    of_term2: tl.tensor,
    of_term3: tl.tensor,
    into_v: tl.tensor,
    into_u: tl.tensor,
) -> None:
    """See `BlockKernels.reverse`."""
    first = locate(depth, height, width, L)
    k = coefficients(table, samples, first.sample, L.index)
    terms = Terms((term0, term1, term2, term3), per_sample)
    given = Incoming(of_h, zeta, carry, to_v, to_u)
    power = tl.full((L.tile,), 0, of_h.dtype.element_ty)
    along = tl.full((L.tile,), 0, of_h.dtype.element_ty)
    if L.chunks > 1 and r is not None:
        for chunk in range(L.chunks):
            part = chunk_of(first, chunk, L)
            state = _through_state(given, k, part, L)
            own = load_members(r, part, L)
            power += inner(own, own, 0, L.members)
            along += inner(own, plus(state[0], state[2], k.theta), 0, L.members)
    for chunk in range(L.chunks):
        at = chunk_of(first, chunk, L)
        of_v, of_w, of_u = _through_state(given, k, at, L)
        _add_to(of_x0, _times(of_w, k.anchor), at, L)
        if r is None:
            store_members(into_v, of_v, at, L)
            store_members(into_u, of_u, at, L)
        else:
            of_r = prox_adjoint(
                load_members(r, at, L),
                plus(of_v, of_u, k.theta),
                (power, along),
                k.step,
                terms,
                (of_term0, of_term1, of_term2, of_term3),
                at,
                chunk,
                L,
            )
            earlier = plus(_times(of_r, 1 - k.mu_share), of_u, -k.theta)
            store_members(of_h, plus_array(earlier, to_h, 1, at, L), at, L)
            _add_to(of_v0, _times(of_r, k.mu_share), at, L)
            if carry is not None:
                store_members(carry, _times(of_u, 1 - k.theta), at, L)


@kernel
def sensitivities(
    table: tl.tensor,
    samples: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    L: tl.constexpr,
    v: tl.tensor,
    u: tl.tensor,
    v0: tl.tensor,
    x0: tl.tensor,
    source: tl.tensor,
    new_v: tl.tensor,
    of_new_u: tl.tensor,
    gradient_of_h: tl.tensor,
    zeta: tl.tensor,
    sums: tl.tensor,
) -> None:
    """See `BlockKernels.sensitivities`."""
    first = locate(depth, height, width, L)
    k = coefficients(table, samples, first.sample, L.index)
    for chunk in range(L.chunks):
        at = chunk_of(first, chunk, L)
        old = relaxed(Inputs(v, u, None, v0, x0, source), k, None, at, L)
        new = load_members(new_v, at, L)
        of_h = load_members(gradient_of_h, at, L)
        zero = (tl.full((L.tile,), 0, v.dtype.element_ty),) * L.members
        of_u = plus_array(zero, of_new_u, 1, at, L)
        of_r = _times(plus(of_h, of_u, k.theta), 1 + k.mu)
        of_t = zero if zeta is None else _times(load_image(zeta, at, L), k.penalty)
        found = (
            inner(of_r, minus(old.r, new), 0, L.members),
            -inner(of_r, plus_array(old.h, v0, -1, at, L), 0, L.members),
            inner(of_u, minus(minus(new, old.h), old.u), 0, L.members),
            inner(of_h, minus(old.h, old.v), 0, L.members),
            inner(of_t, minus(plus(old.v, old.w, 1), old.d), 0, L.members),
            inner(plus(of_t, of_h, -k.kappa), plus_array(zero, x0, 1, at, L), 0, L.members),
        )
        store_sums(sums, found, at, chunk, L)
