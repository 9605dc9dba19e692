"""A second device for machines that have none. It computes on the CPU, but keeps a GPU's rules.

An operation refuses arrays from both devices, and NumPy cannot see this one's memory. Importing
this module registers the device "simulated" for the rest of the process.
"""

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

backend_registration._setup_privateuseone_for_python_backend("simulated")
torch.simulated.get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
DEVICE = torch.device("simulated", 0)
aten = torch.ops.aten
_CROSSING = (aten.copy_, aten._to_copy)
_LAZY = {aten._conj: torch.conj_physical, aten._neg_view: torch.neg}
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, data):
        sparse = data.layout != torch.strided
        placed = (
            {} if sparse else {"strides": data.stride(), "storage_offset": data.storage_offset()}
        )
        own = torch.Tensor._make_wrapper_subclass(
            cls, data.shape, dtype=data.dtype, device=DEVICE, **placed
        )
        own.on_host = data
        return own

    def __repr__(self):
        return f"OnDevice({self.on_host})"

    def __format__(self, style):
        return format(self.on_host, style)

    def tolist(self):
        return self.on_host.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a tensor on the simulated device to numpy")
        return self.on_host.detach().clone().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        kwargs, packet = kwargs or {}, function.overloadpacket
        checked = (args[0], args[2:]) if packet in _INDEXING else (args, kwargs)
        strays = [
            x
            for x in tree_leaves(checked)
            if isinstance(x, torch.Tensor) and not isinstance(x, OnDevice) and x.ndim
        ]
        if strays and packet not in _CROSSING:
            raise RuntimeError(f"{function} got tensors on two devices: simulated and cpu")
        if packet in _LAZY:  # in here, operations would ignore such a view's flag
            return OnDevice(_LAZY[packet](args[0].on_host))
        leaves = (kwargs.get("device") or DEVICE).type == "cpu"
        plain_args, plain_kwargs = tree_map(_on_host, (args, kwargs))
        result = function(*plain_args, **plain_kwargs)
        if leaves or (not isinstance(args[0], OnDevice) and packet is aten.copy_):
            return result
        if packet is aten.resize_:
            with torch._C._DisableTorchDispatch():
                aten.set_(
                    args[0], OnDevice(result).untyped_storage(), 0, result.shape, result.stride()
                )
            return args[0]
        wrapped = tree_map(lambda x: OnDevice(x) if isinstance(x, torch.Tensor) else x, result)
        return return_and_correct_aliasing(function, args, kwargs, wrapped)


def _on_host(x):
    if isinstance(x, torch.device):
        return torch.device("cpu")
    return x.on_host if isinstance(x, OnDevice) else x


def _factory(function):
    def made(*args, **kwargs):
        return OnDevice(function(*args, **kwargs | {"device": "cpu"}))

    return made


_library = torch.library.Library("aten", "IMPL")
_FACTORIES = "empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step"
for _name in (
    *_FACTORIES,
    "eye",
    "eye.m",
    "linspace",
    "fft_fftfreq",
    "fft_rfftfreq",
    "hann_window",
):
    _packet, _, _overload = _name.partition(".")
    _function = getattr(getattr(aten, _packet), _overload or "default")
    _library.impl(_name, _factory(_function), "PrivateUse1")


def _copy_from(source, target, non_blocking=False):
    """`torch.tensor(data, device=...)` passes by `__torch_dispatch__`."""
    _on_host(target).copy_(_on_host(source))
    return target


_library.impl("_copy_from", _copy_from, "PrivateUse1")
