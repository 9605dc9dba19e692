"""Taking an object apart into its structure and its tensors, and building it again on others.

A bound problem keeps its tensors in closures, so this goes by way of `pickle`, which walks any
object. Nothing is ever written to a file or read from one.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Blueprint:
    """Two objects with equal `structure` differ only in the values of their `tensors`."""

    structure: bytes
    tensors: Sequence[Tensor]
    shared: Sequence[Any]  # what every copy refers to, such as the code of functions

    @staticmethod
    def of(tree: Any, device: torch.device) -> Blueprint:
        """Split `tree`. Raises `pickle.PicklingError` or `TypeError` if it cannot be copied this
        way.
        """
        file = io.BytesIO()
        pickler = _Pickler(file, device)
        pickler.dump(tree)
        return Blueprint(file.getvalue(), pickler.tensors, pickler.shared)

    def rebuilt(self) -> Any:
        """A new copy of the object, on these `tensors`."""
        return _Unpickler(self).load()


def _tensor(index: int, *description: Any) -> None:
    """Marks a tensor in the pickle."""


def _shared(index: int, identity: int) -> None:
    """Marks a shared object in the pickle."""


def _number(value: complex, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=dtype, device=device)


def _function(code: CodeType, names: dict[str, Any], cells: Any, *defaults: Any) -> FunctionType:
    function = FunctionType(code, names, closure=cells)
    function.__defaults__, function.__kwdefaults__ = defaults
    return function


def _empty_cell() -> CellType:
    return CellType()


def _fill(cell: CellType, contents: tuple[Any]) -> None:
    (cell.cell_contents,) = contents


@dataclass(frozen=True)
class _Globals:
    names: dict[str, Any]


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, device: torch.device) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.device, self.tensors, self.shared = device, list[Tensor](), list[Any]()

    def reducer_override(self, x: Any) -> Any:
        if isinstance(x, Tensor):
            return self._reduce_tensor(x)
        if isinstance(x, CodeType | _Globals):
            self.shared.append(x.names if isinstance(x, _Globals) else x)
            return _shared, (len(self.shared) - 1, id(self.shared[-1]))
        if isinstance(x, FunctionType) and "<" in x.__qualname__:  # it has no name to import
            defaults = x.__defaults__, x.__kwdefaults__
            return _function, (x.__code__, _Globals(x.__globals__), x.__closure__, *defaults)
        if isinstance(x, CellType):  # filled afterwards, since a closure may hold itself
            try:
                return _empty_cell, (), (x.cell_contents,), None, None, _fill
            except ValueError:  # its variable was never assigned
                return _empty_cell, ()
        return NotImplemented

    def _reduce_tensor(self, x: Tensor) -> Any:
        if x.layout != torch.strided or type(x) not in (Tensor, torch.nn.Parameter):
            raise pickle.PicklingError(f"A {x.layout} {type(x).__name__} has no plain copy.")
        if x.device != self.device:  # a number on the host, whose value a kernel would take in
            if x.ndim:
                raise pickle.PicklingError("An array is on another device.")
            return _number, (x.item(), x.dtype, x.device)
        self.tensors.append(x)
        repeats = tuple(stride == 0 for stride in x.stride())
        return _tensor, (len(self.tensors) - 1, tuple(x.shape), str(x.dtype), repeats)


class _Unpickler(pickle.Unpickler):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(io.BytesIO(blueprint.structure))
        self.blueprint = blueprint

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if found is _tensor or found is _shared:
            objects = self.blueprint.tensors if found is _tensor else self.blueprint.shared
            return lambda index, *_: objects[index]
        return found
