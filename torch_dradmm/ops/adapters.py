"""Operators from functions, modules, matrices and other libraries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from .autograd import TensorFunction, bind_callable, require_adjoint
from .base import LinearOperator, Stack, blocks_of, converted
from .linear_map import Apply, LinearMap, differentiable
from .matrix import Matrix
from .physics import deepinverse_class, is_physics, with_structure
from .space import Space

_STACKED = ("StackedLinearPhysics", "Pansharpen")
_TESTED: WeakKeyDictionary[nn.Module, dict[str, Any]] = WeakKeyDictionary()


def as_operator(
    source: Any, adjoint: TensorFunction | None = None, input_shape: Sequence[int] | None = None
) -> LinearOperator:
    """Make a `LinearOperator` of a function, a module, a matrix or another library's operator.

    Args:
        source: A linear function or module that maps batches `(N, ...)`; a dense or sparse matrix;
            a DeepInverse `LinearPhysics`; or a SciPy or PyLops `LinearOperator`. Stacked physics
            become a `Stack`.
        adjoint: The function y ↦ A*y. By default autograd derives it.
        input_shape: The shape of one input, without the batch. It is needed if it differs from the
            output's shape and nothing else reveals it.

    >>> first_two = dr.ops.as_operator(lambda x: x[:, :2], input_shape=(3,))
    >>> first_two.adjoint(torch.ones(1, 2))
    tensor([[1., 1., 0.]])
    """
    if isinstance(source, LinearOperator) and adjoint is None and input_shape is None:
        return source
    if isinstance(source, Tensor | np.ndarray) or hasattr(source, "tocsr"):
        return Matrix(source)
    if hasattr(source, "matvec") and hasattr(source, "rmatvec"):
        return _NumPyOperator(source, input_shape)
    if is_physics(source) and deepinverse_class(source) in _STACKED:
        return Stack(source.physics_list)
    if not callable(source):
        raise TypeError(f"Expected a linear operator or function, not {type(source).__name__}.")
    return _Function(source, adjoint, input_shape)


converted.register(object, as_operator)


def operator_for_call(source: Any) -> LinearOperator:
    """Like `as_operator`, but a module that is passed with every call is tested only once."""
    operator = as_operator(source)
    for block in () if torch.compiler.is_compiling() else blocks_of(operator):
        if isinstance(block, _Function) and isinstance(block.source, nn.Module):
            vars(block).update(
                _TESTED.setdefault(block.source, {"_verified": set(), "_closed": {}})
            )
    return operator


def check_adjoint(operator: Any, x: Tensor, rtol: float | None = None) -> float:
    """Test that ⟨Ax, y⟩ = ⟨x, A*y⟩ for random x and y, and return the relative error.

    Args:
        operator: A, as anything that `as_operator` takes.
        x: A batch `(N, ...)` that gives the shape, type and device of the inputs.
        rtol: A larger error raises `ValueError`. It is 1e-4 in single and 1e-7 in double precision.

    >>> dr.ops.check_adjoint(dr.ops.Gradient(), torch.empty(1, 1, 8, 5)) < 1e-6
    True
    """
    blocks = blocks_of(as_operator(operator))
    return max(require_adjoint(block._bind(Space.of(x)), rtol) for block in blocks)


class _Function(LinearOperator):
    def __init__(
        self, source: Any, adjoint: TensorFunction | None, input_shape: Sequence[int] | None
    ) -> None:
        super().__init__()
        self.source, self.transpose = source, adjoint
        self.input_shape = None if input_shape is None else tuple(input_shape)
        # Calling a DeepInverse physics would add noise; its linear part is the method A.
        self.physics = is_physics(source)

    def forward(self, x: Tensor) -> Tensor:
        return self.source.A(x) if self.physics else self.source(x)

    def _bind(self, space: Space) -> LinearMap:
        linear = bind_callable(self, self.forward, self._known_adjoint(), space)
        return with_structure(self, self.source, linear) if self.physics else linear

    def _known_adjoint(self) -> TensorFunction | None:
        return self.transpose or (self.source.A_adjoint if self.physics else None)

    def _domain(self, codomain: Space) -> Space:
        batch, adjoint = codomain.shape[0], self._known_adjoint()
        if self.input_shape is not None:
            return codomain.like((batch, *self.input_shape))
        if adjoint is not None:
            with torch.no_grad():
                example = adjoint(codomain.zeros())
            return codomain.like(example.shape, example.dtype)
        layers = list(self.source) if isinstance(self.source, nn.Sequential) else [self.source]
        shape = codomain.shape
        for layer in reversed(layers):
            shape = _layer_input(layer, shape)
        return codomain.like(shape)


def _layer_input(layer: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The input shape of one of torch's linear layers; for anything else, a guess of no change."""
    if isinstance(layer, nn.Linear):
        return (*shape[:-1], layer.in_features)
    if not isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d):
        return shape
    sizes = list(shape[2:])
    if layer.padding != "same":
        for axis, size in enumerate(sizes):
            padding = 0 if isinstance(layer.padding, str) else layer.padding[axis]
            reach = layer.dilation[axis] * (layer.kernel_size[axis] - 1)
            sizes[axis] = size * layer.stride[axis] + reach - 2 * padding
    return (shape[0], layer.in_channels, *sizes)


class _NumPyOperator(LinearOperator):
    """A SciPy or PyLops operator. It acts on each flattened sample, on the CPU."""

    samplewise = _runs_on_host = True

    def __init__(self, source: Any, input_shape: Sequence[int] | None) -> None:
        super().__init__()
        self.source = source
        rows, columns = source.shape
        self.input_shape = tuple(input_shape or getattr(source, "dims", (columns,)))
        self.output_shape = tuple(getattr(source, "dimsd", (rows,)))

    def forward(self, x: Tensor) -> Tensor:
        return self._bind(Space.of(x))(x)

    def _bind(self, space: Space) -> LinearMap:
        columns = self.source.shape[1]
        if space.size != columns:
            raise ValueError(
                f"The operator takes {columns} values but a sample has {space.size}; "
                "pass a batch (N, ...) of that size."
            )
        if np.dtype(self.source.dtype).kind == "c" and not space.dtype.is_complex:
            raise ValueError("The operator is complex but the input is real; make it complex.")
        # Leading axes of length 1, such as an image's single channel, pass through.
        lead = (1,) * max(space.ndim - 1 - len(self.input_shape), 0)
        forward = _on_host(self.source.matvec, (*lead, *self.output_shape))
        adjoint = _on_host(self.source.rmatvec, space.shape[1:])
        tracked, tracked_adjoint = (
            differentiable(forward, adjoint),
            differentiable(adjoint, forward),
        )
        return bind_callable(self, tracked, tracked_adjoint, space)

    def _domain(self, codomain: Space) -> Space:
        lead = (1,) * max(codomain.ndim - 1 - len(self.output_shape), 0)
        if codomain.size != math.prod(self.output_shape):
            raise ValueError(
                f"The operator gives shape {self.output_shape} but a sample has shape "
                f"{codomain.shape[1:]}; pass measurements of that shape."
            )
        return codomain.like((codomain.shape[0], *lead, *self.input_shape))


def _on_host(function: Any, shape: tuple[int, ...]) -> Apply:
    def apply(x: Tensor) -> Tensor:
        results = np.stack([function(sample.ravel()) for sample in x.numpy(force=True)])
        return torch.from_numpy(results).to(x).reshape(len(x), *shape)

    return apply
