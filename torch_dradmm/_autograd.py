"""Refusing a second derivative that would be wrong."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._tensors import is_traced


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, gradient: Tensor, *_sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, _gradient: Tensor) -> None:
        raise RuntimeError(ctx.message)


def last_derivative(gradient: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """Return `gradient` from a backward pass, so that differentiating it again raises `message`.

    torch's `once_differentiable` misses the dependence on `sources`, and is then silently wrong.
    """
    return _Refusal.apply(message, gradient, *sources) if torch.is_grad_enabled() else gradient


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, message: str) -> Tensor:
        ctx.message = message
        ctx.save_for_backward(x)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return last_derivative(gradient, ctx.saved_tensors, ctx.message), None


def first_order(x: Tensor, message: str) -> Tensor:
    """Return `x`, so that a second derivative through it raises `message`."""
    return _FirstOrder.apply(x, message) if x.requires_grad and not is_traced() else x
