"""A solver call before its problem is bound: its parts, its start, and its own tensors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import as_tensor, require_finite
from .._module import Part
from .._precision import is_autocasting
from ..ops.base import Structured
from ..ops.sampling import Mask, as_selection
from ..ops.space import HALF_PRECISION, Context, Override, Space
from ..prox.base import Declared
from .problem import Builder, Problem, Start
from .solution import Solution, unpacked
from .step import StepParameters

# Maps the solver's parameters for a step, which include its number, to those to use instead.
Script = Callable[[StepParameters], StepParameters]
_STRUCTURAL = ("groups", "indices")  # these fix the layout of other tensors


@dataclass(frozen=True, eq=False)
class Statement:
    build: Builder
    modules: Sequence[nn.Module]  # the operators and functions
    like: Tensor  # a tensor with the device and about the size of the problem
    batch: int
    inputs: Any  # every tensor of the call, in any nesting
    init: Any = None
    overrides: Sequence[Override] = ()
    script: Script | None = None
    reported: bool = True  # the caller sees more of the solution than its point
    shows_iterates: bool = True  # the caller sees s after each unrolled step
    has_hidden_parts: bool = False  # some parts are missing from `modules`


def full_precision(x: Any) -> Any:
    """Convert half precision to float32 under autocast, as torch's FFTs require."""
    half = isinstance(x, Tensor) and x.dtype in HALF_PRECISION
    return x.float() if half and is_autocasting(x.device.type) else x


def call_context(like: Tensor, overrides: Sequence[Override]) -> Context:
    """The context for solving the whole batch, with the caller's autocast setting."""
    device = like.device.type
    autocast = torch.get_autocast_dtype(device) if is_autocasting(device) else None
    return Context(like.shape[0], autocast=autocast, overrides=overrides)


def start_parts(init: Any) -> tuple[Any, Any, Any]:
    """The (s, y, x) of `init`, each possibly None."""
    if init is None:
        return None, None, None
    if isinstance(init, Solution):
        return init.iterate
    if not isinstance(init, (tuple, list)) or len(init) != 3:
        raise TypeError("init must be an earlier Solution, or (s, y, x) with None for a zero part.")
    return init[0], init[1], init[2]


def fitted(tensor: Tensor, space: Space, name: str) -> Tensor:
    """A tensor of the call, checked and broadcast to `space`."""
    if not isinstance(tensor, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(tensor).__name__}; use torch.as_tensor."
        )
    tensor = space.align(space.adopt(tensor, name), name)
    require_finite(tensor, name, space.context.wait)
    return tensor.to(space.dtype).expand(space.shape)


def bind_start(problem: Problem, init: Any) -> Start | None:
    if init is None:
        return None
    s, y, x = start_parts(init)
    return problem.start(
        _blocks(s, [problem.s.space], "s")[0],
        _blocks(y, [part.space for part in problem.y], "y"),
        _blocks(x, problem.blocks, "x"),
    )


def _blocks(given: Any, spaces: Sequence[Space], name: str) -> list[Tensor | None]:
    tensors = [None] * len(spaces) if given is None else unpacked(given)
    if len(tensors) != len(spaces):
        raise ValueError(f"The start's {name} has {len(tensors)} blocks; it needs {len(spaces)}.")
    pairs = zip(tensors, spaces, strict=True)
    return [None if t is None else fitted(t, space, f"The start's {name}") for t, space in pairs]


def overrides_by_name(
    root: nn.Module, values: Mapping[str, Any], **replaced: nn.Module
) -> list[Override]:
    """Find the tensors of `root` that `values` replace in one call.

    A name is that of a tensor, or the end of its key in the state dict. A value of None keeps the
    tensor. `replaced` stand in for children of `root`.
    """
    given = {name: value for name, value in values.items() if value is not None}
    if len(given) == 0:
        return []
    slots = _slots(root, "")
    for child, module in replaced.items():
        slots = {key: slot for key, slot in slots.items() if not key.startswith(f"{child}.")}
        slots.update(_slots(module, child))
    return [_override(root, slots, name, value) for name, value in given.items()]


def _override(
    root: nn.Module, slots: Mapping[str, tuple[nn.Module, str]], name: str, value: Any
) -> Override:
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


def _slots(root: nn.Module, prefix: str) -> dict[str, tuple[nn.Module, str]]:
    """The replaceable tensors of `root` by their keys. Only built-in parts have any."""
    slots = {}
    for path, module in root.named_modules(prefix=prefix):
        names = list(module._replaceable) if isinstance(module, Part) else []
        if isinstance(module, (Structured, Declared)):
            names += [*module._parameters, *module._buffers]
        for name in names:
            if name not in _STRUCTURAL:
                slots[f"{path}.{name}".lstrip(".")] = module, name
    return slots
