"""Declaring and launching Triton kernels, on a GPU or under Triton's interpreter."""

from __future__ import annotations

import functools
import inspect
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._checks import is_out_of_memory
from ..backend import KernelError

T = TypeVar("T")
INTERPRETED: bool = triton.knobs.runtime.interpret
WARPS = 4
LONG = 2**31 - 2**16  # values in one channel, from which an index needs 64 bits
_interpreter = threading.Lock()  # it patches `triton.language` while a kernel runs


def kernel(function: Callable[..., None]) -> Any:
    """A kernel that is compiled anew only for other constants, dtypes or missing arrays.

    By default Triton also specialises on the values of integers, and on alignment.
    """
    parameters = inspect.signature(function).parameters.values()
    values = [p.name for p in parameters if "constexpr" not in str(p.annotation)]
    return triton.jit(function, do_not_specialize=values, do_not_specialize_on_alignment=values)


def device_function(function: Callable[..., Any]) -> Any:
    """Declare a function that kernels call.

    Under the interpreter it stays plain, which is much faster.
    """
    return function if INTERPRETED else triton.jit(function)


@functools.cache
def constants(layout: T) -> T:
    """A frozen dataclass as one constant argument, whose fields a kernel can loop and branch on."""
    if INTERPRETED:
        return layout
    fields: Any = layout
    return replace(fields, **{name: tl.constexpr(x) for name, x in vars(layout).items()})


def tile_for(length: int, registers: int) -> int:
    """How many of `length` entries a program takes, if each needs about so many `registers`."""
    if INTERPRETED:  # the interpreter's time depends on the number of operations, not their size
        return min(triton.next_power_of_2(length), 2**16)
    return 32 * WARPS * (4 if registers <= 2 else 2 if registers <= 4 else 1)


def reals(x: Tensor | None) -> Tensor | None:
    """Complex values as pairs (real, imaginary)."""
    return torch.view_as_real(x) if x is not None and x.is_complex() else x


def launch(function: Any, programs: int, device: torch.device, *arguments: Any) -> None:
    """Run a kernel on the current stream of `device`, which need not be the current device."""
    try:
        if INTERPRETED:
            with _interpreter, np.errstate(all="ignore"):
                function[(programs,)](*arguments)
        else:
            with torch.cuda.device(device.index if device.type == "cuda" else -1):
                function[(programs,)](*arguments, num_warps=WARPS)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise KernelError(error, device) from error
