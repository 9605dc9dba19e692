"""Hestenes and Stiefel's conjugate gradients (CG), for each sample of a batch on its own.

The system may be singular. Rounding then puts a little of each residual into its null space, where
a step has no curvature to end it. So CG follows a direction only while the slope along it is more
than rounding can explain.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import holds
from ..._tensors import dot, per_sample, ratio

Operator = Callable[[Tensor], Tensor]
_ROUNDING = 2.0  # the error of a product, in units of eps times the size of its terms


@dataclass(frozen=True, eq=False)
class Line:
    """The action of the system M along a direction d."""

    curvature: Tensor  # ⟨d, Md⟩, (N,)
    product: Callable[[], Tensor]  # Md, which the last step does not need
    images: Sequence[Tensor] = ()  # of d under maps whose images of the point are carried along


def line_of(system: Operator) -> Callable[[Tensor], Line]:
    def along(direction: Tensor) -> Line:
        product = system(direction)
        return Line(dot(direction, product), lambda: product)

    return along


def descend(
    along: Callable[[Tensor], Line],
    precondition: Operator,
    start: Sequence[Tensor],
    residual: Tensor,
    steps: int,
    *,
    energy: Tensor | None = None,
    own_steps: Tensor | None = None,
    reduction: float | None = None,
) -> tuple[list[Tensor], Tensor]:
    """Take `steps` steps from `start`, a point and its images, whose residual is given.

    Args:
        energy: The squared size of the terms from which the residual was computed, `(N,)`, in the
            preconditioner's norm.
        own_steps: A lower number of steps for each sample.
        reduction: End once every residual has fallen by this factor. Only this makes the host wait.

    Returns the point with its images, and for each sample whether its system is solved: whether the
    residual before the last step had lost half of its digits, or was down to rounding.
    """
    points, direction = list(start), precondition(residual)
    size = dot(residual, direction)
    first, eps = size.detach(), torch.finfo(size.dtype).eps
    floor = (_ROUNDING * eps) ** 2 * (first if energy is None else first + energy)
    # The slope along a direction d is size/‖d‖, and ‖d‖² = growth·size.
    growth, significant = torch.ones_like(first), first > floor
    for step in range(steps):
        line = along(direction)
        active = significant if own_steps is None else significant & (step < own_steps)
        length = per_sample(ratio(size * active, line.curvature), direction.ndim)
        moves = zip(points, [direction, *line.images], strict=True)
        points = [torch.addcmul(x, per_sample(length, x.ndim), move) for x, move in moves]
        if step + 1 == steps:
            break
        residual = torch.addcmul(residual, length, line.product(), value=-1)
        preconditioned, previous = precondition(residual), size
        size = dot(residual, preconditioned)
        keep = ratio(size * active, previous)
        growth = 1 + keep.detach() * growth
        significant = significant & (size > floor * growth)
        if reduction is not None and not holds((significant & (size > reduction**2 * first)).any()):
            break
        direction = torch.addcmul(preconditioned, per_sample(keep, direction.ndim), direction)
    return points, ~significant | (size <= eps * first)


def conjugate_gradients(
    system: Operator,
    precondition: Operator,
    right: Tensor,
    steps: int,
    energy: Tensor | None = None,
    reduction: float | None = None,
) -> Tensor:
    """Solve system(x) = right from zero. The other arguments are those of `descend`."""
    given = line_of(system), precondition, [torch.zeros_like(right)], right, steps
    return descend(*given, energy=energy, reduction=reduction)[0][0]
