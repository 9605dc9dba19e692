"""The start of an unrolled layer, which has too few steps to begin at zero."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..ops.linear_map import LinearMap, behind_selection
from ..ops.transforms import last_axes
from ..prox.function import SquaredError
from ..solver.problem import Problem, Start


def with_first_estimate(problem: Problem, forward: LinearMap, data: Tensor) -> Problem:
    """`problem`, with its priors' blocks starting at a rough image."""
    holds_blur = forward.transfer is not None and None not in problem.owners
    if holds_blur and not problem.s.iterative:
        return problem  # its first step already deconvolves, which beats any rough image
    return replace(
        problem, first=start_from(problem, _first_estimate(problem, forward, data), True)
    )


def _first_estimate(problem: Problem, forward: LinearMap, data: Tensor) -> Tensor:
    """The measurement with its gaps filled if it is a picture, and else its back-projection."""
    selection, inner = behind_selection(forward)
    if inner.scale != 1 and inner.transfer is None:
        fit = problem.s.variable.function.quadratic
        if fit is None or fit.map is not forward:
            fit = SquaredError(forward, data, forward.codomain.full(1.0))
        return fit.back_projection()
    filled = data if selection.extend is None else selection.extend(data)
    if inner.transfer is None:
        return filled
    axes = last_axes(max(filled.ndim - 2, 1))
    return filled / inner.transfer.abs().amax(axes, keepdim=True)


def start_from(problem: Problem, image: Tensor, keeps_data: bool = False) -> Start:
    """The start at which every block agrees with `image`.

    With `keeps_data`, the fidelity's block starts at the data.
    """
    s = image
    if problem.s.space.ndim > image.ndim:
        s = torch.stack([image] + [torch.zeros_like(image)] * (problem.s.space.shape[2] - 1), 2)
    rows = zip(problem.s.variable.maps, problem.owners, problem.default_y, strict=True)
    y = [own if keeps_data and owner is None else linear(s) for linear, owner, own in rows]
    return problem.start(s, y)
