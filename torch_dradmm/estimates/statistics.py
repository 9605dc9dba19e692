"""Robust statistics of each sample of a batch."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._tensors import is_bare, ratio, root

MEDIAN_OF_ABS_NORMAL = 0.67449
_MOST_VALUES, _LARGE = 2**14, 2**20


def quantiles(x: Tensor, shares: list[float], valid: Tensor | None = None) -> list[Tensor]:
    """Quantiles `(N,)` of the `valid` values, from an even selection; zero if there are none.

    It sorts, because CUDA's `median` and `kthvalue` are not deterministic.
    """
    values = x.reshape(len(x), -1)
    stride = math.ceil(values.shape[1] / _MOST_VALUES)
    # Otherwise the selection would hit only a few columns.
    while math.gcd(stride, values.shape[1]) > 1:
        stride += 1
    values = values[:, ::stride]
    if valid is not None:
        values = torch.where(
            valid.expand(x.shape).reshape(len(x), -1)[:, ::stride], values, torch.inf
        )
    ordered = _sorted(values)
    found = (ordered < torch.inf).sum(1, keepdim=True)
    last = (found - 1).clamp_min(0)
    places = torch.cat([share * last for share in shares], 1) if shares[1:] else shares[0] * last
    return list(ordered.gather(1, places.long()).masked_fill(found == 0, 0).unbind(1))


def _sorted(rows: Tensor) -> Tensor:
    """Sort each row. On a CPU this uses NumPy, which is ten times as fast as torch."""
    if is_bare(rows) and rows.dtype in (torch.float32, torch.float64):
        return torch.from_numpy(np.sort(rows.resolve_neg().numpy()))
    return rows.sort(1).values


def count(mask: Tensor, lead: int = 1) -> Tensor:
    """The number of True values behind the first `lead` axes, without a copy to int64."""
    rows = mask.flatten(0, lead - 1)
    if rows[0].numel() < _LARGE:
        return mask.flatten(lead).count_nonzero(lead)
    return torch.stack([row.count_nonzero() for row in rows]).view(mask.shape[:lead])


def median(x: Tensor, valid: Tensor | None = None) -> Tensor:
    return quantiles(x, [0.5], valid)[0]


def mean(x: Tensor, valid: Tensor) -> Tensor:
    """The mean `(N,)` of the `valid` values; zero if there are none."""
    number = count(valid.expand(x.shape)).to(x.dtype)
    return ratio(torch.where(valid, x, 0).flatten(1).sum(1), number)


def ordinary(x: Tensor, valid: Tensor) -> Tensor:
    """`valid` without the extreme values, which lie further from the bulk than twice its width."""
    shape = (-1,) + (1,) * (x.ndim - 1)
    low, high = (q.view(shape) for q in quantiles(x.detach(), [0.03, 0.97], valid))
    width = torch.where(high > low, high - low, torch.inf)
    return valid & (x >= low - 2 * width) & (x <= high + 2 * width)


def typical_size(x: Tensor, valid: Tensor) -> Tensor:
    """The root mean square of the ordinary values among the `valid` ones."""
    return root(mean(x.square(), ordinary(x, valid)))


def ramp(x: Tensor, between: tuple[float, float]) -> Tensor:
    """A linear ramp in `x`, from 0 at the first value of `between` to 1 at the second."""
    return ((x - between[0]) / (between[1] - between[0])).clamp(0, 1)
