"""The structures of the kernels. They hold addresses, so their tensors must outlive a call."""

from __future__ import annotations

from ctypes import Structure, c_double, c_int64, c_void_p

from torch import Tensor

from ..blocks import RANK

MOST_TERMS, LARGEST_RADIX = 8, 127


class Array(Structure):
    """A view with `RANK` axes, and stride 0 along those that broadcast. Without data it is zero."""

    _fields_ = (("data", c_void_p), ("stride", c_int64 * RANK))


class Scalars(Structure):
    _fields_ = (("mu", Array), ("theta", Array), ("relaxation", c_double))


class BlockLayout(Structure):
    _fields_ = (
        ("size", c_int64 * RANK),
        ("grouped", c_int64 * 2),
        *((name, c_int64) for name in ("parts", "directions", "periodic")),
        ("gain", c_double * 3),
        ("formula", c_int64),
        ("adjoint", c_int64),
        ("term", Array * 4),
        *((name, Array) for name in ("beta", "v", "u", "v0", "x0", "u_tilde", "q", "p", "r")),
    )


class GradientsLayout(Structure):
    _fields_ = (
        *((name, Array) for name in ("to_v", "to_u", "to_h", "carry", "of_v0", "of_x0")),
        ("of_term", Array * 4),
        *((name, Array) for name in ("of_v", "of_u")),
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


def address(x: Tensor | None) -> int | None:
    return None if x is None else x.data_ptr()


def contiguous(size: tuple[int, ...]) -> Array:
    """A contiguous array of this size, still without data. Axes of length 1 broadcast."""
    strides, step = [], 1
    for axis, length in reversed(list(enumerate(size))):
        strides.append(step * (length > 1 or axis == RANK - 1))
        step *= length
    return Array(None, tuple(strides[::-1]))


def broadcast(x: Tensor | None, size: tuple[int, ...]) -> Array:
    return Array() if x is None else Array(x.data_ptr(), x.expand(size).stride())


def of_samples(x: Tensor | None) -> Array:
    """The `Array` of one value for each sample, `(N,)` or `(1,)`."""
    return Array() if x is None else Array(x.data_ptr(), (x.stride(0) if x.shape[0] > 1 else 0,))
