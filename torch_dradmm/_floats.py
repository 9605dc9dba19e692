"""Arrays of any type as the floats that the solver takes."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks import as_tensor
from ._precision import widest_float
from ._tensors import plain

_NARROW_INTEGERS = (torch.uint8, torch.int8, torch.uint16, torch.int16)


_FULL_SCALES = {str(each).split(".")[1]: torch.iinfo(each).max for each in _NARROW_INTEGERS}


def as_floats(array: Any, scaled: bool = True) -> Tensor:
    """Convert to floats, scaling 8 and 16-bit integers to [0, 1] or [-1, 1]."""
    x = plain(as_tensor(array))
    if scaled and x.dtype in _NARROW_INTEGERS:
        return x.float() / torch.iinfo(x.dtype).max
    if x.dtype in (torch.float16, torch.bfloat16, torch.bool):
        return x.float()
    return x if x.is_floating_point() or x.is_complex() else x.to(widest_float(x.device))


def full_scale(array: Any) -> int:
    """The number by which `as_floats` divides this array."""
    name = str(array.dtype) if isinstance(array, Tensor) else np.asarray(array).dtype.name
    return _FULL_SCALES.get(name.removeprefix("torch."), 1)


def bits_of(array: Any) -> int | None:
    """The bit depth, without a sign, of an array that `as_floats` scales; else None."""
    full = full_scale(array)
    return full.bit_length() if full > 1 else None


def as_fraction(level: Tensor, full: int) -> Tensor:
    """Convert a level to the units of the scaled image. A level of 1 or more is taken as counts."""
    return level / full if full > 1 and level.max() >= 1 else level
