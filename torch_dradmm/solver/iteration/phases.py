"""The phases of the loop, as functions from one state to the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._tensors import choose_rows, map_tensors
from ..adaptation.inner_iterations import initial_inner_iterations, next_inner_iterations
from ..adaptation.penalty import Landmark, Penalties, room_for_change
from ..convergence.divergence import diagnosed, may_be_infeasible, may_be_unbounded
from ..convergence.residual import Norms
from ..convergence.stopping import INFEASIBLE, RUNNING, UNBOUNDED, StoppingState, judged
from ..problem import Iterate
from ..schedules import Progress
from ..solution import Solution
from ..step import StepParameters
from ..stepper import Stepper, Tested
from .state import Setup, State, Test, optimality

T = TypeVar("T")
_TIGHT = 5e-6  # a relative tolerance below this is about the residual itself


def start(setup: Setup) -> State:
    problem, options, space = setup.problem, setup.options, setup.problem.s.space
    zero = torch.zeros(space.shape[0], dtype=space.real, device=space.device)
    penalties = Penalties.initial(problem, setup.fixed_beta, setup.theta, zero)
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
    if isinstance(earlier := setup.statement.init, Solution) and setup.chooses_beta:
        beta = list(space.rows(earlier.last_beta, "The start").expand(len(zero), -1).unbind(1))
    z = problem.iterate_at(setup.anchor, beta)
    return replace(state, z=z, unit=beta, penalties=replace(state.penalties, beta=beta))


@torch.no_grad()
def _usual_first_step(setup: Setup, state: State) -> Norms:
    """A step from the default start with μ = 0, so that ρ is the same for any start."""
    parameters = replace(_parameters(setup, state), mu=torch.zeros_like(state.mu))
    anchor, stepper = setup.problem.start(), setup.stepper
    z = setup.problem.iterate_at(anchor, parameters.beta)
    return stepper.test(stepper.prepare(parameters), anchor, z, state.penalties.metric)[2]


def _with_scale(setup: Setup, state: State, norms: Norms) -> State:
    stopping = state.stopping.with_scale(norms.residual, setup.rtol, setup.tol)
    room = room_for_change(stopping.tolerance, norms.rounding)
    room = torch.where(state.stopping.scale > 0, state.penalties.room, room)
    return replace(state, stopping=stopping, penalties=replace(state.penalties, room=room))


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

    (z, evidence, norms), last = _stepped(setup, state, until, tested)
    state = _with_scale(setup, state, norms) if state.iteration == 0 else state
    state = replace(state, iteration=until, z=z, unit=last.parameters.beta, prepared=last)
    return state, Test(last.parameters, evidence, norms)


def coast(setup: Setup, state: State, until: int) -> Iterate:
    """Likewise, without one."""

    def untested(prepared: Any, z: Iterate, count: int) -> Iterate:
        return setup.stepper.steps(prepared, setup.anchor, z, count)

    return _stepped(setup, state, until, untested)[0]


def _stepped(
    setup: Setup, state: State, until: int, finish: Callable[[Any, Iterate, int], T]
) -> tuple[T, Any]:
    """`finish` takes the last steps, which share their parameters. Also returns those, prepared."""
    stepper, anchor, own = setup.stepper, setup.anchor, _parameters(setup, state)
    count = until - state.iteration
    if setup.script is None:
        steps = [state.prepared or stepper.prepare(own)]
    else:
        numbers, count = range(state.iteration, until), 1
        steps = _prepared(setup, [setup.script(replace(own, number=k)) for k in numbers])
    units = [state.unit, *[each.parameters.beta for each in steps]]

    def segment(z: Iterate) -> T:
        for index, prepared in enumerate(steps[:-1]):
            z = stepper.step(prepared, anchor, _in_unit(stepper, z, units[index], units[index + 1]))
        return finish(steps[-1], _in_unit(stepper, z, units[-2], units[-1]), count)

    return setup.mode.backward.run(segment, state.z), steps[-1]


def _prepared(setup: Setup, script: Sequence[StepParameters]) -> list[Any]:
    """Steps that repeat the one before share its work."""
    varies = any(len(f.per_step) > 0 for f in setup.problem.functions)
    steps = [setup.stepper.prepare(script[0])]
    for own in script[1:]:
        repeats = not varies and own.repeats(steps[-1].parameters)
        steps.append(steps[-1] if repeats else setup.stepper.prepare(own))
    return steps


def _in_unit(stepper: Stepper, z: Iterate, old: Sequence[Tensor], new: Sequence[Tensor]) -> Iterate:
    """Keep x = β·u as β changes."""
    if all(a is b for a, b in zip(old, new, strict=True)):
        return z
    return stepper.rescaled(z, [a / b for a, b in zip(old, new, strict=True)])


def judge(setup: Setup, state: State, test: Test, live: Tensor | None = None) -> tuple[State, Test]:
    """Set each sample's status. The gap is costly, and waits for a `live` one's small residual."""
    problem, wait, norms, iteration = setup.problem, setup.context.wait, test.norms, state.iteration
    stopping, drift = judged(state.stopping, norms, iteration, setup.tol, None, wait), None
    due, quiet = iteration == setup.options.unroll and setup.is_looked_at, False
    if wait:  # most tests need only this one look at the device
        events = (stopping.status != RUNNING) | stopping.is_slow(iteration)
        flags = torch.stack([state.stopping.worth_assessing(norms, iteration), events])
        due, eventful = (flags if live is None else flags & live).any(1).tolist()
        quiet = not (due or eventful)
    if setup.confirms and due:
        test = replace(test, optimality=optimality(setup, state, test))
        stopping = judged(state.stopping, norms, iteration, setup.tol, test.optimality, wait)
    suspect = wait and (may_be_infeasible(problem) or may_be_unbounded(problem))
    if suspect and (stalled := stopping.is_stalled(iteration)).any():
        beta, p = test.parameters.beta, test.evidence.p
        infeasible, unbounded, drift, ray = diagnosed(
            problem, state.z, p, beta, stalled, state.drift
        )
        status = stopping.status.masked_fill(infeasible, INFEASIBLE).masked_fill(
            unbounded, UNBOUNDED
        )
        stopping, test, quiet = replace(stopping, status=status), replace(test, ray=ray), False
    return replace(state, stopping=stopping, drift=drift), replace(test, quiet=quiet)


def adapt(setup: Setup, old: State, test: Test) -> State:
    """Choose β, μ and the inner iterations of the following steps, and restart where a cycle
    is over."""
    stopping, norms, over = old.stopping, test.norms, old.stopping.cycle_over(test.norms)
    aim = torch.where(stopping.aim < stopping.tolerance, stopping.aim, stopping.goal(norms))
    mu = setup.options.schedule.next_mu(Progress(old.mu, aim, norms.residual, norms.distance, over))
    state = replace(old, mu=mu, prepared=None)
    if setup.chooses_beta and old.penalties.change_is_due(old.iteration):
        state = _rebalanced(setup, state, test)
    if setup.problem.iterative and setup.options.unroll is None:
        inner_iterations = next_inner_iterations(old.inner_iterations, norms)
        state = replace(
            state,
            inner_iterations=inner_iterations,
            max_inner_iterations=int(inner_iterations.max()),
        )
    if setup.context.wait:  # the host may look, and keep what has not changed
        state = _sparing(setup, old, state)
        over = None if over is None or not over.any() else over
    if over is None:
        return state
    return replace(
        state, z=choose_rows(over, setup.problem.iterate_at(setup.anchor, state.unit), state.z)
    )


def _rebalanced(setup: Setup, state: State, test: Test) -> State:
    norms, looks = test.norms, setup.context.wait and not test.quiet
    stopping, before, landmark, freed = state.stopping, state.penalties.landmark, None, None
    if looks and (slow := stopping.is_slow(state.iteration)).any():
        landmark = Landmark.at(state.z, state.unit, slow)
        if before is not None and setup.options.tol is None:  # the gap guards the answer
            freed = before.slow & (stopping.tolerance > _TIGHT * stopping.scale)
            stopping = replace(stopping, best=torch.where(freed, norms.residual, stopping.best))
    penalties = state.penalties.rebalanced(
        setup.problem, norms, setup.options.relaxation, state.iteration, landmark, freed
    )
    return replace(state, stopping=stopping, penalties=penalties)


def _sparing(setup: Setup, old: State, new: State) -> State:
    def parameters(state: State) -> Tensor:
        return torch.stack(
            [state.mu.expand_as(old.mu), state.inner_iterations, *state.penalties.beta]
        )

    kept = (parameters(old) == parameters(new)).all(1).tolist()
    if not all(kept[2:]):
        return new
    penalties = replace(new.penalties, beta=old.penalties.beta)
    return replace(new, penalties=penalties, prepared=old.prepared if all(kept) else None)


def keep(setup: Setup, state: State, rows: Tensor, samples: Tensor) -> tuple[Setup, State]:
    """Go on with these rows only, which are these samples of the batch."""
    context = replace(setup.context, samples=samples)
    state = map_tensors(lambda x: x[rows], replace(state, prepared=None))
    return Setup.of(setup.statement, setup.options, setup.mode, context), state
