"""The phase of the loop that gives each sample its status."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import holds, read
from ..convergence.divergence import Drift, diagnosed, may_be_infeasible, may_be_unbounded
from ..convergence.domain import has_domain, is_inside, moved_inside
from ..convergence.optimality import Optimality, is_measured, vanishes
from ..convergence.residual import measure, sums_of
from ..convergence.sparse_code import is_sparse_coding, may_pass, moved_to_code
from ..convergence.stopping import (
    CONVERGED,
    DUE,
    INFEASIBLE,
    MAY_VANISH,
    RUNNING,
    STALLED,
    UNBOUNDED,
    Flags,
    StoppingState,
    judged,
    stall_limits,
)
from ..problem import Iterate, Problem
from ..step import Evidence
from .state import Setup, State, Test, optimality

# Gives an iterate another s, and returns it with its evidence
Move = Callable[[Problem, Iterate, Evidence], tuple[Iterate, Evidence]]


def judge(
    setup: Setup, state: State, test: Test, live: np.ndarray | bool = True
) -> tuple[State, Test]:
    """Set each sample's status, for one read of the device.

    Only where the step has not measured the gap does a `live` sample's small residual cost a second
    read, and only a suspected exact fit or divergence a further one. Where the fidelity has a
    limited domain, a sample that passes is moved into that, and must pass again.
    """
    problem, (judged_state, judged_test) = setup.problem, _judged(setup, state, test, live)
    flags = judged_test.flags
    if is_sparse_coding(problem) and setup.trusts_gap:
        return _ended_at_code(setup, judged_state, judged_test)
    if not has_domain(problem) or (flags is not None and not (flags.status == CONVERGED).any()):
        return judged_state, judged_test
    if flags is not None:
        judged_state, judged_test = _judged(setup, *_moved(setup, state, test, moved_inside), live)
    stopping = judged_state.stopping
    outside = (stopping.status == CONVERGED) & ~is_inside(problem, judged_state.z.s)
    status = stopping.status.masked_fill(outside, RUNNING)
    if judged_test.flags is not None:
        judged_test = replace(judged_test, flags=judged_test.flags.with_status(read(status) * live))
    return replace(judged_state, stopping=replace(stopping, status=status)), judged_test


def _moved(setup: Setup, state: State, test: Test, move: Move) -> tuple[State, Test]:
    """The state with another s, and the test measured anew for that."""
    problem, parameters, anchor = setup.problem, test.parameters, setup.anchor
    z, evidence = move(problem, state.z, test.evidence)
    sums = sums_of(parameters, anchor, z, evidence, test.norms.regularized is not None)
    given = parameters, state.penalties.metric, anchor, z, evidence, sums, setup.stepper.per_sample
    return replace(state, z=z), Test(parameters, evidence, measure(problem, *given))


def _ended_at_code(setup: Setup, state: State, test: Test) -> tuple[State, Test]:
    """End the solve with s = y if the gap of every sample allows that; else change nothing."""
    given = test.parameters, state.z, test.norms.blocks, setup.rtol
    if test.flags is None or not holds(may_pass(setup.problem, *given).all()):
        return state, test
    moved, its_test = _moved(setup, state, test, moved_to_code)
    found = optimality(setup, moved, its_test)
    if found is None or not holds((found.shortfall <= 1).all()):
        return state, test
    tolerance = state.stopping.tolerance.maximum(its_test.norms.residual)
    status = torch.full_like(state.stopping.status, CONVERGED)
    flags = test.flags.with_status(np.full_like(test.flags.status, CONVERGED))
    stopping = replace(state.stopping, status=status, tolerance=tolerance)
    return replace(moved, stopping=stopping), replace(its_test, optimality=found, flags=flags)


def _judged(setup: Setup, state: State, test: Test, live: np.ndarray | bool) -> tuple[State, Test]:
    problem, wait, iteration = setup.problem, setup.context.wait, state.iteration
    suspect = wait and (may_be_infeasible(problem) or may_be_unbounded(problem))
    penalties = state.unit, state.penalties.first, state.penalties.room
    drift = penalties if setup.frees_beta else None
    numbers = iteration, setup.tol, *stall_limits(iteration)

    def verdict(found: Optimality | None, is_zero: Tensor | None) -> tuple[StoppingState, Any]:
        given = state.stopping, test.norms, found, is_zero, suspect, drift, *numbers
        stopping, verdicts = setup.stepper.per_sample(judged, *given)
        return stopping, Flags(read(verdicts) * live) if wait else None

    if not wait:
        reported = iteration == setup.options.unroll and setup.is_looked_at
        found = optimality(setup, state, test) if setup.confirms and reported else None
        stopping, _ = verdict(found, None if found is None else vanishes(problem, state.z, found))
        return replace(state, stopping=stopping), replace(test, optimality=found)

    at_hand = setup.confirms and is_measured(problem, test.evidence, test.norms.blocks)
    found = optimality(setup, state, test) if at_hand else None
    stopping, flags = verdict(found, None)
    if setup.confirms and not at_hand and flags.any(DUE) and problem.certified:
        found = optimality(setup, state, test)
        stopping, flags = verdict(found, None)
    if found is not None and flags.any(MAY_VANISH):
        stopping, flags = verdict(found, vanishes(problem, state.z, found))
    state, before = replace(state, stopping=stopping, drift=None), state.drift
    test = replace(test, optimality=found, flags=flags)
    if flags.any(STALLED):
        return _diagnosed(setup, state, test, before)
    return state, test


def _diagnosed(setup: Setup, state: State, test: Test, before: Drift | None) -> tuple[State, Test]:
    stopping, beta = state.stopping, test.parameters.beta
    infeasible, unbounded, drift, ray = diagnosed(
        setup.problem, state.z, test.evidence.p, beta, stopping.is_stalled(state.iteration), before
    )
    status = stopping.status.masked_fill(infeasible, INFEASIBLE).masked_fill(unbounded, UNBOUNDED)
    assert test.flags is not None
    test = replace(test, ray=ray, flags=test.flags.with_status(read(status)))
    return replace(state, stopping=replace(stopping, status=status), drift=drift), test
