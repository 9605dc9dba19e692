"""The paper's problem, bound to a batch, and the points that the solver moves through."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import per_sample
from ..ops.space import Context, Space
from ..prox.function import Function
from .subproblems import Subproblem

Vector = Sequence[Tensor]
Sparse = Sequence[Tensor | None]


@dataclass(frozen=True, eq=False)
class Start:
    """A start (s₀, y₀, x₀), which is also the anchor. None stands for zero, and costs nothing."""

    s: Tensor | None
    y: Sequence[Tensor | None]
    x: Sequence[Tensor | None]
    v: Sequence[Tensor | None]  # By₀


@dataclass(frozen=True, eq=False)
class Iterate:
    """The state of the solver, with a row for each sample."""

    s: Tensor
    y: Sequence[Tensor]
    v: Sequence[Tensor]  # By
    u: Sequence[Tensor]  # x / β


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise f(y) + g(s) subject to Ds − By = c, so that B is the paper's −C.

    The constraint is a list of blocks, each with its own β. f may be a sum over several variables
    y, each with blocks of its own.
    """

    s: Subproblem
    y: Sequence[Subproblem]
    c: Sequence[Tensor | None]
    default_y: Sequence[Tensor | None]
    owners: tuple[int | None, ...] = ()  # for each y of a layer, the number of its prior
    first: Start | None = None  # where an unrolled layer's steps begin, if not at the anchor
    ends_with_denoisers: bool = False  # it is an unrolled network, whose result is their output

    @property
    def blocks(self) -> list[Space]:
        return [linear.codomain for linear in self.s.variable.maps]

    @property
    def subproblems(self) -> list[Subproblem]:
        return [self.s, *self.y]

    @property
    def functions(self) -> list[Function]:
        """g, and then the f of each y."""
        return [part.variable.function for part in self.subproblems]

    @property
    def block_functions(self) -> list[Function]:
        """For each block, the f of its y."""
        return [part.variable.function for part in self.y for _ in part.variable.maps]

    @property
    def certified(self) -> bool:
        return all(function.certified for function in self.functions)

    @property
    def changes_each_step(self) -> bool:
        return any(len(function.per_step) > 0 for function in self.functions)

    def is_prior(self, index: int) -> bool:
        """Whether the function of the y at `index` is a prior.

        Outside a layer, every f counts as one.
        """
        return len(self.owners) == 0 or self.owners[index] is not None

    @property
    def iterative(self) -> bool:
        return any(part.iterative for part in self.subproblems)

    @property
    def factorises(self) -> bool:
        return any(part.factorises for part in self.subproblems)

    def start(
        self,
        s: Tensor | None = None,
        y: Sequence[Tensor | None] | None = None,
        x: Sequence[Tensor | None] | None = None,
    ) -> Start:
        """A `Start` from s, y and x, with the problem's defaults for those that are None."""
        y = self.default_y if y is None else y
        v = [
            None if point is None else linear(point)
            for part, point in zip(self.y, y, strict=True)
            for linear in part.variable.maps
        ]
        return Start(s, y, [None] * len(self.c) if x is None else x, v)

    def iterate_at(self, start: Start, beta: Sequence[Tensor]) -> Iterate:
        """The state before the first step, in memory of its own."""

        def filled(tensor: Tensor | None, space: Space) -> Tensor:
            if tensor is None:
                return space.zeros()
            return tensor.clone(memory_format=torch.contiguous_format)

        y = [filled(point, part.space) for point, part in zip(start.y, self.y, strict=True)]
        return Iterate(
            filled(start.s, self.s.space),
            y,
            [B(point) for point, part in zip(y, self.y, strict=True) for B in part.variable.maps],
            [
                block.zeros() if x is None else x / per_sample(penalty, x.ndim)
                for x, penalty, block in zip(start.x, beta, self.blocks, strict=True)
            ],
        )


# Binds a problem to the rows of a context, with the caller's start if there is one.
Builder = Callable[[Context], tuple[Problem, Start | None]]


def add(a: Vector, b: Sparse, times: Tensor | Sequence[Tensor] | None = None) -> Vector:
    """a + times·b, where `times` may differ among the blocks."""
    if times is None:
        return [x if y is None else x + y for x, y in zip(a, b, strict=True)]
    factors = [times] * len(a) if isinstance(times, Tensor) else times
    rows = zip(a, b, factors, strict=True)
    return [x if y is None else torch.addcmul(x, per_sample(f, x.ndim), y) for x, y, f in rows]


def subtract(a: Vector, b: Sparse) -> Vector:
    return [x if y is None else x - y for x, y in zip(a, b, strict=True)]


def scaled(a: Vector, factor: Tensor | Sequence[Tensor]) -> Vector:
    factors = [factor] * len(a) if isinstance(factor, Tensor) else factor
    return [x * per_sample(f, x.ndim) for x, f in zip(a, factors, strict=True)]


def towards(a: Vector, b: Sparse, share: Tensor | None) -> Vector:
    """a + share·(b − a), where a `share` of None is 1."""
    if share is None:
        return [torch.zeros_like(x) if y is None else y for x, y in zip(a, b, strict=True)]
    return [
        x * per_sample(1 - share, x.ndim)
        if y is None
        else torch.lerp(x, y, per_sample(share, x.ndim).to(x.dtype))
        for x, y in zip(a, b, strict=True)
    ]
