"""The paper's bound for the default schedule: a slow solve takes turns with the paper's own cycles.

They have their own iterate and μ, and whichever gets there first ends the solve. docs/method.md has
the theorem.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from ..._tensors import choose_rows
from ..adaptation.penalty import LAST_CHANGE
from ..convergence.stopping import CONVERGED, RUNNING
from ..stepper import Stepper
from .judging import judge
from .phases import advance
from .state import Cycle, Setup, State, Test

FIRST_TURN = LAST_CHANGE  # from here on the residual's norm is fixed, as the theorem needs
TURN, PAUSE = 10, 100  # steps of the cycles, and the least number of others between two turns


def is_due(setup: Setup, state: State) -> bool:
    options = setup.options
    if not (options.schedule.safeguarded and options.unroll is None and setup.problem.certified):
        return False
    due = FIRST_TURN if state.cycle is None else state.cycle.paused_at + PAUSE
    return due <= state.iteration < options.max_iter - TURN


def take_turn(setup: Setup, state: State) -> tuple[State, tuple[State, Test] | None]:
    """Give the paper's cycles their turn.

    Returns the state to go on from, and theirs if they solved a sample.
    """
    beta, end = state.penalties.metric.beta, state.iteration + TURN
    first = setup.problem.iterate_at(setup.anchor, beta)
    z, mu = (
        (first, torch.ones_like(state.mu))
        if state.cycle is None
        else (state.cycle.z, state.cycle.mu)
    )
    paper = replace(setup, stepper=Stepper(setup.problem, regularized=True), relaxation=1.0)
    own = replace(state, z=z, unit=beta, mu=mu, penalties=replace(state.penalties, beta=beta))
    own, test = advance(paper, replace(own, prepared=None, drift=None), end)
    norms, stopping = test.norms, state.stopping
    assert norms.regularized is not None
    over = norms.regularized <= stopping.aim / 2
    cycle = Cycle(choose_rows(over, first, own.z), torch.where(over, mu / 2, mu), end)
    own, test = judge(paper, own, replace(test, norms=replace(norms, regularized=None)))
    assert test.flags is not None
    solved = test.flags.status == CONVERGED
    status = torch.where(own.stopping.status == CONVERGED, CONVERGED, RUNNING)
    own = replace(own, stopping=replace(own.stopping, status=status))
    test = replace(test, flags=test.flags.with_status(np.where(solved, CONVERGED, RUNNING)))
    return replace(state, iteration=end, cycle=cycle), (own, test) if solved.any() else None
