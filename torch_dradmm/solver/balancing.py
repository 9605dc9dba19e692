"""The β of a solve in progress: when it may change, and how far. `penalty` has the rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._tensors import choose_rows
from .penalty import Landmark, balanced_penalties, initial_penalties, travelled_penalties
from .problem import Problem
from .residual import Metric, Norms

_LAST_CHANGE = 2000  # β stays fixed from this iteration on, as the convergence theory needs
_WIDEST_ROOM = 2.0**20


@dataclass(frozen=True, eq=False)
class Penalties:
    """Each tensor is `(N,)`, and each list has one for each block."""

    beta: Sequence[Tensor]
    metric: Metric
    first: Sequence[Tensor]
    least: Sequence[Tensor]
    room: Tensor  # the factor by which β may leave the first
    changed_at: int = 0
    landmark: Landmark | None = None  # only a slow solve spends memory on one

    @staticmethod
    def initial(
        problem: Problem, fixed: Sequence[Tensor] | None, theta: Tensor | None, zero: Tensor
    ) -> Penalties:
        given = (fixed, fixed) if fixed else initial_penalties(problem)
        beta, least = ([each + zero for each in part] for part in given)
        metric = Metric.of(problem, beta, zero + (1 if theta is None else theta.detach()))
        return Penalties(beta, metric, metric.beta, least, zero + 1)

    def change_is_due(self, iteration: int) -> bool:
        """Changes grow rarer, so that there are at most 20 of them."""
        return max(2, 1.3 * self.changed_at) <= iteration < _LAST_CHANGE

    def rebalanced(
        self,
        problem: Problem,
        norms: Norms,
        relaxation: float,
        iteration: int,
        landmark: Landmark | None,
        freed: Tensor | None,
    ) -> Penalties:
        """For the `freed` samples the first β has proved a poor unit, so the metric follows β."""
        wanted = balanced_penalties(problem, self.beta, self.first, norms, relaxation, iteration)
        if self.landmark is not None and landmark is not None:
            wanted = travelled_penalties(problem, self.beta, wanted, self.landmark, landmark)
        room = self.room if freed is None else torch.where(freed, _WIDEST_ROOM, self.room)
        rows = zip(wanted, self.first, self.least, strict=True)
        beta = [new.clamp(old / room, old * room).maximum(least) for new, old, least in rows]
        metric = self.metric
        if freed is not None:
            metric = choose_rows(freed, Metric.of(problem, beta, metric.theta), metric)
        return replace(self, beta=beta, metric=metric, changed_at=iteration, landmark=landmark)
