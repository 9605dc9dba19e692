"""The two ways in which the loop ends: after a set number of steps, or at each
sample's tolerance."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import choose_rows, map_tensors
from .report import Collector, report
from .schedules import Schedule, next_test
from .solution import History, Solution
from .state import Setup, State, Test
from .stopping import MAX_ITER, RUNNING, STOPPED, UNROLLED

_FINISHED_SHARE = 0.2  # shrinking the batch binds the problem anew, so it waits for this many


class Finish:
    """It places the stopping tests, shows them to the caller, and takes the results."""

    def __init__(self) -> None:
        self.history: list[History] = []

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

    def _show(self, setup: Setup, state: State, test: Test, live: Tensor | None) -> bool:
        """Serve the history and the callback; True if the callback asks to stop."""
        options = setup.options
        if not options.history and options.callback is None:
            return False
        with torch.no_grad():
            now = report(setup, state, test, state.verdict.status)
        if options.history:
            mu = test.parameters.mu.detach().expand_as(now.residual)
            residuals = now.residual, now.primal_residual, now.dual_residual
            row = History(now.iterations, *residuals, mu, now.last_beta)
            if self.history and live is not None:
                row = replace(choose_rows(live, row, self.history[-1]), iteration=row.iteration)
            self.history.append(row)
        if options.callback is None:
            return False
        return options.callback(map_tensors(lambda x: x.detach().clone(), now)) is True


class AfterSteps(Finish):
    """The host never waits, so stopping tests only serve to adapt."""

    solution: Solution

    def next_test(self, setup: Setup, iteration: int) -> int:
        options = setup.options
        assert options.unroll is not None
        constant = type(options.schedule) is Schedule and not setup.chooses_beta
        watched = options.history or options.callback is not None
        if constant and iteration > 0 and not (watched or setup.mode.backward.short_segments):
            return options.unroll
        return next_test(options.schedule, iteration, options.unroll)

    def is_done(self, setup: Setup, state: State, test: Test) -> bool:
        self._show(setup, state, test, None)
        if state.iteration != setup.options.unroll:
            return False
        status = state.verdict.status
        self.solution = report(setup, state, test, torch.where(status == RUNNING, UNROLLED, status))
        return True


class AtTolerance(Finish):
    """Hands each sample to `collector` as it finishes. `before` samples are done already."""

    def __init__(self, collector: Collector, samples: Tensor, bar: Any, before: int) -> None:
        super().__init__()
        self.collector, self.samples, self.bar, self.done = collector, samples, bar, before
        self.live, self.remaining = torch.ones_like(samples, dtype=torch.bool), len(samples)

    def next_test(self, setup: Setup, iteration: int) -> int:
        return next_test(setup.options.schedule, iteration, setup.options.max_iter)

    def is_done(self, setup: Setup, state: State, test: Test) -> bool:
        status, stop = state.verdict.status, self._show(setup, state, test, self.live)
        if stop or state.iteration == setup.options.max_iter:
            status = torch.where(status == RUNNING, STOPPED if stop else MAX_ITER, status)
        rows = (self.live & (status != RUNNING)).nonzero()[:, 0]
        if count := len(rows):
            piece = report(setup, state, test, status)
            self.collector.add(piece, self.samples[rows], None if count == len(status) else rows)
            self.live = self.live.index_fill(0, rows, False)
            self.done, self.remaining = self.done + count, self.remaining - count
        if self.bar is not None:
            self.bar.update(max(self.done + self._under_way(state, test) - self.bar.n, 0))
        return not self.remaining

    def survivors(self, setup: Setup) -> tuple[Tensor, Tensor] | None:
        shrinks = setup.mode.divisible and setup.stepper.any_batch
        if not shrinks or self.remaining > (1 - _FINISHED_SHARE) * len(self.samples):
            return None
        rows = self.live.nonzero()[:, 0]
        self.samples, self.live = self.samples[rows], self.live[rows]
        return rows, self.samples

    def _under_way(self, state: State, test: Test) -> float:
        """How many samples' worth of the way to the tolerance is behind, on a logarithmic scale."""
        scale, tolerance = state.verdict.scale, state.verdict.tolerance
        share = (scale / test.norms.residual).log() / (scale / tolerance).log()
        result = float(share[self.live].clamp(0, 1).sum())
        return result if math.isfinite(result) else 0.0
