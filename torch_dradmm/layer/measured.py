"""A layer's measurement with the operator that made it, of one part or of several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._checks import require_finite
from .._tensors import plain
from ..ops.base import LinearOperator, Stack, blocks_of, require_match
from ..ops.linear_map import LinearMap
from ..ops.space import Context, Space
from ..ops.stacked import joined, stacked
from ..solver.statement import full_precision


@dataclass(frozen=True, eq=False)
class Measured:
    """A measurement and its operator, each split into the parts of a `Stack`."""

    operators: Sequence[LinearOperator]
    parts: Sequence[Tensor]  # one for each operator
    values: Tensor  # the one part, or all of them joined

    @staticmethod
    def of(operator: LinearOperator, b: Any, wait: bool) -> Measured:
        operators, parts = blocks_of(operator), [b]
        if isinstance(operator, Stack):
            if isinstance(b, Tensor) or not hasattr(b, "__len__") or len(b) != len(operators):
                raise ValueError(
                    f"The operator is a Stack of {len(operators)}, so the measurement must be a "
                    "list with one tensor for each of those."
                )
            parts = [b[i] for i in range(len(b))]
        parts = [plain(full_precision(part)) for part in parts]
        spaces = [Space.of(part, name="The measurement") for part in parts]
        for part, space in zip(parts, spaces, strict=True):
            require_finite(part, "The measurement", wait)
            if (space.shape[0], space.real) != (spaces[0].shape[0], spaces[0].real):
                raise ValueError("The parts of the measurement must agree in batch and precision.")
        return Measured(operators, parts, parts[0] if len(parts) == 1 else joined(parts))

    def bound(self, context: Context, guess: Tensor | None) -> LinearMap:
        """The operator as a map to `values`.

        The input has the shape of `guess`, if there is one.
        """
        outputs = [Space.of(part, context) for part in self.parts]
        if guess is None:
            domain = self.operators[0]._domain(outputs[0])
        else:
            domain = Space.of(guess, context, "init")
        maps = [operator._bind(domain) for operator in self.operators]
        for linear, output in zip(maps, outputs, strict=True):
            require_match(linear.codomain, output, "The operator's output", "the measurement")
        return maps[0] if len(maps) == 1 else stacked(maps)
