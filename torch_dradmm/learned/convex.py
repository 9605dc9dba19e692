"""The convex prior: a learned filter bank under a Huber group norm, whose prox is exact."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._tensors import magnitude_squared, per_sample
from ..ops.blur import transfer_function
from ..ops.cosine import cosine
from ..ops.gram import Gram
from ..ops.linear_map import LinearMap
from ..ops.space import Space
from ..prox.base import Declared
from ..prox.function import Term
from ..prox.shrinkage import shrinkage
from ..solver.options import bounded_exp
from .conditions import Conditions, decorrelated


class FilterBank(nn.Module):
    """`groups` groups of `members` zero-mean filters, with laws for their weight and delta."""

    def __init__(self, groups: int = 8, members: int = 3, size: int = 5) -> None:
        super().__init__()
        self.architecture = {"groups": groups, "members": members, "size": size}
        # Training starts from small derivative filters, mixed at random.
        waves = cosine(torch.eye(9).reshape(9, 3, 3), 2, inverse=True)[1:]
        mixed = torch.einsum("gmk,kij->gmij", torch.randn(groups, members, 8), waves) / 8**0.5
        self.filters = nn.Parameter(F.pad(mixed, [(size - 3) // 2] * 4))
        self.weight = nn.Parameter(torch.tensor([-math.log(groups), 0, 0]).repeat(groups, 1))
        self.delta = nn.Parameter(torch.tensor([-6.0, 0, 0]).repeat(groups, 1))

    def prior(self, conditions: Conditions) -> ConvexPrior:
        """The prior for these measurements."""
        features = conditions.features()
        weight = conditions.rough_tv_weight()[:, None] * bounded_exp(features @ self.weight.T)
        delta = conditions.scale[:, None] * bounded_exp(features @ self.delta.T)
        return ConvexPrior(self.filters - self.filters.mean((2, 3), keepdim=True), weight, delta)


class ConvexPrior(Declared):
    """Σ weight_g · huber(‖W_g x‖₂, delta_g) over pixels and groups g; both are `(N, groups)`."""

    filters: Tensor
    weight: Tensor
    delta: Tensor

    def __init__(self, filters: Tensor, weight: Tensor, delta: Tensor) -> None:
        super().__init__()
        for name, tensor in (("filters", filters), ("weight", weight), ("delta", delta)):
            self.register_buffer(name, tensor)

    def _terms(self, space: Space) -> list[Term]:
        bank = _filter_map(space, space.fetch(self, "filters"))
        weight, delta = (
            space.rows(space.fetch(self, name), name)[:, None, :, None, None, None]
            for name in ("weight", "delta")
        )
        return [Term(bank, shrinkage(bank.codomain, weight, (3,), delta))]


def _filter_map(space: Space, filters: Tensor) -> LinearMap:
    """Circular filtering of `(N, C, H, W)`, giving `(N, C, groups, members, H, W)`."""
    batch, channels, height, width = space.shape
    codomain = space.like((batch, channels, *filters.shape[:2], height, width))
    size, bank = filters.shape[-1], filters.flatten(0, 1)
    reach = size // 2
    matrix = bank.flatten(1)

    def forward(x: Tensor, _: Tensor | None) -> Tensor:
        padded = F.pad(decorrelated(x), [reach] * 4, mode="circular").flatten(0, 1)[:, None]
        return (matrix @ F.unfold(padded, size)).view(codomain.shape)

    def adjoint(y: Tensor, _: Tensor | None) -> Tensor:
        taps = matrix.T @ y.reshape(batch * channels, len(bank), -1)
        x = F.fold(taps, (height + 2 * reach, width + 2 * reach), size)
        for axis in (-2, -1):  # what spills over an edge wraps around
            body = x.narrow(axis, reach, x.shape[axis] - 2 * reach).clone()
            body.narrow(axis, 0, reach).add_(x.narrow(axis, -reach, reach))
            body.narrow(axis, -reach, reach).add_(x.narrow(axis, 0, reach))
            x = body
        return decorrelated(x.view(space.shape), inverse=True)

    def pullback(gram: Gram) -> Gram:
        power = magnitude_squared(transfer_function(bank, 2, space)).sum(0)
        return Gram("fourier", per_sample(gram.values, 4) * power, 2, gram.exact)

    return LinearMap(space, codomain, forward, adjoint, pullback)
