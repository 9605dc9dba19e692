"""Arithmetic on the constraint's vectors, which are lists of blocks. None stands for zero.

A factor is `(N,)` or `(1,)`. Each function costs at most one kernel a block.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import per_sample

Vector = Sequence[Tensor]
Sparse = Sequence[Tensor | None]


def add(a: Vector, b: Sparse, times: Tensor | Sequence[Tensor] | None = None) -> Vector:
    """a + times·b, where `times` may differ among the blocks."""
    if times is None:
        return [x if y is None else x + y for x, y in zip(a, b, strict=True)]
    factors = [times] * len(a) if isinstance(times, Tensor) else times
    rows = zip(a, b, factors, strict=True)
    return [x if y is None else torch.addcmul(x, per_sample(f, x.ndim), y) for x, y, f in rows]


def subtract(a: Vector, b: Sparse) -> Vector:
    return [x if y is None else x - y for x, y in zip(a, b, strict=True)]


def scaled(a: Vector, factor: Tensor | Sequence[Tensor]) -> Vector:
    factors = [factor] * len(a) if isinstance(factor, Tensor) else factor
    return [x * per_sample(f, x.ndim) for x, f in zip(a, factors, strict=True)]


def towards(a: Vector, b: Sparse, share: Tensor | None) -> Vector:
    """a + share·(b − a), where a `share` of None is 1."""
    if share is None:
        return [torch.zeros_like(x) if y is None else y for x, y in zip(a, b, strict=True)]
    return [
        x * per_sample(1 - share, x.ndim)
        if y is None
        else torch.lerp(x, y, per_sample(share, x.ndim).to(x.dtype))
        for x, y in zip(a, b, strict=True)
    ]
