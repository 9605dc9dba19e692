"""Turning the state of a run into a `Solution`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._tensors import choose_rows, map_tensors, per_sample, ratio, squared_norm, total
from .control import CONVERGED, UNBOUNDED
from .divergence import may_be_unbounded
from .residual import move_scale
from .run import Run
from .solution import Blocks, Certificate, History, Solution, packed


def report(run: Run, status: Tensor, final: bool) -> Solution:
    """The solution of all rows. Unless it is `final`, it is valid only until the next step."""
    problem, z, evidence, control, k = run.problem, run.z, run.evidence, run.control, run.k
    found = run.optimality()  # before the evidence is used up
    consume = final and run.context.in_place

    def times_beta(vectors: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(vectors, run.beta, strict=True)
        return [torch.mul(x, per_sample(b, x.ndim), out=x if consume else None) for x, b in pairs]

    q, points = times_beta(evidence.q), [z.s, *z.y]
    moves, gradients, dual = [], [], [torch.zeros_like(control.mu)]
    for j, (part, point) in enumerate(zip(problem.subproblems, points, strict=True)):
        move, error, variable = evidence.moves[j], evidence.errors[j], part.variable
        nothing = point.new_zeros(()).expand(point.shape)
        terms = [] if error is None else [error]
        if move is not None:
            terms.append(part.metric(k.weights[j], move))
            move = move * per_sample(move_scale(problem, k, control.metric, j), move.ndim)
        if j:
            terms += [
                -B.transposed(q[i]) for i, B in zip(variable.blocks, variable.maps, strict=True)
            ]
        moves.append(nothing if move is None else move)
        gradients.append(total(terms) if terms else nothing)
        dual += [squared_norm(gradients[-1].detach())] if terms else []

    names = [part.name for part in problem.y]
    y, zero = packed(z.y), dual[0]
    return Solution(
        s=z.s,
        y=y,
        x=packed(times_beta(evidence.u_tilde)),
        residual=run.norms.residual,
        primal_residual=total(run.norms.p).sqrt(),
        dual_residual=total(dual).sqrt(),
        converged=status == CONVERGED,
        iterations=torch.full_like(status, run.iteration),
        tolerance=control.tolerance,
        beta=torch.stack(list(control.metric.beta), 1),
        theta=control.metric.theta,
        last_beta=torch.stack([beta.detach() + zero for beta in run.beta], 1),
        certificate=Certificate(
            moves[0],
            packed(moves[1:]),
            packed(q),
            packed(evidence.p),
            gradients[0],
            packed(gradients[1:]),
        ),
        iterate=(z.s, y, packed(times_beta(z.u))),
        certified=problem.certified,
        subproblems={"s": problem.s.name, "y": ", ".join(names)},
        _status=status,
        _relative_tolerance=ratio(control.aim, control.scale),
        _owners=problem.owners,
        objective=None if found is None else found.objective,
        gap=None if found is None else found.gap,
        ray=_ray(run, status),
    )


def _ray(run: Run, status: Tensor) -> tuple[Tensor, Blocks] | None:
    """Zero for the samples that are not unbounded; None if none can be."""
    if not (run.context.wait and may_be_unbounded(run.problem)):
        return None
    zeros = [torch.zeros_like(point) for point in (run.z.s, *run.z.y)]
    s, *y = choose_rows(status == UNBOUNDED, run.ray or zeros, zeros)
    return s, packed(y)


class Collector:
    """Gathers the solutions of samples as they finish."""

    def __init__(self, batch: int) -> None:
        self.batch = batch
        self.solution: Solution | None = None

    def add(self, piece: Solution, samples: Tensor, rows: Tensor | None) -> None:
        """Take `rows` of `piece`, or all, as these samples. A whole batch is not copied."""
        if rows is None and len(samples) == self.batch:
            self.solution = piece
            return
        if self.solution is None:
            made: dict[int, Tensor] = {}  # fields that share a tensor keep doing so
            self.solution = map_tensors(lambda x: made.setdefault(id(x), self._like(x)), piece)
        written: set[int] = set()

        def write(whole: Tensor, part: Tensor) -> Tensor:
            if id(whole) not in written and not _is_zero(whole):
                written.add(id(whole))
                whole.index_copy_(0, samples, part if rows is None else part[rows])
            return whole

        map_tensors(write, self.solution, piece)

    def _like(self, x: Tensor) -> Tensor:
        shape = (self.batch, *x.shape[1:])
        return x.new_zeros(()).expand(shape) if _is_zero(x) else x.new_empty(shape)


def _is_zero(x: Tensor) -> bool:
    """Whether `x` is one of the expanded zeros of `report`, which take no memory."""
    return not any(x.stride())


class Recorder:
    """Keeps the history of a run that holds the whole batch."""

    def __init__(self) -> None:
        self.rows: list[History] = []

    def add(self, run: Run, now: Solution, live: Tensor) -> None:
        mu = run.k.mu.detach().expand_as(now.residual)
        row = History(
            now.iterations, now.residual, now.primal_residual, now.dual_residual, mu, now.last_beta
        )
        if self.rows:
            held = choose_rows(live, row, self.rows[-1])
            row = replace(held, iteration=row.iteration)
        self.rows.append(row)

    def history(self) -> History:
        stacked = map_tensors(lambda *rows: torch.stack(rows), *self.rows)
        return replace(stacked, iteration=stacked.iteration[:, 0])
