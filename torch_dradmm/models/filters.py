"""The convex priors' term: filters under a Huber group norm, whose prox is exact."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import magnitude_squared, per_sample, total
from ..ops.blur import transfer_function
from ..ops.gram import Gram
from ..ops.linear_map import LinearMap
from ..ops.space import Space
from ..prox.base import Declared
from ..prox.function import Term
from ..prox.shrinkage import shrinkage
from .conditions import decorrelated


class FilterNorms(Declared):
    """Σ weight · huber(‖W_g x‖₂, delta) over pixels and groups g.

    `filters` is `(groups, members, size, size)`; their means are taken off. `weight` and `delta`
    broadcast against `(N, C, groups, 1, H, W)`, where RGB is brightness and colour differences.
    """

    filters: Tensor
    weight: Tensor
    delta: Tensor

    def __init__(self, filters: Tensor, weight: Tensor, delta: Tensor) -> None:
        super().__init__()
        filters = filters - filters.mean((2, 3), keepdim=True)
        for name, tensor in (("filters", filters), ("weight", weight), ("delta", delta)):
            self.register_buffer(name, tensor)

    def _terms(self, space: Space) -> list[Term]:
        bank = filter_map(space, space.fetch(self, "filters"))
        weight, delta = (bank.codomain.take(self, name) for name in ("weight", "delta"))
        return [Term(bank, shrinkage(bank.codomain, weight, (3,), delta))]


def filter_map(space: Space, filters: Tensor) -> LinearMap:
    """Circular filtering of `(N, C, H, W)`, giving `(N, C, groups, members, H, W)`."""
    height, width = space.shape[2:]
    codomain = space.like((*space.shape[:2], *filters.shape[:2], height, width))
    bank, size = filters.flatten(0, 1), filters.shape[-1]
    matrix = bank.flatten(1).expand(*space.shape[:2], -1, -1)
    taps = [(i, j) for i in range(size) for j in range(size)]

    # For so few channels, shifted copies and one product are quicker than a convolution.
    def forward(x: Tensor) -> Tensor:
        wrapped = F.pad(decorrelated(x), [size // 2] * 4, mode="circular")
        shifted = torch.stack([wrapped[..., i : i + height, j : j + width] for i, j in taps], 2)
        return (matrix @ shifted.flatten(3)).view(codomain.shape)

    def adjoint(y: Tensor) -> Tensor:
        mixed = matrix.mT @ y.reshape(*space.shape[:2], len(bank), -1)
        x = mixed.view(*space.shape[:2], size, size, height, width)
        for axis in (-2, -1):
            x = total(part.roll(i - size // 2, axis) for i, part in enumerate(x.unbind(2)))
        return decorrelated(x, inverse=True)

    power = magnitude_squared(transfer_function(bank, 2, space)).sum(0)

    def pullback(gram: Gram) -> Gram:
        return Gram("fourier", per_sample(gram.values, 4) * power, 2, gram.exact)

    return LinearMap(space, codomain, forward, adjoint, pullback)
