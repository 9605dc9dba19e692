"""The base of all linear operators, and their algebra."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import store
from .._module import Part
from .._tensors import magnitude_squared, total
from .autograd import bind_callable
from .gram import Gram
from .linear_map import LinearMap, compose, identity
from .space import Space


class LinearOperator(Part):
    """A linear map of batches `(N, ...)`. Subclass it with `forward`, and optionally `adjoint`.

    Operators scale (`2 * A`), add (`A + B`), compose (`A @ B`) and transpose (`A.H`). Set
    `samplewise = True` on a subclass that holds no tensor with a row for each sample: the solver
    may then pass it any part of the batch.

    >>> class Reverse(dr.ops.LinearOperator):
    ...     def forward(self, x):
    ...         return x.flip(-1)
    >>> (2 * Reverse()).adjoint(torch.tensor([[1.0, 2.0]]))
    tensor([[4., 2.]])
    """

    samplewise = False

    def forward(self, x: Tensor) -> Tensor:
        """Apply the operator."""
        raise NotImplementedError(f"{type(self).__name__} needs a forward(x) method.")

    def adjoint(self, y: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        """Apply A* to `y`.

        Give the input's `shape`, with the batch, if `y` does not determine it.
        """
        output = Space.of(y)
        domain = self._domain(output).like(shape)
        linear = self._bind(domain)
        require_match(linear.codomain, output, f"The output of {type(self).__name__}", "y")
        return linear.transposed(y)

    def norm(self, x: Tensor) -> Tensor:
        """A bound on the operator norm for inputs like `x`, one value for each sample."""
        return self._bind(Space.of(x)).squared_norm().sqrt().expand(len(x))

    @property
    def H(self) -> LinearOperator:
        """The adjoint, as an operator."""
        return _Adjoint(self)

    def _bind(self, space: Space) -> LinearMap:
        own = type(self).adjoint is not LinearOperator.adjoint
        return bind_callable(self, self, self.adjoint if own else None, space)

    def _domain(self, codomain: Space) -> Space:
        """The space of the inputs whose outputs lie in `codomain`."""
        if type(self).adjoint is LinearOperator.adjoint:
            return codomain
        with torch.no_grad():
            example = self.adjoint(codomain.zeros())
        return codomain.like(example.shape, example.dtype)

    def __neg__(self) -> LinearOperator:
        return -1 * self

    def __mul__(self, factor: complex | Tensor) -> LinearOperator:
        if isinstance(factor, nn.Module):
            raise TypeError("Compose operators with A @ B; * is for scalars.")
        return _Product(_Scale(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex | Tensor) -> LinearOperator:
        return self * (1 / divisor)

    def __matmul__(self, inner: Any) -> LinearOperator:
        return _Product(self, _operand(inner))

    def __add__(self, other: LinearOperator) -> LinearOperator:
        return _Sum(self, other)

    def __sub__(self, other: LinearOperator) -> LinearOperator:
        return _Sum(self, -other)


@functools.singledispatch
def converted(source: Any) -> LinearOperator:
    """Convert any other object to an operator. `adapters` registers the real conversion here."""
    raise TypeError(f"Expected a linear operator or function, not {type(source).__name__}.")


def _operand(source: Any) -> LinearOperator:
    return source if isinstance(source, LinearOperator) else converted(source)


class Structured(LinearOperator):
    """An operator defined by `_bind`, which also declares its structure."""

    samplewise = True

    def forward(self, x: Tensor) -> Tensor:
        return self._bind(Space.of(x))(x)

    def _bind(self, space: Space) -> LinearMap:
        raise NotImplementedError


def require_match(actual: Space, expected: Space, name: str, other: str) -> None:
    """Refuse two spaces that should be the same and are not."""
    if actual.shape != expected.shape or actual.dtype != expected.dtype:
        raise ValueError(
            f"{name} has shape {actual.shape} and dtype {actual.dtype}, but {other} has shape "
            f"{expected.shape} and dtype {expected.dtype}; make them agree."
        )


class Identity(Structured):
    """The identity, Ax = x, on tensors of any shape `(N, ...)`. It takes no arguments.

    >>> (-dr.ops.Identity())(torch.ones(1, 2))
    tensor([[-1., -1.]])
    """

    def _bind(self, space: Space) -> LinearMap:
        return identity(space)


class _Scale(Structured):
    def __init__(self, factor: complex | Tensor) -> None:
        super().__init__()
        self.constant = float(factor) if isinstance(factor, int | float) else None
        if self.constant is None and store(self, "factor", factor).ndim:
            raise ValueError("An operator's factor must be a scalar; use ops.Mask for weights.")
        if self.constant is not None and not abs(self.constant) < float("inf"):
            raise ValueError(f"An operator's factor must be finite, not {factor}.")

    def extra_repr(self) -> str:
        return str(self.constant or "")

    def _bind(self, space: Space) -> LinearMap:
        if self.constant is not None:
            return identity(space, self.constant)
        factor = space.fetch(self, "factor")
        return LinearMap(
            space,
            space,
            lambda x: x * factor,
            lambda y: y * factor.conj(),
            lambda gram: gram.times(magnitude_squared(factor)[None]),
        )


class _Product(Structured):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        if isinstance(inner, Stack):
            raise TypeError("A Stack gives several tensors; compose its blocks one by one.")
        self.outer, self.inner = outer, inner

    def _bind(self, space: Space) -> LinearMap:
        inner = self.inner._bind(space)
        return compose(self.outer._bind(inner.codomain), inner)

    def _domain(self, codomain: Space) -> Space:
        return self.inner._domain(self.outer._domain(codomain))


class _Sum(Structured):
    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.first, self.second = first, second

    def _bind(self, space: Space) -> LinearMap:
        first, second = self.first._bind(space), self.second._bind(space)
        require_match(first.codomain, second.codomain, "The first term of a sum", "the second")
        return LinearMap(
            space,
            first.codomain,
            lambda x: first(x) + second(x),
            lambda y: first.transposed(y) + second.transposed(y),
        )

    def _domain(self, codomain: Space) -> Space:
        return self.first._domain(codomain)


class _Adjoint(Structured):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator

    def _bind(self, space: Space) -> LinearMap:
        linear = self.operator._bind(self.operator._domain(space))
        require_match(linear.codomain, space, "The operator's output", "the adjoint's input")
        if linear.as_adjoint is not None:
            return linear.as_adjoint()
        gram = linear.gram()
        square = linear.domain.size == space.size and linear.domain.dtype == space.dtype
        unitary = square and gram is not None and gram.exact and gram.kind == "scalar"

        def pullback(weight: Gram) -> Gram | None:
            return linear.gram(weight.diagonal("scalar", space))

        known = pullback if unitary else None
        return LinearMap(space, linear.domain, linear.transposed, linear, known, adjoint_of=linear)

    def _domain(self, codomain: Space) -> Space:
        return self.operator._bind(codomain).codomain


class Stack(LinearOperator):
    """Several operators on one input: x ↦ (A₁x, A₂x, …), with the adjoint Σ Aᵢ*yᵢ.

    The input is `(N, ...)`, and the output is a tuple with one tensor for each operator.

    Args:
        operators: The operators Aᵢ, each anything that `as_operator` takes.

    >>> stack = dr.ops.Stack([dr.ops.Identity(), 2 * dr.ops.Identity()])
    >>> stack.adjoint(stack(torch.ones(1, 2)))
    tensor([[5., 5.]])
    """

    samplewise = True

    def __init__(self, operators: Sequence[Any]) -> None:
        super().__init__()
        if not operators:
            raise ValueError("A Stack needs at least one operator.")
        self.blocks = nn.ModuleList(b for each in operators for b in blocks_of(_operand(each)))

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        return tuple(block(x) for block in self.blocks)

    def adjoint(self, y: Sequence[Tensor], shape: Sequence[int] | None = None) -> Tensor:  # type: ignore[override]
        if isinstance(y, Tensor) or len(y) != len(self.blocks):
            raise ValueError(f"This Stack's adjoint takes a tuple of {len(self.blocks)} tensors.")
        pairs = zip(blocks_of(self), y, strict=True)
        return total(
            b.adjoint(each) if shape is None else b.adjoint(each, shape) for b, each in pairs
        )

    def norm(self, x: Tensor) -> Tensor:
        return total(block.norm(x).square() for block in blocks_of(self)).sqrt()

    def _bind(self, space: Space) -> LinearMap:
        raise TypeError(
            "A Stack can be the operator of a Reconstruction, or C or D of DRADMM; elsewhere, use "
            "its blocks one by one."
        )

    def __mul__(self, factor: complex | Tensor) -> LinearOperator:
        return Stack([block * factor for block in blocks_of(self)])

    __rmul__ = __mul__

    def __matmul__(self, inner: Any) -> LinearOperator:
        return Stack([block @ inner for block in blocks_of(self)])


def blocks_of(operator: LinearOperator) -> list[LinearOperator]:
    """The blocks of a stack, or else the operator alone."""
    if isinstance(operator, Stack):
        return [block for block in operator.blocks if isinstance(block, LinearOperator)]
    return [operator]
