"""What `deblur` would ask of a GPU, counted on the CPU: kernel launches, and the host's waits."""

import warnings
from unittest import mock

import numpy as np
import torch
from skimage import data
from torch.utils._python_dispatch import TorchDispatchMode

import torch_dradmm as dr
from torch_dradmm.training.simulation import sensor

from .common import arguments, table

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


class Waits(TorchDispatchMode):
    """Lists the calls that would make the host wait for a GPU, or copy a constant to it.

    It also counts the operations that would launch a kernel there.
    """

    def __init__(self):
        super().__init__()
        self.calls, self.factorisations, self.launches = [], 0, 0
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
        view = function.is_view or torch.Tag.inplace_view in function.tags
        self.launches += not (view or "empty" in name or name == "_unsafe_view")
        return function(*args, **(kwargs or {}))


def pictures(side, kernel):
    """Four, with 1% noise."""
    blurred = sensor.exposed(data.chelsea() / 255, kernel.numpy())[0]
    noisy = torch.tensor(sensor.with_noise(blurred, np.random.default_rng(0), 0.01)).float()
    return noisy[30 : 30 + side, 60:].unfold(1, side, 30)[:, :4].permute(1, 2, 0, 3)


def rows():
    kernel = dr.kernels.disk(3)
    jobs = (
        ("TV", 128, {"psf": kernel}),
        ("learned prior", 128, {"psf": kernel, "prior": "learned"}),
        ("no kernel given", 48, {}),
        ("no kernel given", 128, {}),
    )
    for name, side, given in jobs:
        batch = pictures(side, kernel)
        dr.deblur(batch[:1], **given)  # loads the weights
        with Waits() as watcher:  # the fused kernels give way to it
            dr.deblur(batch, **given)
        copies = watcher.calls.count("lift_fresh")
        yield f"4 × 3 × {side}², {name}", watcher.launches, len(watcher.calls) - copies, copies


if __name__ == "__main__":
    arguments(__doc__)
    warnings.simplefilter("ignore", dr.ModelWarning)
    table("launches", ("batch", "operations", "waits of the host", "constants copied"), rows())
