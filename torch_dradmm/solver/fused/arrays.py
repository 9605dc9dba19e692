"""The structures of the kernels. They hold addresses, so their tensors must outlive a call."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import Structure, c_double, c_int64, c_void_p

from torch import Tensor

RANK, MOST_TERMS, SUMS, LARGEST_RADIX = 6, 8, 7, 127


class Array(Structure):
    """A view with `RANK` axes, and stride 0 along those that broadcast. Without data it is zero."""

    _fields_ = (("data", c_void_p), ("stride", c_int64 * RANK))


class Scalars(Structure):
    _fields_ = (("mu", Array), ("theta", Array), ("relaxation", c_double))


class BlockLayout(Structure):
    _fields_ = (
        ("size", c_int64 * RANK),
        ("grouped", c_int64 * 2),
        ("directions", c_int64),
        ("periodic", c_int64),
        ("gain", c_double * 3),
        ("formula", c_int64),
        ("reversed", c_int64),
        ("term", Array * 4),
        *((name, Array) for name in ("beta", "v", "u", "v0", "x0", "u_tilde", "q", "p", "r")),
    )


class GradientsLayout(Structure):
    _fields_ = (
        *((name, Array) for name in ("to_v", "to_u", "to_h")),
        ("of_term", Array * 4),
        *((name, Array) for name in ("of_v0", "of_x0", "of_v", "of_u")),
    )


class AxisLayout(Structure):
    _fields_ = (
        ("length", c_int64),
        ("radix", c_int64 * 32),
        *((name, c_void_p) for name in ("place", "roots", "quarters")),
    )


class SystemLayout(Structure):
    _fields_ = (
        *((name, c_int64) for name in ("samples", "channels", "cosine", "strips", "terms")),
        *((name, AxisLayout) for name in "zyx"),
        ("eigenvalues", Array * MOST_TERMS),
        ("beta", Array * MOST_TERMS),
        ("pull", Array),
        ("transfer", Array),
    )


def spread(values: Sequence[int], lead: int, filler: int) -> tuple[int, ...]:
    """Sizes or strides for `RANK` axes: the first `lead` stay first, and the others go last."""
    return (*values[:lead], *[filler] * (RANK - len(values)), *values[lead:])


def array(x: Tensor | None, shape: Sequence[int], lead: int) -> Array:
    """`x`, which broadcasts to `shape`."""
    if x is None:
        return Array()
    view = x if x.shape == shape else x.expand(shape)
    return Array(x.data_ptr(), spread(view.stride(), lead, 0))


def of_samples(x: Tensor | None) -> Array:
    """`x` is `(N,)` or `(1,)`."""
    return Array() if x is None else Array(x.data_ptr(), (x.stride(0) if x.shape[0] > 1 else 0,))
