"""Statistics of each sample that a few wild values do not sway."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._tensors import ratio, root

MEDIAN_OF_ABS_NORMAL = 0.67449
_MOST_VALUES = 2**14


def quantiles(x: Tensor, shares: list[float], valid: Tensor | None = None) -> list[Tensor]:
    """Quantiles `(N,)` of the `valid` values, from an even selection; zero if there are none.

    It sorts, because CUDA's `median` and `kthvalue` are not deterministic.
    """
    values = (x if valid is None else torch.where(valid, x, torch.inf)).reshape(len(x), -1)
    stride = math.ceil(values.shape[1] / _MOST_VALUES)
    while math.gcd(stride, values.shape[1]) > 1:  # or it would keep to a few columns
        stride += 1
    ordered = values[:, ::stride].sort(1).values
    count = (ordered < torch.inf).sum(1, keepdim=True)
    picks = [ordered.gather(1, (share * (count - 1).clamp_min(0)).long()) for share in shares]
    return [torch.where(count > 0, pick, 0)[:, 0] for pick in picks]


def median(x: Tensor, valid: Tensor | None = None) -> Tensor:
    return quantiles(x, [0.5], valid)[0]


def mean(x: Tensor, valid: Tensor) -> Tensor:
    """The mean `(N,)` of the `valid` values; zero if there are none."""
    count = valid.expand(x.shape).flatten(1).sum(1).to(x.dtype)
    return ratio(torch.where(valid, x, 0).flatten(1).sum(1), count)


def ordinary(x: Tensor, valid: Tensor) -> Tensor:
    """`valid` without the values that lie further from the bulk than twice its width."""
    shape = (-1,) + (1,) * (x.ndim - 1)
    low, high = (q.view(shape) for q in quantiles(x.detach(), [0.03, 0.97], valid))
    width = torch.where(high > low, high - low, torch.inf)
    return valid & (x >= low - 2 * width) & (x <= high + 2 * width)


def typical_size(x: Tensor, valid: Tensor) -> Tensor:
    """The root mean square of the ordinary values among the `valid` ones."""
    return root(mean(x.square(), ordinary(x, valid)))
