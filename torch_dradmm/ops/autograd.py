"""Binding a user's own function: its adjoint from autograd, and a test that it is linear."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._held import held, require_unchanged
from .._tensors import dot, is_traced, squared_norm
from .linear_map import LinearMap, differentiable
from .space import Space

TensorFunction = Callable[[Tensor], Tensor]


def bind_callable(
    owner: nn.Module, function: TensorFunction, adjoint: TensorFunction | None, space: Space
) -> LinearMap:
    """Bind `function`. It is tested once for each shape and dtype, which `owner` remembers."""
    if is_traced():

        def pulled_back(y: Tensor) -> Tensor:
            return torch.func.vjp(function, space.zeros())[1](y)[0]

        given = held(owner, function), held(owner, adjoint or pulled_back)
        return _linear_map(space, function(space.zeros()), *given)
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording or adjoint is None):
        origin = space.probe().requires_grad_(torch.is_grad_enabled())
        output = _first_call(function, origin)
    probe, image = origin.detach(), output.detach()

    # The graph of the adjoint also leads back to the origin, which nobody trains.
    trained = adjoint is None and recording and function(probe).requires_grad

    def autograd_adjoint(y: Tensor) -> Tensor:
        tracked = torch.is_grad_enabled() and (trained or y.requires_grad)
        return torch.autograd.grad(output, origin, y, retain_graph=True, create_graph=tracked)[0]

    @torch.no_grad()
    def check() -> None:
        require_unchanged(function(probe), image, "The operator")

    forward = held(owner, function, check)
    transposed = autograd_adjoint if adjoint is None else held(owner, adjoint, check)
    # Autograd cannot see through the function.
    if recording and adjoint is not None and not output.requires_grad:
        forward, transposed = (
            differentiable(forward, transposed),
            differentiable(transposed, forward),
        )
    linear = _linear_map(space, output, forward, transposed)
    verified = vars(owner).setdefault("_verified", set())
    key = (space.shape[1:], str(space.dtype))
    if key not in verified:
        _require_linear(linear)
        if adjoint is None and not output.requires_grad:
            raise ValueError(
                "Autograd cannot differentiate the operator, so its adjoint is unknown; "
                "pass it: ops.as_operator(function, adjoint=...)."
            )
        require_adjoint(linear)
        verified.add(key)
    return linear


def _linear_map(
    space: Space, output: Tensor, function: TensorFunction, adjoint: TensorFunction
) -> LinearMap:
    codomain = space.like(output.shape, output.dtype)
    return LinearMap(space, codomain, function, adjoint)


def _first_call(function: TensorFunction, x: Tensor) -> Tensor:
    try:
        output = function(x)
    except RuntimeError as error:
        raise ValueError(
            f"The operator failed on an input of shape {tuple(x.shape)} and dtype {x.dtype} "
            f"({error}). If it takes another shape, declare that with "
            "ops.as_operator(function, input_shape=...) or pass a start with init=."
        ) from error
    if not isinstance(output, Tensor) or output.ndim < 2 or output.shape[0] != x.shape[0]:
        raise ValueError("An operator must return one tensor (N, ...) that keeps the batch.")
    return output


def _tolerance(space: Space) -> float:
    return 1e-3 if space.real == torch.float32 else 1e-6


@torch.no_grad()
def _require_linear(linear: LinearMap) -> None:
    a, b = linear.domain.probe(1), linear.domain.probe(2)
    for weight in (0.7, 1000.0):  # the large one finds saturation
        expected = weight * linear(a) - 1.9 * linear(b)
        error = squared_norm(linear(weight * a - 1.9 * b) - expected)
        if not (error <= _tolerance(linear.domain) ** 2 * squared_norm(expected)).all():
            raise ValueError(
                "The operator is not linear: A(ax + by) differs from aA(x) + bA(y). Remove its "
                "bias (move it into the data), activation, normalisation or randomness."
            )


@torch.no_grad()
def require_adjoint(linear: LinearMap, tolerance: float | None = None) -> float:
    """The relative mismatch of ⟨Ax, y⟩ and ⟨x, A*y⟩; an error if it exceeds `tolerance`."""
    x, noise = linear.domain.probe(3), linear.codomain.probe(4)
    image, worst = linear(x), 0.0
    # Independent probes test the direction of A*; y = Ax exposes even a small wrong factor.
    for y in (noise, image):
        back = linear.transposed(y)
        if back.shape != x.shape or back.dtype != x.dtype:
            raise ValueError(
                f"The adjoint returns shape {tuple(back.shape)} and dtype {back.dtype}, but the "
                f"operator takes {tuple(x.shape)} and {x.dtype}; make the adjoint return those."
            )
        size = (squared_norm(image) * squared_norm(y)).sqrt().clamp_min(1e-30)
        mismatch = (dot(image, y) - dot(x, back)).abs() / size
        worst = max(worst, float(mismatch.nan_to_num(1.0).max()))
    if worst > (_tolerance(linear.domain) / 10 if tolerance is None else tolerance):
        raise ValueError(
            f"The adjoint is wrong: <Ax, y> and <x, A*y> differ by a relative {worst:.1e}. Check "
            "its flips, conjugates and scale, or leave it out so that autograd derives it."
        )
    return worst
