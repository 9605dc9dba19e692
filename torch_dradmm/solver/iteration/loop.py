"""One call of a solver, and its loop."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._checks import checked_together
from ...ops.space import Context
from ..fused.backend import KernelError
from ..fused.engines import give_up_triton
from ..options import Options
from ..schedules import next_test
from ..solution import Solution, warn_unless_converged
from ..statement import Statement, call_context
from . import safeguard
from .judging import judge
from .mode import Mode
from .phases import adapt, advance, keep, start, step_without_tests, with_probing
from .state import Setup
from .termination import AfterSteps, AtTolerance, Collector, Termination

T = TypeVar("T")
# A CPU solves this many values at a time, so that the working arrays stay in its cache.
_CPU_CHUNK = 2**18


def iterate(setup: Setup, termination: Termination) -> None:
    state = start(setup)
    while True:
        state, test = advance(setup, state, termination.next_test(setup, state.iteration))
        state, test = judge(setup, state, test, termination.live)
        if termination.is_done(setup, state, test):
            return
        state = adapt(setup, state, test)
        del test  # before the next one takes its memory
        if safeguard.is_due(setup, state):
            state, certified = safeguard.take_turn(setup, state)
            if certified is not None and termination.is_done(setup, *certified):
                return
        setup, state = with_probing(setup, state)
        if (survivors := termination.survivors(setup)) is not None:
            setup, state = keep(setup, state, *survivors)


def _falling_back(solver: Callable[[Statement, Options], T]) -> Callable[[Statement, Options], T]:
    """If a GPU's kernel cannot be compiled or launched, solve again with the plain step."""

    @functools.wraps(solver)
    def guarded(statement: Statement, options: Options) -> T:
        try:
            return solver(statement, options)
        except KernelError as error:
            give_up_triton(error.device, error)
        return solver(statement, options)

    return guarded


@_falling_back
def solve(statement: Statement, options: Options) -> Solution:
    """Solve, with gradients if anything in the statement requires them."""
    return _solution(statement, options, Mode.of(statement, options))


@_falling_back
def solve_for_point(statement: Statement, options: Options) -> Tensor:
    """The solution's `s` alone. Unrolled steps then need no certificate at their end."""
    mode, last = Mode.of(statement, options), options.unroll
    statement = replace(statement, reported=False)
    if last is None or options.is_watched or mode.backward.resumes:
        return _solution(statement, options, mode).s
    context = _context(statement, options)
    with mode.precision(statement.like.device.type), torch.set_grad_enabled(mode.backward.records):
        setup = Setup.of(statement, options, mode, context)
        state = start(setup)
        while setup.tests_on_the_way:
            if (until := next_test(options.schedule, state.iteration, last)) == last:
                break
            state = adapt(setup, *advance(setup, state, until))
        return step_without_tests(setup, state, last).s


def _context(statement: Statement, options: Options) -> Context:
    if not torch.compiler.is_compiling():
        _keep_freed_memory()
    context = call_context(statement.like, statement.overrides)
    return replace(context, batch=statement.batch, wait=options.unroll is None)


def _solution(statement: Statement, options: Options, mode: Mode) -> Solution:
    context = _context(statement, options)
    run = _in_fixed_steps if options.unroll is not None else _to_tolerance
    # A loop whose length depends on the data cannot be traced.
    if torch.compiler.is_compiling() and options.unroll is None:
        run = torch.compiler.disable(run)
    with mode.precision(statement.like.device.type):
        with torch.set_grad_enabled(mode.backward.records):
            solution = run(statement, options, mode, context)
        attach = mode.backward.attach
        if torch.compiler.is_compiling() and mode.backward.resumes:
            attach = torch.compiler.disable(attach)
        return attach(solution, lambda: statement.build(context)[0], options, mode.certain)


def _in_fixed_steps(
    statement: Statement, options: Options, mode: Mode, context: Context
) -> Solution:
    termination = AfterSteps()
    iterate(Setup.of(statement, options, mode, context), termination)
    return termination.with_history(termination.solution)


def _to_tolerance(statement: Statement, options: Options, mode: Mode, context: Context) -> Solution:
    batch, like, collector = statement.batch, statement.like, Collector(statement.batch)
    size = batch
    if mode.divisible and like.device.type == "cpu":
        size = max(_CPU_CHUNK // like[0].numel(), 1)
    with _progress_bar(batch) if options.progress else nullcontext() as bar:
        for first in range(0, batch, size):
            samples = torch.arange(first, min(first + size, batch), device=like.device)
            part = replace(context, samples=samples if size < batch else None)
            termination = AtTolerance(collector, samples, bar, first)
            with checked_together():
                setup = Setup.of(statement, options, mode, part)
                with closing(setup.stepper):
                    iterate(setup, termination)
    assert collector.solution is not None
    if not collector.all_converged:
        warn_unless_converged(collector.solution)
    return termination.with_history(collector.solution)


@functools.cache
def _keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, by freeing one large block.

    It otherwise returns the FFT's temporaries to the system, and page faults double the FFT's time.
    """
    np.empty(31 * 2**20, np.uint8)


def _progress_bar(samples: int) -> Any:
    from tqdm.auto import tqdm

    return tqdm(
        total=samples + 1e-9, desc="DR-ADMM", bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
    )
