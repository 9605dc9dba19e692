"""The types of `estimate_psf`'s result, by which `deblur` knows that a kernel is an estimate.

Whatever is computed from one, or stored, is a plain array or tensor again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor


class EstimatedArray(np.ndarray[Any, Any]):
    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class EstimatedTensor(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone().as_subclass(EstimatedTensor)


def marked(kernel: Tensor, like: Any) -> Any:
    """`kernel` as an estimate of the same kind as the picture `like`."""
    if isinstance(like, Tensor):
        return kernel.as_subclass(EstimatedTensor)
    return kernel.numpy(force=True).view(EstimatedArray)


def is_estimate(psf: Any) -> bool:
    return isinstance(psf, EstimatedArray | EstimatedTensor)
