"""How the loop ends, after so many steps or at each sample's tolerance, and its `Solution`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import read
from ..._tensors import choose_rows, map_tensors, per_sample, ratio, squared_norm, total
from ..convergence.divergence import may_be_unbounded
from ..convergence.optimality import with_differentiable_objective
from ..convergence.residual import dual_residual_of, move_scale
from ..convergence.stopping import CONVERGED, ENDED, MAX_ITER, RUNNING, STOPPED, UNBOUNDED, UNROLLED
from ..problem import Vector, scaled
from ..schedules import next_test
from ..solution import Blocks, Certificate, History, Solution, packed
from .state import Setup, State, Test, optimality

_FINISHED_SHARE = 0.2  # shrinking the batch binds the problem anew, so it waits for this many
_FOR_AN_EXACT_START = 1e-2  # the relative tolerance of a sample without a first residual


class Termination:
    """Places the stopping tests, shows them to the caller, and collects the results."""

    def __init__(self) -> None:
        self.history: list[History] = []
        self.live: Any = True  # on the host: for each row, or for all, whether it is unfinished

    def next_test(self, setup: Setup, iteration: int) -> int:
        raise NotImplementedError

    def is_done(self, setup: Setup, state: State, test: Test) -> bool:
        raise NotImplementedError

    def survivors(self, setup: Setup) -> tuple[Tensor, Tensor] | None:
        """The rows to go on with, and their samples; None for all."""
        return None

    def with_history(self, solution: Solution) -> Solution:
        if not self.history:
            return solution
        stacked = map_tensors(lambda *rows: torch.stack(rows), *self.history)
        return replace(solution, history=replace(stacked, iteration=stacked.iteration[:, 0]))

    def _show(self, setup: Setup, state: State, test: Test) -> bool:
        """Serve the history and the callback; True if the callback asks to stop."""
        options = setup.options
        if not options.is_watched:
            return False
        with torch.no_grad():
            now = report(setup, state, test, state.stopping.status)
        if options.history:
            mu = test.parameters.mu.detach().expand_as(now.residual)
            residuals = now.residual, now.primal_residual, now.dual_residual
            row = History(now.iterations, *residuals, mu, now.last_beta)
            if self.history and not np.all(self.live):
                live = _on_device(self.live, now.residual)
                row = replace(choose_rows(live, row, self.history[-1]), iteration=row.iteration)
            self.history.append(row)
        if options.callback is None:
            return False
        return options.callback(map_tensors(lambda x: x.detach().clone(), now)) is True


class AfterSteps(Termination):
    """Ends after a fixed number of steps. The host never waits, so tests only serve to adapt."""

    solution: Solution

    def next_test(self, setup: Setup, iteration: int) -> int:
        options = setup.options
        assert options.unroll is not None
        if iteration > 0 and not setup.tests_on_the_way:
            return options.unroll
        return next_test(options.schedule, iteration, options.unroll)

    def is_done(self, setup: Setup, state: State, test: Test) -> bool:
        self._show(setup, state, test)
        if state.iteration != setup.options.unroll:
            return False
        status = state.stopping.status
        self.solution = report(setup, state, test, torch.where(status == RUNNING, UNROLLED, status))
        return True


class AtTolerance(Termination):
    """Hands each sample to `collector` as it finishes. `before` counts the samples done earlier."""

    def __init__(self, collector: Collector, samples: Tensor, bar: Any, before: int) -> None:
        super().__init__()
        self.collector, self.samples, self.bar, self.done = collector, samples, bar, before
        self.live, self.remaining = np.ones(len(samples), bool), len(samples)

    def next_test(self, setup: Setup, iteration: int) -> int:
        return next_test(setup.options.schedule, iteration, setup.options.max_iter)

    def is_done(self, setup: Setup, state: State, test: Test) -> bool:
        status, flags, stop = state.stopping.status, test.flags, self._show(setup, state, test)
        assert flags is not None
        if stop or state.iteration == setup.options.max_iter:
            end = STOPPED if stop else MAX_ITER
            status = torch.where(status == RUNNING, end, status)
            flags = flags.with_status(np.where(flags.status == RUNNING, end, flags.status))
        if flags.any(ENDED) and len(rows := np.flatnonzero(flags.status * self.live)):
            self._hand_over(setup, report(setup, state, test, status), rows)
            self.collector.all_converged &= bool((flags.status[rows] == CONVERGED).all())
        if self.bar is not None:
            self.bar.update(max(self.done + self._under_way(state, test) - self.bar.n, 0))
        return not self.remaining

    def _hand_over(self, setup: Setup, piece: Solution, rows: np.ndarray) -> None:
        if len(rows) == self.collector.batch:  # a whole batch need not be gathered
            self.collector.solution = setup.stepper.kept(piece)
        elif len(rows) == len(self.samples):
            self.collector.add(piece, self.samples, None)
        else:
            index = _on_device(rows, self.samples)
            self.collector.add(piece, self.samples[index], index)
        self.live[rows] = False
        self.done, self.remaining = self.done + len(rows), self.remaining - len(rows)

    def survivors(self, setup: Setup) -> tuple[Tensor, Tensor] | None:
        shrinks = setup.mode.divisible and setup.stepper.any_batch
        if not shrinks or self.remaining > (1 - _FINISHED_SHARE) * len(self.samples):
            return None
        rows = _on_device(np.flatnonzero(self.live), self.samples)
        self.samples, self.live = self.samples[rows], self.live[self.live]
        return rows, self.samples

    def _under_way(self, state: State, test: Test) -> float:
        """The progress of the unfinished samples, in samples, on a logarithmic scale of the
        residual.
        """
        scale, tolerance = state.stopping.scale, state.stopping.tolerance
        share = (scale / test.norms.residual).log() / (scale / tolerance).log()
        result = float(read(share)[self.live].clip(0, 1).sum())
        return result if math.isfinite(result) else 0.0


def report(setup: Setup, state: State, test: Test, status: Tensor) -> Solution:
    """The solution of all rows. It shares memory with the state, so the next step may change it."""
    problem, z, evidence, stopping = setup.problem, state.z, test.evidence, state.stopping
    whole, metric = setup.is_looked_at, state.penalties.metric

    def unscaled(vector: Vector, needed: bool = whole) -> Vector:
        return scaled(vector, state.unit) if needed else list(map(_zeros_like, vector))

    found = optimality(setup, state, test) if whole else None
    q, points = unscaled(evidence.q), [z.s, *z.y]
    moves, gradients, dual = [], [], [torch.zeros_like(state.mu)]
    for j, (part, point) in enumerate(zip(problem.subproblems, points, strict=True)):
        move, tilt = evidence.moves[j], dual_residual_of(problem, test.parameters, evidence, j)
        nothing = _zeros_like(point)
        terms = [] if tilt is None else [tilt]
        if move is not None:
            move = move * per_sample(move_scale(problem, test.parameters, metric, j), move.ndim)
        if j and whole:
            terms += [-B.transposed(q[i]) for i, B in part.variable.by_block()]
        moves.append(nothing if move is None else move)
        gradients.append(total(terms) if terms else nothing)
        dual += [squared_norm(gradients[-1].detach())] if terms else []

    names = [part.name for part in problem.y]
    y, zero = packed(z.y), dual[0]
    solution = Solution(
        s=z.s,
        y=y,
        x=packed(unscaled(evidence.u_tilde)),
        residual=test.norms.residual,
        primal_residual=test.norms.blocks.p.sum(0).sqrt(),
        dual_residual=total(dual).sqrt(),
        converged=status == CONVERGED,
        iterations=torch.full_like(status, state.iteration),
        tolerance=stopping.tolerance,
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
        iterate=(z.s, y, packed(unscaled(z.u, whole or setup.mode.backward.resumes))),
        certified=problem.certified,
        subproblems={"s": problem.s.name, "y": ", ".join(names)},
        _status=status,
        _relative_tolerance=ratio(stopping.aim, stopping.scale, _FOR_AN_EXACT_START),
        _owners=problem.owners,
        objective=None if found is None else found.objective,
        gap=None if found is None else found.gap,
        ray=_ray(setup, state, test, status),
        engine=setup.stepper.name,
        iterates=tuple(state.iterates) if setup.keeps_iterates else None,
    )
    return with_differentiable_objective(problem, solution) if torch.is_grad_enabled() else solution


def _ray(setup: Setup, state: State, test: Test, status: Tensor) -> tuple[Tensor, Blocks] | None:
    """The direction in which unbounded samples fall, and zero for the others.

    None if none can be.
    """
    if not (setup.context.wait and may_be_unbounded(setup.problem)):
        return None
    zeros = [torch.zeros_like(point) for point in (state.z.s, *state.z.y)]
    s, *y = choose_rows(status == UNBOUNDED, list(test.ray) or zeros, zeros)
    return s, packed(y)


class Collector:
    """Gathers the solutions of samples as they finish."""

    def __init__(self, batch: int) -> None:
        self.batch, self.all_converged = batch, True
        self.solution: Solution | None = None

    def add(self, piece: Solution, samples: Tensor, rows: Tensor | None) -> None:
        """Store `rows` of the solution `piece`, or all its rows, as these `samples`."""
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


def _on_device(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values.copy()).to(like.device, non_blocking=True)


def _zeros_like(x: Tensor) -> Tensor:
    return x.new_zeros(()).expand(x.shape)


def _is_zero(x: Tensor) -> bool:
    """Whether `x` is one of the expanded zeros of `report`, which take no memory."""
    return not any(x.stride())
