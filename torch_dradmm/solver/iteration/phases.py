"""The phases of the loop, as functions from one state to the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._checks import read
from ..._tensors import choose_rows, directly, map_tensors
from ..adaptation.inner_iterations import initial_inner_iterations, next_inner_iterations
from ..adaptation.penalty import Landmark, Penalties, room_for_change, with_linearisation
from ..convergence.residual import Norms
from ..convergence.stopping import (
    CYCLE_OVER,
    Number,
    StoppingState,
)
from ..problem import Iterate
from ..schedules import BUILT_IN, Progress, Schedule
from ..solution import Solution
from ..step import StepParameters
from ..stepper import Stepper, Tested
from ..subproblems.iterative import ConjugateGradients
from ..subproblems.probed import WANTED, break_even
from .state import TIGHT, Setup, State, Test

T = TypeVar("T")


def start(setup: Setup) -> State:
    problem, options, space = setup.problem, setup.options, setup.problem.s.space
    zero = torch.zeros(space.shape[0], dtype=space.real, device=space.device)
    penalties = setup.stepper.call(Penalties.initial, setup.fixed_beta, setup.theta, zero)
    beta, inner_iterations = (
        penalties.beta,
        initial_inner_iterations(problem, options.unroll is None),
    )
    mu, z = zero + options.schedule.first_mu, Iterate(zero, (), (), ())
    state = State(
        0,
        z,
        beta,
        penalties,
        mu,
        zero + inner_iterations,
        inner_iterations,
        StoppingState.first(zero),
    )
    usual_first_step = setup.given_start is None and not options.schedule.first_mu
    if options.rtol is not None and setup.script is None and not usual_first_step:
        state = _with_scale(setup, state, _usual_first_step(setup, state))
    earlier = setup.statement.init
    is_warm = isinstance(earlier, Solution) and earlier.last_beta.shape[1] == len(beta)
    if is_warm and setup.chooses_beta:
        beta = list(space.rows(earlier.last_beta, "The start").expand(len(zero), -1).unbind(1))
    z = problem.iterate_at(setup.given_start or problem.first or setup.anchor, beta)
    return replace(state, z=z, unit=beta, penalties=replace(state.penalties, beta=beta))


@torch.no_grad()
def _usual_first_step(setup: Setup, state: State) -> Norms:
    """The norms of a step from the default start with μ = 0, which set ρ for any start."""
    parameters = replace(_parameters(setup, state), mu=torch.zeros_like(state.mu))
    anchor, stepper = setup.problem.start(), setup.stepper
    z = setup.problem.iterate_at(anchor, parameters.beta)
    return stepper.test(stepper.prepare(parameters), anchor, z, state.penalties.metric)[2]


def _with_scale(setup: Setup, state: State, norms: Norms) -> State:
    given = state.stopping, state.penalties.room, norms, setup.rtol, setup.tol
    stopping, room = setup.stepper.per_sample(_scaled, *given)
    return replace(state, stopping=stopping, penalties=replace(state.penalties, room=room))


def _scaled(
    old: StoppingState, room: Tensor, norms: Norms, rtol: Number, tol: Number
) -> tuple[StoppingState, Tensor]:
    new = old.with_scale(norms.residual, rtol, tol)
    return new, torch.where(old.scale > 0, room, room_for_change(new.tolerance, norms.rounding))


def _parameters(setup: Setup, state: State) -> StepParameters:
    inner_iterations = state.inner_iterations if setup.options.unroll is None else None
    beta, alpha = state.penalties.beta, setup.relaxation
    return StepParameters(
        beta, state.mu, setup.theta, alpha, inner_iterations, state.max_inner_iterations
    )


def advance(setup: Setup, state: State, until: int) -> tuple[State, Test]:
    """Step up to iteration `until`, with a certificate for the last step."""

    def tested(prepared: Any, z: Iterate, count: int) -> Tested:
        return setup.stepper.stretch(prepared, setup.anchor, z, state.penalties.metric, count)

    (z, evidence, norms), earlier, last = _stepped(setup, state, until, tested)
    if setup.keeps_iterates:
        state = replace(state, iterates=[*state.iterates, *earlier, _own(z.s)])
    state = _with_scale(setup, state, norms) if state.iteration == 0 else state
    products = state.products + (until - state.iteration) * (state.max_inner_iterations + 1)
    state = replace(
        state, iteration=until, z=z, products=products, unit=last.parameters.beta, prepared=last
    )
    return state, Test(last.parameters, evidence, norms)


def step_without_tests(setup: Setup, state: State, until: int) -> Iterate:
    """Step up to iteration `until` without a certificate."""

    def untested(prepared: Any, z: Iterate, count: int) -> Iterate:
        return setup.stepper.steps(prepared, setup.anchor, z, count)

    return _stepped(setup, state, until, untested)[0]


def _stepped(
    setup: Setup, state: State, until: int, finish: Callable[[Any, Iterate, int], T]
) -> tuple[T, list[Tensor], Any]:
    """`finish` takes the last steps, which share their parameters.

    Returns its result, s after each earlier step if that is kept, and those parameters, prepared.
    """
    stepper, anchor, own = setup.stepper, setup.anchor, _parameters(setup, state)
    count = until - state.iteration
    if setup.script is not None:
        numbers, count = range(state.iteration, until), 1
        steps = _prepared(setup, [setup.script(replace(own, number=k)) for k in numbers])
    elif setup.keeps_iterates:
        steps, count = [state.prepared or stepper.prepare(own)] * count, 1
    else:
        steps = [state.prepared or stepper.prepare(own)]
    units = [state.unit, *[each.parameters.beta for each in steps]]

    def segment(z: Iterate) -> tuple[T, list[Tensor]]:
        earlier = []
        for index, prepared in enumerate(steps[:-1]):
            z = stepper.step(prepared, anchor, _in_unit(stepper, z, units[index], units[index + 1]))
            earlier += [_own(z.s)] if setup.keeps_iterates else []
        return finish(steps[-1], _in_unit(stepper, z, units[-2], units[-1]), count), earlier

    result, earlier = setup.mode.backward.run(segment, state.z)
    return result, earlier, steps[-1]


def _own(s: Tensor) -> Tensor:
    """`s`, copied if the next step would overwrite it."""
    return s if s.requires_grad else s.clone()


def _prepared(setup: Setup, script: Sequence[StepParameters]) -> list[Any]:
    """The prepared parameters of each step. Equal steps in a row share them."""
    varies = setup.problem.changes_each_step
    steps = [setup.stepper.prepare(script[0])]
    for own in script[1:]:
        repeats = not varies and own.repeats(steps[-1].parameters)
        steps.append(steps[-1] if repeats else setup.stepper.prepare(own))
    return steps


def _in_unit(stepper: Stepper, z: Iterate, old: Sequence[Tensor], new: Sequence[Tensor]) -> Iterate:
    """Rescale u so that x = β·u stays the same as β changes."""
    if all(a is b for a, b in zip(old, new, strict=True)):
        return z
    return stepper.rescaled(z, stepper.per_sample(_ratios, old, new))


def _ratios(old: Sequence[Tensor], new: Sequence[Tensor]) -> list[Tensor]:
    return [a / b for a, b in zip(old, new, strict=True)]


def adapt(setup: Setup, old: State, test: Test) -> State:
    """Choose β, μ and the inner iterations of the following steps, and restart where a cycle
    is over."""
    schedule, norms, flags = setup.options.schedule, test.norms, test.flags
    rule = BUILT_IN.get(type(schedule))  # a user's own may do anything, and runs as it stands
    call = directly if rule is None else setup.stepper.per_sample
    mu, over = call(_next_mu, rule or schedule, old.mu, old.stopping, norms)
    state = replace(old, mu=mu, prepared=None)
    if setup.chooses_beta and old.penalties.change_is_due(old.iteration):
        state = _rebalanced(setup, state, test)
    if setup.problem.iterative and setup.options.unroll is None:
        inner_iterations = setup.stepper.per_sample(
            next_inner_iterations, old.inner_iterations, norms
        )
        most = int(read(inner_iterations).max())
        state = replace(state, inner_iterations=inner_iterations, max_inner_iterations=most)
    if setup.keeps_factors:
        state = _sparing(old, state)
    if over is None or (flags is not None and not flags.any(CYCLE_OVER)):
        return state
    return replace(
        state, z=choose_rows(over, setup.problem.iterate_at(setup.anchor, state.unit), state.z)
    )


def _next_mu(
    schedule: Schedule, mu: Tensor, stopping: StoppingState, norms: Norms
) -> tuple[Tensor, Tensor | None]:
    """The next μ, and for a schedule that restarts, where a cycle is over."""
    over = stopping.cycle_over(norms)
    aim = torch.where(stopping.aim < stopping.tolerance, stopping.aim, stopping.goal(norms))
    return schedule.next_mu(Progress(mu, aim, norms.residual, norms.distance, over)), over


def _rebalanced(setup: Setup, state: State, test: Test) -> State:
    stopping, before, landmark, freed = state.stopping, state.penalties.landmark, None, None
    if test.flags is not None and test.flags.any_slow(state.iteration):
        landmark = Landmark.at(state.z, state.unit, stopping.is_slow(state.iteration))
        if before is not None and setup.options.tol is None:  # the gap guards the answer
            freed = before.slow & (stopping.tolerance > TIGHT * stopping.scale)
            best = torch.where(freed, test.norms.residual, stopping.best)
            stopping = replace(stopping, best=best)
    given = (
        with_linearisation(setup.problem, test.norms, test.evidence),
        setup.options.relaxation,
        state.iteration,
        landmark,
        freed,
    )
    in_one_go = setup.stepper.per_sample
    penalties = state.penalties.rebalanced(setup.problem, *given, setup.frees_beta, in_one_go)
    return replace(state, stopping=stopping, penalties=penalties)


def _sparing(old: State, new: State) -> State:
    """`new`, reusing the β and the prepared step of `old` if their values have not changed."""

    def same(a: Tensor, b: Tensor) -> bool:
        return a is b or torch.equal(a, b)

    penalties = new.penalties
    if penalties is not old.penalties:
        if not all(map(same, old.penalties.beta, penalties.beta)):
            return new
        penalties = replace(penalties, beta=old.penalties.beta)
    kept = same(old.mu, new.mu) and same(old.inner_iterations, new.inner_iterations)
    return replace(new, penalties=penalties, prepared=old.prepared if kept else None)


def keep(setup: Setup, state: State, rows: Tensor, samples: Tensor) -> tuple[Setup, State]:
    """Shrink the batch to these `rows`, which are these `samples` of the original batch."""
    context = replace(setup.context, samples=samples)
    state = map_tensors(lambda x: x[rows], replace(state, prepared=None))
    return Setup.of(setup.statement, setup.options, setup.mode, context), state


def with_probing(setup: Setup, state: State) -> tuple[Setup, State]:
    """Bind the problem anew with dense factors, once conjugate gradients have cost as much."""
    parts = [part for part in setup.problem.subproblems if isinstance(part, ConjugateGradients)]
    is_due = any(state.products >= break_even(part.variable) for part in parts)
    if not (is_due and setup.context.wait) or setup.mode.backward.records:
        return setup, state
    setup.context.cache[WANTED] = True
    bound = Setup.of(setup.statement, setup.options, setup.mode, setup.context)
    return bound, replace(setup.stepper.kept(state), prepared=None)
