"""The choice of β, at the start and as the solve goes on.

Every β lies on a grid of powers of two. It is then locally constant in the data, so that gradients
which ignore the choice are exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._tensors import (
    PerSample,
    centred,
    choose_rows,
    magnitude_squared,
    per_sample,
    ratio,
    sample_mean,
    squared_norm,
    total,
)
from ...prox.function import Function, SquaredError
from ..convergence.residual import Metric, Norms, Sums
from ..problem import Iterate, Problem
from ..step import Evidence
from ..subproblems.closed_form import Linearized

_DATA_SHARE = 0.1  # of its curvature, for a block that holds a smooth fidelity
_KEPT = 1 / 8  # the share of the guess's detail that denoising is expected to keep
_PEDESTAL = 3.0  # an ordinary picture is at most this much larger than its variation
_FLAT = 1e-6
_WEAKEST = 1e-6  # of the stiffest term
_LARGEST_FACTOR, _RANGE = 4.0, 4096.0  # of one change, and of all changes together
LAST_CHANGE = 2000  # β stays fixed from this iteration on, as the convergence theory needs
_WIDEST_ROOM = 2.0**20


def _on_grid(x: Tensor) -> Tensor:
    return torch.exp2(torch.round(4 * torch.log2(x)) / 4)


def _curvature(function: Function) -> Tensor | None:
    quadratic = function.quadratic
    if quadratic is None:
        return function.curvature
    return sample_mean(quadratic.weight) * quadratic.map.mean_eigenvalue()


def _guess(problem: Problem) -> Tensor | None:
    """A rough s from the data, or None if there are no data."""
    variable = problem.s.variable
    if variable.function.quadratic is not None:
        return variable.function.quadratic.back_projection()
    start, one = problem.start(), problem.s.space.full(1.0)
    for linear, v, c in zip(variable.maps, start.v, problem.c, strict=True):
        data = v if v is not None else c
        if data is not None:
            return SquaredError(linear, data, per_sample(one, data.ndim)).back_projection()
    prox = variable.function.prox
    return (
        None
        if prox is None
        else prox(problem.s.space.zeros(), per_sample(one, problem.s.space.ndim))
    )


def _rms(x: Tensor) -> Tensor:
    return sample_mean(magnitude_squared(x)).sqrt()


def _varying_share(x: Tensor, rms: Tensor) -> Tensor:
    """The share of `x` that sets its scale: 1, unless it is nearly all offset.

    A constant also gets 1.
    """
    share = ratio(_rms(centred(x)), rms)
    return torch.where(share > _FLAT, (_PEDESTAL * share).clamp(max=1), 1)


def _gathering(problem: Problem) -> float:
    """How many times larger a sparse code is expected to be than the back-projection.

    The back-projection is spread over all filters, and the code over only a few.
    """
    banks = [linear.mixing for linear in problem.s.variable.maps]
    fit = problem.s.variable.function.quadratic
    gram = None if fit is None else fit.gram()
    banks.append(gram.values if gram is not None and gram.kind == "channels" else None)
    return max([1.0] + [x.shape[2] / x.shape[1] / 2 for x in banks if x is not None])


@torch.no_grad()
def initial_penalties(problem: Problem) -> tuple[list[Tensor], list[Tensor]]:
    """The first β of each block: the expected size of its multiplier over that of its variable.

    Also returns the least β that the precision allows.
    """
    maps, g = problem.s.variable.maps, problem.s.variable.function
    guess, zero = _guess(problem), problem.s.space.full(0.0)
    functions = problem.block_functions
    gains = [linear.mean_eigenvalue() for linear in maps]
    known, previous, whole = [], zero, zero if guess is None else _rms(guess)
    gathered = _gathering(problem)
    varying = zero if guess is None else _varying_share(guess, whole)
    unblurred = g.bounds_misfit or (g.quadratic is not None and g.quadratic.map.scale is not None)
    for linear, f, gain in zip(maps, functions, gains, strict=True):
        beta, curvature = zero, _curvature(f)
        slope = f.slope
        if curvature is not None:
            beta = _DATA_SHARE * curvature
        elif slope is None and g.slope is not None:
            slope = ratio(g.slope, gain.sqrt())
        if slope is not None and guess is not None:
            size = gathered * _rms(linear(guess)) * (1 if f.deviation is None else varying)
            # The guess says nothing about an auxiliary field, whose block follows its image's.
            size = previous = torch.where(size > 0, size, previous / 4)
            # On a flat guess the size is mere rounding.
            least = 1e-3 * gain.sqrt() * whole * varying
            beta = beta + ratio(slope, torch.maximum(size * (_KEPT if unblurred else 1), least))
        known.append(beta)
    # A constraint has no scale of its own, so it follows the stiffness of the rest.
    stiffness = total([beta * gain for beta, gain in zip(known, gains, strict=True)])
    curvature = _curvature(g)
    stiffness = torch.where(stiffness > 0, stiffness, 0 if curvature is None else curvature)
    # However small a weight is, its block must keep the s-step from dividing by nearly zero.
    stiffest = stiffness if curvature is None else torch.maximum(stiffness, curvature)
    result, floors = [], []
    digits = torch.finfo(zero.dtype).eps / torch.finfo(torch.float32).eps
    for beta, f, gain in zip(known, functions, gains, strict=True):
        fallback = torch.where(stiffness * gain > 0, ratio(stiffness, 4 * gain), 1)
        least = _WEAKEST * torch.where(stiffest * gain > 0, ratio(stiffest, 4 * gain), 1)
        if f.slope is not None:  # a zero weight has a zero multiplier
            fallback = torch.where(f.slope > 0, fallback, 0)
        result.append(_on_grid(torch.where(beta > 0, beta, fallback).maximum(least)))
        floors.append(_on_grid(least * digits))
    return result, floors


def room_for_change(tolerance: Tensor, rounding: Tensor) -> Tensor:
    """The factor by which β may change. Rounding errors in the residual grow by that factor."""
    return _on_grid(ratio(tolerance, 4 * rounding, _RANGE).clamp(_LARGEST_FACTOR, _RANGE))


@dataclass(frozen=True)
class Balancing:
    """The constants of a solve on which `balanced_penalties` depends."""

    smooth: tuple[bool, ...]  # for each block, whether its function is quadratic or nearly so
    relaxation: float

    @staticmethod
    def of(problem: Problem, relaxation: float) -> Balancing:
        functions = problem.block_functions
        return Balancing(
            tuple([f.quadratic is not None or f.nearly_quadratic for f in functions]), relaxation
        )


def with_linearisation(problem: Problem, norms: Norms, evidence: Evidence) -> Norms:
    """Count a linearised s-step's move as a change of each block, for the balancing of β. β sets
    that step's length, and behind an equality it would otherwise grow until s stood still.
    """
    move = evidence.moves[0]
    if not isinstance(problem.s, Linearized) or move is None:
        return norms
    moved = squared_norm(move.detach())
    q = norms.blocks.q + torch.stack([bound * moved for bound in problem.s.bounds])
    return replace(norms, blocks=replace(norms.blocks, q=q))


def balanced_penalties(
    rule: Balancing,
    beta: Sequence[Tensor],
    first: Sequence[Tensor],
    sums: Sums,
    pace: Tensor | float,
) -> list[Tensor]:
    """Move each β towards the value at which its block's u = x/β and v = −Cy change equally fast.

    That rule alone can run away. It is held back by the ratio of the sizes of u and v or, for a
    quadratic, whose curvature makes the first β a good one, by that β.
    `pace` is the share of the way to go, which falls as the solve goes on.
    """
    extra, old = rule.relaxation - 1, torch.stack(list(beta))
    # Over-relaxation mixes the two changes into both residuals; this takes them apart.
    both = torch.stack([sums.p, sums.q])
    moves = both.add(sums.pq, alpha=2 * extra).add(both.flip(0), alpha=extra**2)
    of_u, of_v = moves.maximum(1e-4 * both.sum(0))  # below that, they are what cancellation leaves
    sizes = torch.where(sums.u > 0, ratio(sums.u, sums.v, 1.0), 1) ** 0.25
    restraint = [first[i] / beta[i] if smooth else sizes[i] for i, smooth in enumerate(rule.smooth)]
    imbalance = 0.9 * (ratio(of_u, of_v, 1.0) * torch.stack(restraint)).sqrt()
    factor = imbalance**pace
    return list(old * _on_grid(factor.clamp(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)))


@dataclass(frozen=True, eq=False)
class Landmark:
    """Where the blocks were at a change of β, for the samples that were `slow` by then."""

    slow: Tensor
    v: Sequence[Tensor]
    x: Sequence[Tensor]

    @staticmethod
    def at(z: Iterate, beta: Sequence[Tensor], slow: Tensor) -> Landmark:
        x = [u.detach() * per_sample(b.detach(), u.ndim) for u, b in zip(z.u, beta, strict=True)]
        return Landmark(slow, [v.detach().clone() for v in z.v], x)


def travelled_penalties(
    rule: Balancing,
    beta: Sequence[Tensor],
    balanced: Sequence[Tensor],
    then: Landmark,
    now: Landmark,
) -> list[Tensor]:
    """For slow samples, move β towards the ratio of the distances that x and v have travelled.

    Near a vertex the iterates spiral, and single steps look balanced at any β. Distances over many
    steps do not, and no offset enters them.
    """
    result = []
    for i, (old, usual, smooth) in enumerate(zip(beta, balanced, rule.smooth, strict=True)):
        of_x, of_v = squared_norm(now.x[i] - then.x[i]), squared_norm(now.v[i] - then.v[i])
        factor = (ratio(of_x, of_v, 0.0).sqrt() / old).sqrt()
        factor = _on_grid(factor.clamp(1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
        usable = then.slow & (of_x > 0) & (of_v > 0)
        travelled = torch.where(usable, _on_grid((old * factor * usual).sqrt()), usual)
        result.append(usual if smooth else travelled)
    return result


@dataclass(frozen=True, eq=False)
class Penalties:
    """The penalties and their history.

    Each tensor is `(N,)`, and each list has one for each block.
    """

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
        """Whether β may change now. Changes grow rarer, so that there are at most 20."""
        return max(2, 1.3 * self.changed_at) <= iteration < LAST_CHANGE

    def rebalanced(
        self,
        problem: Problem,
        norms: Norms,
        relaxation: float,
        iteration: int,
        landmark: Landmark | None,
        freed: Tensor | None,
        is_free: bool,
        in_one_go: PerSample,
    ) -> Penalties:
        """The penalties after one balancing step.

        For the `freed` samples the first β has proved a poor unit, so the residual's metric follows
        β. If β `is_free`, the solve can end by its gap alone, and rounding sets no limit on β.
        """
        rule, pace = Balancing.of(problem, relaxation), 0.5 + 0.5 / (1 + iteration / 40)
        given = rule, self.beta, self.first, norms.blocks, pace
        room = torch.full_like(self.room, _RANGE) if is_free else self.room
        room = room if freed is None else torch.where(freed, _WIDEST_ROOM, room)
        if self.landmark is None or landmark is None:
            beta = in_one_go(_balanced_within, self.least, room, *given)
        else:
            wanted = balanced_penalties(*given)
            wanted = travelled_penalties(rule, self.beta, wanted, self.landmark, landmark)
            beta = _within(wanted, self.first, self.least, room)
        metric = self.metric
        if freed is not None:
            metric = choose_rows(freed, Metric.of(problem, beta, metric.theta), metric)
        return replace(self, beta=beta, metric=metric, changed_at=iteration, landmark=landmark)


def _within(
    wanted: Sequence[Tensor], first: Sequence[Tensor], least: Sequence[Tensor], room: Tensor
) -> list[Tensor]:
    rows = zip(wanted, first, least, strict=True)
    return [new.clamp(old / room, old * room).maximum(floor) for new, old, floor in rows]


def _balanced_within(
    least: Sequence[Tensor],
    room: Tensor,
    rule: Balancing,
    beta: Sequence[Tensor],
    first: Sequence[Tensor],
    sums: Sums,
    pace: Tensor | float,
) -> list[Tensor]:
    return _within(balanced_penalties(rule, beta, first, sums, pace), first, least, room)
