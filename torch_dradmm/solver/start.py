"""Checking a caller's start against a problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._checks import require_finite
from ..ops.space import Space
from .problem import Problem, Start
from .solution import Solution, unpacked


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
