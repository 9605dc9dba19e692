"""Which of torch's operations make the host wait for a GPU, and so cannot be in a graph."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._tensors import LightMode

_READING = {"_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select"}


def reads_values(function: Any, args: Any) -> bool:
    """Whether the operation's result, or its shape, has to come back to the host."""
    name = function.overloadpacket.__name__
    if name.startswith("index") and isinstance(args[1], list | tuple):
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return name in _READING or name == "_linalg_check_errors"


class NotCapturableError(RuntimeError):
    pass


class Guard(LightMode):
    """Stops a capture before an operation that CUDA would refuse.

    A capture that CUDA itself has broken off can leave torch's allocator and generator unusable.
    """

    allows_kernels = True

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        devices = [x.device for x in args[:2] if isinstance(x, Tensor)]
        if name in ("_to_copy", "copy_", "to"):
            refused = len({*devices, kwargs.get("device") or devices[0]}) > 1
        else:  # factorisations check their status on the host; `lift_fresh` follows a copy from it
            on_host = ("linalg" in name and "norm" not in name) or "cholesky" in name
            refused = reads_values(function, args) or on_host or name == "lift_fresh"
        if refused and self.device in (*devices, kwargs.get("device")):
            raise NotCapturableError(f"{function} waits for the host.")
        return function(*args, **kwargs)
