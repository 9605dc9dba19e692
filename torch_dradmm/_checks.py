"""Checking and reading tensor values, with as few waits for the device as possible."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ._tensors import is_traced, is_transformed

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
    elif not holds(condition.all()):
        raise ValueError(message)


@contextmanager
def checked_together() -> Iterator[None]:
    """Defer the checks in this context, so that they share one wait for the device.

    They are read with the next `read`, or at the end.
    """
    if torch.compiler.is_compiling() or is_transformed() or _pending.get() is not None:
        yield
        return
    token = _pending.set([])
    try:
        yield
        settle_checks()
    except Exception as error:
        if not is_out_of_memory(error):
            settle_checks()  # a failed check is the likely cause of the error
        raise
    finally:
        _pending.reset(token)


def settle_checks() -> None:
    """Read all deferred checks now, and raise the first that failed."""
    # While tracing, `read` does not settle checks.
    while not is_traced() and (pending := _pending.get()):
        read(pending[0][0])


@dataclass(eq=False)
class Branches:
    """The values that a function has read from the device in order to branch on them.

    Nothing can be read while a CUDA graph is captured. The function then gets the `assumed` values
    of an earlier run, and each replay must confirm that its `conditions` still have them.
    """

    assumed: Sequence[np.ndarray] | None = None
    outcomes: list[np.ndarray] = field(default_factory=list)
    conditions: list[Tensor] = field(default_factory=list)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record the reads in this context. Checks count as reads, and are not deferred."""
        tokens = _branches.set(self), _pending.set(None)
        try:
            yield
        finally:
            _branches.reset(tokens[0])
            _pending.reset(tokens[1])


_branches: ContextVar[Branches | None] = ContextVar("branches", default=None)


def is_recording_branches() -> bool:
    return _branches.get() is not None


def read(x: Tensor) -> np.ndarray:
    """Copy `x` to the host, together with any deferred checks, in one wait for the device."""
    if is_traced():
        return np.array(x.tolist())
    branches, pending = _branches.get(), _pending.get() or []
    if branches is not None and branches.assumed is not None:
        branches.conditions.append(x)
        return branches.assumed[len(branches.conditions) - 1]
    if not (checks := [check for check in pending if check[0].device == x.device]):
        values = x.numpy(force=True)
    else:
        pending[:] = [check for check in pending if check[0].device != x.device]
        flags = torch.stack([passed for passed, _ in checks])
        both = torch.cat([flags, x.detach().reshape(-1)]).numpy(force=True)  # in the dtype of x
        for passed, (_, message) in zip(both, checks, strict=False):
            if not passed:
                raise ValueError(message) from None
        values = both[len(checks) :].reshape(x.shape)
    if branches is not None:
        branches.outcomes.append(values.copy())
    return values


def holds(condition: Tensor) -> bool:
    """`bool(condition)`, by way of `read`."""
    return bool(condition if is_traced() else read(condition))


def may_hold(condition: Tensor) -> bool:
    """Whether to do work that matters only where `condition` holds. A CUDA graph always does it."""
    return is_recording_branches() or holds(condition)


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
