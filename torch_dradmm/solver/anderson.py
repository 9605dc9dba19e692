"""Anderson acceleration of an affine fixed-point map, for each sample on its own."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import ratio, squared_norm

_MEMORY = 6


def fixed_point(
    apply: Callable[[Tensor], Tensor], start: Tensor, goal: Tensor, limit: int
) -> tuple[Tensor, Tensor]:
    """Solve w = apply(w) for real `(N, n)`, until ‖apply(w) − w‖ <= goal or for `limit` rounds.

    Returns w and that norm.
    """
    images, defects = (start.new_zeros(len(start), _MEMORY, start.shape[1]) for _ in range(2))
    products = start.new_zeros(len(start), _MEMORY, _MEMORY, dtype=torch.float64)
    w = result = start
    error = torch.full_like(goal, torch.inf)
    for count in range(limit):
        slot, used = count % _MEMORY, min(count + 1, _MEMORY)
        image = apply(w)
        images[:, slot] = image
        size = squared_norm(torch.sub(image, w, out=defects[:, slot])).sqrt()
        better = (size < error) & (error > goal)
        result = image if better.all() else torch.where(better[:, None], image, result)
        error = torch.where(better, size, error)
        if (error <= goal).all():
            break
        row = (defects[:, slot, None] @ defects[:, :used].mT)[:, 0].double()
        products[:, slot, :used] = products[:, :used, slot] = row
        w = (_mixture(products[:, :used, :used], start.dtype)[:, None] @ images[:, :used])[:, 0]
    return result, error


def _mixture(products: Tensor, dtype: torch.dtype) -> Tensor:
    """The weights, summing to 1, of the shortest combination of defects."""
    diagonal = products.diagonal(0, -2, -1)
    ridge = 100 * torch.finfo(dtype).eps * diagonal + 1e-300
    weights = torch.linalg.solve_ex(products + torch.diag_embed(ridge), torch.ones_like(diagonal))[
        0
    ]
    return ratio(weights, weights.sum(1, keepdim=True), 1 / weights.shape[1]).to(dtype)
