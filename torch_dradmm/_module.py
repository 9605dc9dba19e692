"""The base of the modules that hold a problem's tensors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ._checks import store


class Part(nn.Module):
    """The base of operators, proxes and options.

    It refuses assignments that would have no effect.
    """

    _stateless: tuple[str, ...] = ()  # attributes that may be tensors outside the state dict
    _replaceable: tuple[str, ...] = ()  # a call may give these tensors, even if they are not stored

    def __setattr__(self, name: str, value: Any) -> None:
        state = vars(self)
        known = (*state.get("_buffers", ()), *state.get("_parameters", ()), *self._stateless)
        built_in = type(self).__module__.startswith("torch_dradmm.")
        if built_in and name not in known and isinstance(value, Tensor | np.ndarray):
            if name in state and state[name] is None:  # it was left out at first
                del state[name]
                store(self, name, value)
                return
            keys = [key for key in self.state_dict() if key.endswith(f".{name}")]
            remedy = f"assign to its .{keys[0]}" if keys else "build a new one"
            raise AttributeError(
                f"{type(self).__name__} holds no tensor named {name!r} itself, so this would have "
                f"no effect; {remedy}."
            )
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:  # a Python number is kept in float64, which MPS refuses
                if tensor.ndim or tensor.dtype != torch.float64:
                    raise
                return fn(tensor.float())

        return super()._apply(convert, recurse)
