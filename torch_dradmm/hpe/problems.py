"""Variational inequalities and saddle points."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .distances import Distance, Euclidean, Product
from .frameworks import Result, solve
from .steps import Extragradient


def _geometry(constraint: Any) -> Distance:
    return constraint if isinstance(constraint, Distance) else Euclidean(constraint)


def solve_variational_inequality(
    operator: Callable[[Tensor], Tensor],
    start: Tensor,
    constraint: Any = None,
    *,
    tol: float = 1e-5,
    lipschitz: Tensor | float | None = None,
    **options: Any,
) -> Result:
    """Find z in a convex set with ⟨F(z), u − z⟩ ≥ 0 for all u in that set, as a `Result`.

    Args:
        operator: A monotone F from `(N, n)` to `(N, n)`.
        start: The first point, `(N, n)`.
        constraint: The set, as a projection such as `prox.Box`, or as a `Distance` with its own
            set.
        tol: The tolerance on the residual.
        lipschitz: The Lipschitz constant of F. Without it, the step length is searched for.
        **options: The options of `solve`.

    >>> F = lambda z: z - torch.tensor([-1.0, 2.0])
    >>> result = dr.hpe.solve_variational_inequality(F, torch.ones(1, 2), dr.prox.NonNegative())
    >>> result.z.round(decimals=3)
    tensor([[0., 2.]])
    """
    distance = _geometry(constraint)
    return solve(
        Extragradient(operator, lipschitz, distance), _inside(distance, start), tol=tol, **options
    )


def _inside(distance: Distance, start: Tensor) -> Tensor:
    """Project `start` into the set. A start of the wrong shape is left for `solve` to refuse."""
    flat = isinstance(start, Tensor) and start.ndim == 2
    return distance.mirror(distance.gradient(start)) if flat else start


def solve_saddle_point(
    function: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    y: Tensor,
    x_constraint: Any = None,
    y_constraint: Any = None,
    **options: Any,
) -> tuple[Tensor, Tensor, Result]:
    """Solve min over x, max over y, of a convex–concave function. Autograd supplies its gradients.

    Args:
        function: Maps x and y to `(N,)`.
        x: The start for x, `(N, m)`.
        y: The start for y, `(N, n)`.
        x_constraint: The set for x, as in `solve_variational_inequality`.
        y_constraint: The set for y.
        **options: The options of `solve_variational_inequality`.

    Returns:
        x, y and the `Result`.

    >>> L = lambda x, y: ((x - 1) * (y - 2)).sum(1)
    >>> x, y, _ = dr.hpe.solve_saddle_point(L, torch.zeros(1, 1), torch.zeros(1, 1))
    >>> round(x.item(), 3), round(y.item(), 3)
    (1.0, 2.0)
    """
    if x.ndim != 2 or y.ndim != 2 or len(x) != len(y):
        raise ValueError(
            f"x and y must be (N, m) and (N, n), not {tuple(x.shape)} and {tuple(y.shape)}."
        )
    sizes = [x.shape[1], y.shape[1]]

    @torch.enable_grad()
    def operator(z: Tensor) -> Tensor:
        z = z.detach().requires_grad_()
        down, up = torch.autograd.grad(function(*z.split(sizes, 1)).sum(), z)[0].split(sizes, 1)
        return torch.cat([down, -up], 1)

    distance = Product([_geometry(x_constraint), _geometry(y_constraint)], sizes)
    result = solve_variational_inequality(operator, torch.cat([x, y], 1), distance, **options)
    x, y = result.z.split(sizes, 1)
    return x, y, result
