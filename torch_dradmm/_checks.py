"""Checks of tensor values that also work where the host must not wait for the device."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ._tensors import is_transformed

# The CPU's allocator, cuFFT, cuBLAS and cuDNN raise a plain RuntimeError. cuFFT reports a work area
# that it cannot get as an internal error.
_WORDS = ("allocate memory", "out of memory", "ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")
_pending: ContextVar[list[tuple[Tensor, str]] | None] = ContextVar("checks", default=None)


def require(condition: Tensor, message: str, wait: bool = True) -> None:
    """Raise `ValueError(message)` unless `condition` holds everywhere.

    Without `wait` a GPU reports the failure later, as a device-side assertion.
    """
    while is_transformed() and torch._C._functorch.is_functorch_wrapped_tensor(condition):
        condition = torch._C._functorch.get_unwrapped(condition)  # all samples of a vmap at once
    if torch.compiler.is_compiling():
        if not torch.onnx.is_in_onnx_export():  # which has no assertions
            torch._assert_async(condition.all(), message)
    elif condition.is_meta:  # it has no values
        return
    elif not wait:
        try:
            torch._assert_async(condition.all(), message)
        except RuntimeError:
            raise ValueError(message) from None
    elif (pending := _pending.get()) is not None:
        pending.append((condition.all(), message))
    elif not condition.all():
        raise ValueError(message)


@contextmanager
def checked_together() -> Iterator[None]:
    """The checks within wait for the device only once: at the end, or at `settle_checks`."""
    if torch.compiler.is_compiling() or is_transformed() or _pending.get() is not None:
        yield
        return
    token = _pending.set([])
    try:
        yield
        settle_checks()
    except Exception as error:
        if not is_out_of_memory(error):
            settle_checks()  # a failed one is the likely cause
        raise
    finally:
        _pending.reset(token)


def settle_checks() -> None:
    if pending := _pending.get():
        checks, pending[:] = list(pending), []
        device = checks[-1][0].device
        if not torch.stack([passed.to(device) for passed, _ in checks]).all():
            raise ValueError(next(message for passed, message in checks if not passed)) from None


def require_finite(
    tensor: Tensor,
    name: str,
    wait: bool = True,
    remedy: str = "replace those values with finite ones",
) -> None:
    """Refuse an empty tensor and one with NaN or Inf."""
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty (shape {tuple(tensor.shape)}); pass at least one value.")
    if tensor.is_floating_point() or tensor.is_complex():
        message = f"{name} contains NaN or Inf; {remedy}."
        # x * 0 is NaN exactly where x is not finite, and this is much faster than isfinite.
        require((tensor.detach() * 0).sum() == 0, message, wait)


def require_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Refuse a string option that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(value: object, name: str, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_positive(value: float, name: str) -> None:
    """Refuse a number that is not positive and finite."""
    if not 0 < value < float("inf"):
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")


def as_tensor(value: Tensor | ArrayLike) -> Tensor:
    """A tensor of `value` at its full precision; Python floats become float64."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError("Only a recipe's measurement may be a masked array; use .filled(value).")
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Expected a tensor, an array or a number, not {type(value).__name__}.")
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def store(module: nn.Module, name: str, value: Tensor | ArrayLike, finite: bool = True) -> Tensor:
    """Keep `value` in the module's state: as a parameter if it is one, else as a buffer."""
    tensor = as_tensor(value)
    if finite:
        require_finite(tensor, f"{type(module).__name__}'s {name}")
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)
    return tensor


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return isinstance(error, RuntimeError) and any(word in str(error) for word in _WORDS)
