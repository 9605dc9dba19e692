"""The convex prior: a learned filter bank under a Huber group norm, whose prox is exact."""

from __future__ import annotations

import math

import torch
from torch import nn
from torch.nn import functional as F

from ...ops.cosine import cosine
from ...solver.options import bounded_exp
from ..conditions import Conditions
from ..filters import FilterNorms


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

    def prior(self, conditions: Conditions) -> FilterNorms:
        """The prior for these measurements."""
        features = conditions.features()
        weight = conditions.rough_tv_weight()[:, None] * bounded_exp(features @ self.weight.T)
        delta = conditions.scale[:, None] * bounded_exp(features @ self.delta.T)
        weight, delta = (x[:, None, :, None, None, None] for x in (weight, delta))
        return FilterNorms(self.filters, weight, delta)
