"""A fixed point by Anderson's "Iterative Procedures for Nonlinear Integral Equations"."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._precision import widest_float
from ..._tensors import ratio

_MEMORY = 6
_PATIENCE = 100  # rounds without progress, after which a sample has stalled
# While each round cuts the defect to the first share, go on until the second share of the goal.
_BRISK, _SURPLUS = 0.6, 0.1


def fixed_point(
    apply: Callable[[Tensor], Tensor],
    start: Tensor,
    measure: Callable[[Tensor, Tensor], Tensor],
    goal: Tensor,
    limit: int,
) -> tuple[Tensor, Tensor]:
    """Solve w = apply(w) for real `(N, n)`, for at most `limit` rounds.

    Each sample goes on until measure(apply(w) − w, apply(w)) <= goal, and one that stalls keeps its
    best w. Returns w and that measure.
    """
    images, defects = (start.new_empty(len(start), _MEMORY, start.shape[1]) for _ in range(2))
    products = start.new_zeros(len(start), _MEMORY, _MEMORY, dtype=widest_float(start.device))
    w = result = start
    error = mark = torch.full_like(goal, torch.inf)
    marked, live = torch.zeros_like(goal), torch.ones_like(goal, dtype=torch.bool)
    for count in range(limit):
        slot, used = count % _MEMORY, min(count + 1, _MEMORY)
        image = apply(w)
        images[:, slot] = image
        size = measure(torch.sub(image, w, out=defects[:, slot]), image)
        better = (size < error) & live
        result = image if better.all() else torch.where(better[:, None], image, result)
        is_cheap = (size < _BRISK * error) & (size > _SURPLUS * goal)
        error = torch.where(better, size, error)
        progress = error < 0.9 * mark
        mark, marked = torch.where(progress, error, mark), torch.where(progress, count, marked)
        live = live & ((error > goal) | is_cheap) & (count - marked <= max(_PATIENCE, count // 2))
        if not live.any():
            break
        row = (defects[:, slot, None] @ defects[:, :used].mT)[:, 0].to(products.dtype)
        products[:, slot, :used] = products[:, :used, slot] = row
        w = (_mixture(products[:, :used, :used], start.dtype)[:, None] @ images[:, :used])[:, 0]
    return result, error


def _mixture(products: Tensor, dtype: torch.dtype) -> Tensor:
    """The weights, summing to 1, of the shortest combination of defects."""
    diagonal = products.diagonal(0, -2, -1)
    ridge = 100 * torch.finfo(dtype).eps * diagonal + torch.finfo(products.dtype).tiny
    weights = torch.linalg.solve_ex(products + torch.diag_embed(ridge), torch.ones_like(diagonal))[
        0
    ]
    return ratio(weights, weights.sum(1, keepdim=True), 1 / weights.shape[1]).to(dtype)
