"""Dispatch modes that watch what a solve asks of the device."""

from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_WAITING = {
    "_local_scalar_dense",
    "item",
    "is_nonzero",
    "equal",
    "nonzero",
    "masked_select",
    "_linalg_check_errors",
}
# On CUDA these check their status on the host.
_FACTORING = {"_linalg_eigh", "_linalg_svd"}


class Passes(TorchDispatchMode):
    """Counts the operations, views aside, that read a tensor of `size` values."""

    def __init__(self, size):
        super().__init__()
        self.size, self.count = size, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        whole = any(isinstance(x, torch.Tensor) and x.numel() == self.size for x in args)
        self.count += whole and not function.is_view
        return function(*args, **(kwargs or {}))


class Waits(TorchDispatchMode):
    """Lists the calls that would make the host wait for a GPU, or copy a constant to it."""

    def __init__(self):
        super().__init__()
        self.calls, self.factorisations = [], 0
        tolist = torch.Tensor.tolist  # on a CPU it reads the memory without dispatching
        self.reading = mock.patch.object(
            torch.Tensor, "tolist", lambda x: self.calls.append("tolist") or tolist(x)
        )

    def __enter__(self):
        self.reading.start()
        return super().__enter__()

    def __exit__(self, *error):
        self.reading.stop()
        return super().__exit__(*error)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masks = name.startswith("index") and isinstance(args[1], list | tuple)
        if (
            name in _WAITING
            or name == "lift_fresh"
            or (masks and any(i is not None and i.dtype == torch.bool for i in args[1]))
        ):
            self.calls.append(name)
        self.factorisations += name in _FACTORING
        return function(*args, **(kwargs or {}))
