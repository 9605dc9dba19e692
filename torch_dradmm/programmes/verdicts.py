"""What a point proves of a scaled programme: that it is optimal, or that there is no optimum.

The certificates for the latter are those of Banjac et al., "Infeasibility Detection in the
Alternating Direction Method of Multipliers for Convex Optimization".
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.matrix import multiply_last
from .programme import Programme, peak

_FLOOR = 1e-5  # the least size to which an error is compared, where its terms vanish or cancel
_ROUNDING = 4.0  # in units of eps, of a product with a scaled matrix
_HORIZON = 1e7  # times the point's size: no feasible point lies so near, or the cost falls so far


def _sum(x: Tensor) -> Tensor:
    return x.sum(1, keepdim=True)


class Errors(NamedTuple):
    """Residuals of the KKT conditions, each `(N, 1)` and relative to the size of its terms."""

    primal: Tensor
    dual: Tensor
    gap: Tensor
    scale: Tensor  # the size of the dual terms over that of the primal ones

    def worst(self) -> Tensor:
        return peak(torch.cat([self.primal, self.dual, self.gap], 1))


def kkt_errors(given: Programme, x: Tensor, z: Tensor, y: Tensor) -> Errors:
    """The KKT residuals of x, for a z within the bounds and a y that is normal to them at z."""
    Px, pull = multiply_last(given.P, x), multiply_last(given.A.mT, y)
    primal, dual = multiply_last(given.A, x) - z, Px + given.q + pull
    uncancelled = _FLOOR * given.P.diagonal(0, -2, -1) * x
    of_x = peak(torch.cat([x, z], 1)) + _FLOOR
    of_y = peak(torch.cat([Px, given.q, pull, uncancelled], 1)) + _FLOOR
    gap = _sum(x * dual).abs() + _sum(y * primal).abs()
    cost = _sum(x * Px) + _sum((x * given.q).abs()) + _FLOOR * (of_x * of_y + _sum((y * z).abs()))
    return Errors(peak(primal) / of_x, peak(dual) / of_y, gap / cost, of_y / of_x)


def proves_infeasible(given: Programme, x: Tensor, direction: Tensor, eps: float) -> Tensor:
    """Farkas' lemma: the rows, weighted by `direction`, add up to 0 ≤ a negative number.

    The data are taken to be rounded by `eps`, so the rows need not cancel more exactly than that.
    """
    bound = torch.where(direction > 0, given.upper, given.lower)
    direction = direction * bound.isfinite()
    support = _sum(direction * bound.nan_to_num(posinf=0, neginf=0))
    rounding, left = _ROUNDING * eps * peak(direction), peak(multiply_last(given.A.mT, direction))
    return -support > (1 + peak(x)) * (_HORIZON * (left - rounding).relu() + 10 * rounding)


def proves_unbounded(given: Programme, ray: Tensor, eps: float) -> Tensor:
    """Whether the cost falls along `ray`, with no curvature or bound beyond `eps`."""
    moves, rounding = multiply_last(given.A, ray), _ROUNDING * eps * peak(ray)
    blocked = moves * torch.where(moves > 0, given.upper, given.lower).isfinite()
    curved, stiffest = peak(multiply_last(given.P, ray)), peak(given.P.diagonal(0, -2, -1))
    hindrance = (curved - rounding * stiffest).relu() + peak(given.q) * (
        peak(blocked) - rounding
    ).relu()
    slack = peak(ray) / _HORIZON + 10 * rounding
    # Beside a large q any P is small, and yet it may end the fall.
    is_flat = curved <= slack * stiffest
    return is_flat & (-_sum(given.q * ray) > _HORIZON * hindrance + peak(given.q) * slack)
