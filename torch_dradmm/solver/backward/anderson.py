"""A fixed point by Anderson's "Iterative Procedures for Nonlinear Integral Equations"."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._precision import widest_float
from ..._tensors import ratio, squared_norm

_MEMORY = 6
_PATIENCE = 100  # rounds without progress, after which a sample has stalled


def fixed_point(
    apply: Callable[[Tensor], Tensor], start: Tensor, goal: Tensor, limit: int
) -> tuple[Tensor, Tensor]:
    """Solve w = apply(w) for real `(N, n)`, until ‖apply(w) − w‖ <= goal or for `limit` rounds.

    Each sample is on its own, and one that stalls keeps its best w.
    Returns w and that norm.
    """
    images, defects = (start.new_zeros(len(start), _MEMORY, start.shape[1]) for _ in range(2))
    products = start.new_zeros(len(start), _MEMORY, _MEMORY, dtype=widest_float(start.device))
    w = result = start
    error = mark = torch.full_like(goal, torch.inf)
    marked, live = torch.zeros_like(goal), torch.ones_like(goal, dtype=torch.bool)
    for count in range(limit):
        slot, used = count % _MEMORY, min(count + 1, _MEMORY)
        image = apply(w)
        images[:, slot] = image
        size = squared_norm(torch.sub(image, w, out=defects[:, slot])).sqrt()
        better = (size < error) & live
        result = image if better.all() else torch.where(better[:, None], image, result)
        error = torch.where(better, size, error)
        progress = error < 0.9 * mark
        mark, marked = torch.where(progress, error, mark), torch.where(progress, count, marked)
        live = live & (error > goal) & (count - marked <= max(_PATIENCE, count // 2))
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
