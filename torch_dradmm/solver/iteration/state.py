"""What the loop carries: the constants of a solve, its state, and the result of a test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._tensors import directly
from ...ops.space import Context
from ..adaptation.penalty import Penalties
from ..convergence.divergence import Drift
from ..convergence.optimality import Optimality, assess, is_measured
from ..convergence.residual import Norms
from ..convergence.stopping import Flags, StoppingState
from ..options import Options
from ..problem import Iterate, Problem, Start
from ..schedules import Schedule
from ..statement import Script, Statement
from ..step import Evidence, StepParameters
from ..stepper import Stepper
from ..subproblems.factored import Factored
from .mode import Mode
from .replayed import ReplayedStepper
from .script import script_of

TIGHT = 5e-6  # a relative tolerance below this is about the residual itself
_SHOWN_STEPS = 32  # without gradients, more iterates than this would take most of the memory


@dataclass(frozen=True, eq=False)
class Setup:
    """A statement bound to some rows of its batch."""

    statement: Statement
    options: Options
    mode: Mode
    context: Context
    problem: Problem
    given_start: Start | None
    anchor: Start
    stepper: Stepper
    script: Script | None
    fixed_beta: Sequence[Tensor] | None
    theta: Tensor | None
    relaxation: float
    rtol: Tensor | float
    tol: float

    @staticmethod
    def of(statement: Statement, options: Options, mode: Mode, context: Context) -> Setup:
        problem, start = statement.build(context)
        anchor = start or problem.start()
        beta, theta = options.fixed(problem.s.space, len(problem.c))
        script = statement.script or script_of(problem, options, beta)
        stepper = mode.stepper(problem, options.schedule.restarts, "weight" in options.learn)
        # A network's step is meant as it stands, and over-relaxing it would overshoot.
        is_relaxed = not (problem.ends_with_denoisers and options.chooses_relaxation)
        if script is None and mode.replays(problem):
            stepper = ReplayedStepper(stepper, anchor)
        return Setup(
            statement,
            options,
            mode,
            context,
            problem,
            start,
            anchor,
            stepper,
            script,
            None if beta is None else [each[:, 0] for each in beta],
            theta,
            options.relaxation if is_relaxed else 1.0,
            *options.tolerances(problem.s.space),
        )

    @property
    def chooses_beta(self) -> bool:
        steady = self.script is not None or self.options.schedule.restarts
        return self.fixed_beta is None and not steady and self.problem.certified

    @property
    def is_looked_at(self) -> bool:
        """Whether the caller or a callback sees more of the solution than its point."""
        return self.statement.reported or self.options.is_watched

    @property
    def keeps_iterates(self) -> bool:
        statement, steps, backward = self.statement, self.options.unroll, self.mode.backward
        if (
            steps is None
            or backward.resumes
            or not (statement.reported and statement.shows_iterates)
        ):
            return False
        return backward.records or self.options.history or steps <= _SHOWN_STEPS

    @property
    def tests_on_the_way(self) -> bool:
        """Whether an unrolled solve needs stopping tests before its last step."""
        chooses_mu = type(self.options.schedule) is not Schedule and "mu" not in self.options.learn
        adapts = chooses_mu or self.chooses_beta
        return adapts or self.options.is_watched or self.mode.backward.short_segments

    @property
    def keeps_factors(self) -> bool:
        """Whether it pays to check that β and μ are unchanged, so that a step's factors can be
        reused.
        """
        problem, stepper = self.problem, self.stepper
        on_host = problem.s.space.device.type == "cpu" and stepper.per_sample is directly
        cheap_look = on_host and not isinstance(stepper, ReplayedStepper)
        return self.context.wait and (cheap_look or problem.factorises)

    @property
    def trusts_gap(self) -> bool:
        """Whether a small gap alone may end the solve, where the residual is known to lag."""
        is_loose = isinstance(self.rtol, Tensor) or self.rtol > TIGHT
        is_known = not any(f.may_be_negative for f in self.problem.functions)
        adapts = self.chooses_beta and self.context.wait and self.options.tol is None
        return adapts and is_loose and is_known and not self.problem.iterative

    @property
    def frees_beta(self) -> bool:
        """Whether β may go so far that only the gap can end the solve.

        That takes factors in float64, which bear a β of any size.
        """
        return self.trusts_gap and isinstance(self.problem.s, Factored)

    @property
    def confirms(self) -> bool:
        """Whether a small residual must be backed by a small gap."""
        return self.options.rtol is not None and not self.options.schedule.restarts


@dataclass(frozen=True, eq=False)
class State:
    """Everything that passes from one stopping test to the next.

    Tensors have a row for each sample.
    """

    iteration: int
    z: Iterate
    unit: Sequence[Tensor]  # the β by which z.u is divided
    penalties: Penalties
    mu: Tensor
    inner_iterations: Tensor  # the inner iterations of inexact subproblems
    max_inner_iterations: int
    stopping: StoppingState
    drift: Drift | None = None
    products: int = 0  # the inner iterations of all steps so far
    prepared: Any = None  # the stepper's prepared parameters, while they stay the same
    cycle: Cycle | None = None  # the state of the safeguard, once the solve has proved slow
    iterates: Sequence[Tensor] = ()  # s after each step, if the solution shows those


@dataclass(frozen=True, eq=False)
class Cycle:
    """The state of the paper's own method, which the safeguard runs."""

    z: Iterate
    mu: Tensor
    paused_at: int  # the iteration at which it last stopped


@dataclass(frozen=True, eq=False)
class Test:
    """The last step before a stopping test."""

    parameters: StepParameters
    evidence: Evidence
    norms: Norms
    optimality: Optimality | None = None
    ray: Sequence[Tensor] = ()  # how s and each y have moved, where they may be unbounded
    flags: Flags | None = None  # what the host has read of the verdict, unless it must not wait


def optimality(setup: Setup, state: State, test: Test) -> Optimality | None:
    """The gap and the violation, or None if a denoiser leaves no objective."""
    if test.optimality is not None or not setup.problem.certified:
        return test.optimality
    rtol, scale = setup.rtol if setup.confirms else None, state.stopping.scale
    stepper, sums = setup.stepper, test.norms.blocks
    given = test.parameters, state.z, test.evidence, sums, rtol, scale, stepper.per_sample
    if is_measured(setup.problem, test.evidence, sums):  # a single kernel, which needs no graph
        return assess(setup.problem, *given)
    return stepper.call(assess, *given)
