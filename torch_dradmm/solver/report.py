"""Turning the state of a solve into a `Solution`."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import choose_rows, map_tensors, per_sample, ratio, squared_norm, total
from .blockwise import scaled
from .divergence import may_be_unbounded
from .residual import move_scale, own_tilt
from .solution import Blocks, Certificate, Solution, packed
from .state import Setup, State, Test, optimality
from .stopping import CONVERGED, UNBOUNDED


def report(setup: Setup, state: State, test: Test, status: Tensor) -> Solution:
    """The solution of all rows. It shares memory with the state, so the next step may change it."""
    problem, z, evidence, verdict = setup.problem, state.z, test.evidence, state.verdict
    found, metric = optimality(setup, state, test), state.penalties.metric
    q, points = scaled(evidence.q, state.unit), [z.s, *z.y]
    moves, gradients, dual = [], [], [torch.zeros_like(state.mu)]
    for j, (part, point) in enumerate(zip(problem.subproblems, points, strict=True)):
        move, tilt = evidence.moves[j], own_tilt(problem, test.parameters, evidence, j)
        nothing = point.new_zeros(()).expand(point.shape)
        terms = [] if tilt is None else [tilt]
        if move is not None:
            move = move * per_sample(move_scale(problem, test.parameters, metric, j), move.ndim)
        if j:
            terms += [-B.transposed(q[i]) for i, B in part.variable.by_block()]
        moves.append(nothing if move is None else move)
        gradients.append(total(terms) if terms else nothing)
        dual += [squared_norm(gradients[-1].detach())] if terms else []

    names = [part.name for part in problem.y]
    y, zero = packed(z.y), dual[0]
    return Solution(
        s=z.s,
        y=y,
        x=packed(scaled(evidence.u_tilde, state.unit)),
        residual=test.norms.residual,
        primal_residual=test.norms.blocks.p.sum(0).sqrt(),
        dual_residual=total(dual).sqrt(),
        converged=status == CONVERGED,
        iterations=torch.full_like(status, state.iteration),
        tolerance=verdict.tolerance,
        beta=torch.stack(list(metric.beta), 1),
        theta=metric.theta,
        last_beta=torch.stack([beta.detach() + zero for beta in state.unit], 1),
        certificate=Certificate(
            moves[0],
            packed(moves[1:]),
            packed(q),
            packed(evidence.p),
            gradients[0],
            packed(gradients[1:]),
        ),
        iterate=(z.s, y, packed(scaled(z.u, state.unit))),
        certified=problem.certified,
        subproblems={"s": problem.s.name, "y": ", ".join(names)},
        _status=status,
        _relative_tolerance=ratio(verdict.aim, verdict.scale),
        _owners=problem.owners,
        objective=None if found is None else found.objective,
        gap=None if found is None else found.gap,
        ray=_ray(setup, state, test, status),
        engine=setup.stepper.name,
    )


def _ray(setup: Setup, state: State, test: Test, status: Tensor) -> tuple[Tensor, Blocks] | None:
    """Zero for the samples that are not unbounded; None if none can be."""
    if not (setup.context.wait and may_be_unbounded(setup.problem)):
        return None
    zeros = [torch.zeros_like(point) for point in (state.z.s, *state.z.y)]
    s, *y = choose_rows(status == UNBOUNDED, list(test.ray) or zeros, zeros)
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
