"""Finding the tensor of an operator or prox that a keyword of one call replaces."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .._checks import as_tensor
from ..ops.base import Structured
from ..ops.sampling import Mask, as_selection
from ..ops.space import Override
from ..prox.base import Declared

_STRUCTURAL = ("groups", "indices")  # these fix the layout of other tensors


def overrides_by_name(root: nn.Module, values: Mapping[str, Any]) -> list[Override]:
    """A name is that of a tensor, or the end of its key in the state dict. None keeps it."""
    return [_override(root, name, value) for name, value in values.items() if value is not None]


def _override(root: nn.Module, name: str, value: Any) -> Override:
    slots = _slots(root)
    keys = [name] if name in slots else [key for key in slots if key.endswith(f".{name}")]
    if len(keys) != 1:
        found = f"{len(keys)}; give one of the keys {keys}" if keys else f"0; it has {list(slots)}"
        raise ValueError(
            f"{name}= needs exactly one built-in part with a {name}, but {type(root).__name__} has "
            f"{found}."
        )
    owner, own_name = slots[keys[0]]
    tensor: Tensor = as_tensor(value)
    return owner, own_name, as_selection(tensor) if isinstance(owner, Mask) else tensor


def _slots(root: nn.Module) -> dict[str, tuple[nn.Module, str]]:
    """Only built-in parts look for a replacement when they are bound."""
    return {
        f"{path}.{name}".lstrip("."): (module, name)
        for path, module in root.named_modules()
        if isinstance(module, (Structured, Declared))
        for name in (*module._parameters, *module._buffers)
        if name not in _STRUCTURAL
    }
