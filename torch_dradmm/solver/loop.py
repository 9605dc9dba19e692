"""The two loops: a set number of steps, and steps until each sample meets its tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._tensors import map_tensors
from .control import MAX_ITER, RUNNING, STOPPED, UNROLLED
from .report import Collector, Recorder, report
from .run import Run
from .schedules import Schedule, next_test
from .solution import Solution

_FINISHED_SHARE = 0.2  # shrinking the batch binds the problem anew, so it waits for this many


def _observe(run: Run, recorder: Recorder, live: Tensor) -> bool:
    """Serve the history and the callback; True if the callback asks to stop."""
    options = run.options
    if not options.history and options.callback is None:
        return False
    with torch.no_grad():
        now = report(run, run.control.status, final=False)
    if options.history:
        recorder.add(run, now, live)
    if options.callback is None:
        return False
    return options.callback(map_tensors(lambda x: x.detach().clone(), now)) is True


def unrolled(run: Run, steps: int) -> Solution:
    """Exactly `steps` steps. The host never waits, so stopping tests only serve to adapt."""
    options, recorder = run.options, Recorder()
    live = torch.ones_like(run.control.status, dtype=torch.bool)
    constant = type(options.schedule) is Schedule and not run.free_beta
    watched = options.history or options.callback is not None or options.backward == "checkpoint"
    while True:
        skip = constant and not watched and run.iteration > 0
        run.run_until(steps if skip else next_test(options.schedule, run.iteration, steps))
        _observe(run, recorder, live)
        if run.iteration == steps:
            break
        run.adapt()
    status = run.control.status
    solution = report(run, torch.where(status == RUNNING, UNROLLED, status), final=True)
    return replace(solution, history=recorder.history()) if options.history else solution


def to_tolerance(
    run: Run, collector: Collector, shrink: bool, show: Callable[[float], None] | None
) -> Recorder:
    """Hand each sample to `collector` as it finishes. With `shrink` it then leaves the batch."""
    options, recorder = run.options, Recorder()
    live = torch.ones_like(run.control.status, dtype=torch.bool)
    samples = run.context.samples
    if samples is None:
        samples = torch.arange(len(live), device=live.device)
    count = remaining = len(samples)
    while True:
        run.run_until(next_test(options.schedule, run.iteration, options.max_iter))
        status, stop = run.control.status, _observe(run, recorder, live)
        if stop or run.iteration == options.max_iter:
            status = torch.where(status == RUNNING, STOPPED if stop else MAX_ITER, status)
        rows = (live & (status != RUNNING)).nonzero()[:, 0]
        if len(rows):
            remaining -= len(rows)
            piece = report(run, status, final=not remaining)
            collector.add(piece, samples[rows], None if len(rows) == len(samples) else rows)
            live = live.index_fill(0, rows, False)
        if show is not None:
            show(count - remaining + (_share_done(run, live) if remaining else 0))
        if not remaining:
            return recorder
        run.adapt()
        if shrink and remaining <= (1 - _FINISHED_SHARE) * len(samples):
            rows = live.nonzero()[:, 0]
            samples, live = samples[rows], live[rows]
            run.keep(rows, samples)


def _share_done(run: Run, live: Tensor) -> float:
    """How many samples' worth of the way to the tolerance is behind, on a logarithmic scale."""
    control = run.control
    share = (control.scale / run.norms.residual).log() / (control.scale / control.tolerance).log()
    result = float(share[live].clamp(0, 1).sum())
    return result if math.isfinite(result) else 0.0
