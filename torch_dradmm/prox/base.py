"""The base of all functions with a prox."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import as_tensor, require, store
from .._held import held
from .._module import Part
from .._tensors import per_sample
from ..ops.linear_map import identity
from ..ops.space import Override, Space
from .formulas import Formula
from .function import Function, Term, after

Weight = float | Tensor | ArrayLike


class Prox(Part):
    """A convex function h, given by `forward(v, step)` = argmin h(x) + ‖x − v‖² / (2·step).

    `v` is a batch `(N, ...)`, and `step` has one value for each sample, shaped to broadcast against
    it. Set `samplewise = True` on a subclass that holds no tensor with a row for each sample: the
    solver may then pass it any part of the batch. A plain function `(v, step)` also works as a
    prox.

    >>> class Ridge(dr.prox.Prox):  # h(x) = ‖x‖² / 2
    ...     def forward(self, v, step):
    ...         return v / (1 + step)
    >>> Ridge()(torch.ones(1, 2), 1.0)
    tensor([[0.5000, 0.5000]])
    """

    samplewise = False
    _certified = True  # False for a network, which may then use the caller's fast products

    def forward(self, v: Tensor, step: Any) -> Tensor:
        """The prox of `step` times the function, at `v`."""
        raise NotImplementedError(f"{type(self).__name__} needs a forward(v, step) method.")

    def _bind(self, space: Space) -> Function:
        prox = held(self, self)
        return Function(lambda v, step: checked_output(self, prox(v, step), v))

    def _terms(self, space: Space) -> list[Term]:
        """The function as a sum of terms h(Lx) whose h has a prox."""
        return [Term(identity(space), self._bind(space))]

    def _bind_misfit(self, space: Space, data: Tensor) -> Function:
        """The function as a fidelity: v ↦ h(v − data)."""
        function = self._bind(space)
        prox = function.prox
        assert prox is not None

        def formula() -> Formula | None:
            own = None if space.dtype.is_complex else function.formula()
            return own and own.shifted(data)

        return Function(
            lambda v, step: prox(v - data, step) + data,
            slope=function.slope,
            certified=function.certified,
            value=after(function.value, lambda v: v - data),
            signed=function.signed,
            constraint=function.constraint,
            deviation=lambda v: v - data,
            formula=formula,
            formula_measures=function.formula_measures,
        )

    def _example(self, overrides: Sequence[Override]) -> Space | None:
        """The space of the function's argument, if its data reveal it."""
        return None


def checked_output(owner: object, result: Tensor, v: Tensor) -> Tensor:
    """Refuse the result of a user's prox or denoiser unless it is like the input."""
    if not isinstance(result, Tensor) or result.shape != v.shape or result.dtype != v.dtype:
        raise ValueError(
            f"{type(owner).__name__} must return a tensor with the shape {tuple(v.shape)} and "
            f"dtype {v.dtype} of its input."
        )
    return result


class Declared(Prox):
    """A function defined by `_bind` or `_terms`, which also declare its structure."""

    samplewise = True

    def forward(self, v: Tensor, step: Any = 1.0) -> Tensor:
        space = Space.of(v)
        step = space.adopt(as_tensor(step), "step")
        require(step > 0, "step must be positive.")
        step = space.align(per_sample(step, v.ndim) if step.ndim == 1 else step, "step")
        function = self._bind(space)
        if function.prox is None:
            raise ValueError(
                f"The prox of this {type(self).__name__} has no closed form; "
                "minimise it with DRADMM or Reconstruction."
            )
        return function.prox(v, step)

    def _bind(self, space: Space) -> Function:
        raise ValueError(
            f"{type(self).__name__} has no closed-form prox, so the solver must split it. Use it "
            "as "
            "a prior of Reconstruction, or give DRADMM its parts, such as f=L21() and D=Gradient()."
        )

    def _store_weight(self, value: Weight, name: str = "weight") -> None:
        tensor = store(self, name, value)
        message = f"{type(self).__name__}'s {name} must be real and not negative."
        if tensor.is_complex():
            raise ValueError(message)
        require(tensor >= 0, message)

    def extra_repr(self) -> str:
        tensors = [*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)]
        return ", ".join(
            f"{name}={tuple(value.shape) if value.ndim else format(value.item(), 'g')}"
            for name, value in tensors
        )


class _Callable(Prox):
    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, v: Tensor, step: Any) -> Tensor:
        return self.function(v, step)


def as_prox(source: Any) -> Prox:
    """Accept a `Prox`, or a function `(v, step)`."""
    if isinstance(source, Prox):
        return source
    if isinstance(source, type) or not callable(source):
        raise TypeError(
            f"Expected a prox such as prox.L1(0.1) or a function (v, step), not {source!r}."
        )
    return _Callable(source)


def require_real(owner: object, space: Space) -> None:
    """Refuse complex tensors in a function that orders its values."""
    if space.dtype.is_complex:
        raise ValueError(f"{type(owner).__name__} needs real values; complex ones have no order.")
