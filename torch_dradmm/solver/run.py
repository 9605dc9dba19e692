"""The state of a solve in progress, on some rows of the batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._tensors import choose_rows, is_transformed, map_tensors, per_sample
from ..ops.space import Context
from . import control as controls
from . import divergence
from .compiled import compiled
from .control import Control
from .divergence import may_be_infeasible, may_be_unbounded
from .optimality import Optimality, assess
from .options import Options
from .penalty import Landmark, change_is_due
from .problem import Builder, Iterate, Problem, Start
from .residual import Metric, Norms, measure
from .step import Coefficients, Evidence, Settings, Workspace, step

# (number of the step, the solver's own settings) ↦ the settings to use instead
Plan = Callable[[int, Settings], Settings]


def plain_step(
    problem: Problem, k: Coefficients, work: Workspace, anchor: Start, z: Iterate
) -> Iterate:
    following = step(problem, k, work, anchor, z, certify=False)[0]
    if work.in_place or torch.is_grad_enabled():
        return following
    # A compiler turns these copies into in-place updates, which keep the state in the cache.
    y = [old.copy_(new) for old, new in zip(z.y, following.y, strict=True)]
    u = [old.copy_(new) for old, new in zip(z.u, following.u, strict=True)]
    rows = zip(z.v, following.v, work.v_is_y, strict=True)
    return Iterate(following.s, y, [old if shared else new for old, new, shared in rows], u)


def tested_step(
    problem: Problem,
    k: Coefficients,
    work: Workspace,
    anchor: Start,
    z: Iterate,
    metric: Metric,
    regularized: bool,
) -> tuple[Iterate, Evidence, Norms]:
    """A step with its certificate. This and `plain_step` are the units that get compiled."""
    z, evidence = step(problem, k, work, anchor, z, certify=True)
    assert evidence is not None
    return z, evidence, measure(problem, k, metric, anchor, z, evidence, regularized)


class Run:
    """Steps, tests and adapts. The loop decides when to stop and what to report."""

    evidence: Evidence
    norms: Norms
    k: Coefficients

    def __init__(
        self,
        build: Builder,
        context: Context,
        options: Options,
        plan: Plan | None,
        warm_beta: Tensor | None,
        assessed: bool = True,
    ) -> None:
        self.build, self.options, self.plan, self.assessed = build, options, plan, assessed
        self.confirms = options.rtol is not None and not options.schedule.restarts
        self._optimality: Optimality | None = None
        self.landmark: Landmark | None = None
        self.passed: tuple[Tensor, list[Tensor]] | None = None  # who had stalled, and where
        self.ray: list[Tensor] = []
        start = self._bind(context)
        fixed, self.theta = options.fixed(self.problem.s.space, len(self.problem.c))
        self.control = controls.initial_control(self.problem, options, fixed, self.theta)
        self.most_effort = controls.initial_effort(self.problem, options)
        steady = plan is not None or options.schedule.restarts or not self.problem.certified
        self.free_beta = fixed is None and not steady
        self.iteration, self.tolerances = 0, options.tolerances(self.problem.s.space)
        self._steps: Sequence[Callable[..., Any]] = (plain_step, tested_step)
        if options.compiled and not is_transformed():
            self._steps = compiled(self._steps, self.problem)
        plain_first_step = start is None and not options.schedule.first_mu
        if options.rtol is not None and plan is None and not plain_first_step:
            self._measure_scale()
        if warm_beta is not None and self.free_beta:
            warm_beta = self.problem.s.space.rows(warm_beta, "The start").expand(
                self.control.mu.shape[0], -1
            )
            self.control = replace(self.control, beta=list(warm_beta.unbind(1)))
        self.z = self.problem.iterate_at(self.anchor, self.control.beta)
        self.beta = self.control.beta  # the β by which z.u is scaled
        self.stale, self.rebalanced = True, 0

    def _bind(self, context: Context) -> Start | None:
        self.context = context
        self.problem, start = self.build(context)
        self.anchor, self.work = start or self.problem.start(), Workspace(self.problem)
        return start

    def _settings(self, control: Control) -> Settings:
        effort = control.effort if self.options.unroll is None else None
        alpha = self.options.relaxation
        return Settings(control.beta, control.mu, self.theta, alpha, effort, self.most_effort)

    @torch.no_grad()
    def _measure_scale(self) -> None:
        """Take a plain step from the default start, so that ρ is the same for any start."""
        plain = replace(self.control, mu=torch.zeros_like(self.control.mu))
        start, k = self.problem.start(), Coefficients(self.problem, self._settings(plain))
        z = self.problem.iterate_at(start, plain.beta)
        norms = tested_step(self.problem, k, self.work, start, z, plain.metric, False)[2]
        self.control = controls.with_scale(self.control, norms, *self.tolerances)

    def run_until(self, iteration: int) -> None:
        """Step up to `iteration`, and judge the result."""
        steps = []
        for index in range(self.iteration, iteration):
            rescale = None
            if self.stale or self.plan is not None:
                settings = self._settings(self.control)
                settings = settings if self.plan is None else self.plan(index, settings)
                if settings.beta is not self.beta:
                    rescale = [old / new for old, new in zip(self.beta, settings.beta, strict=True)]
                if self.iteration and self.work.in_place and self.plan is None:
                    self.k.factors.clear()  # before the new ones take their memory
                self.k = Coefficients(self.problem, settings, index if self.plan else 0)
                self.beta, self.stale = settings.beta, False
            steps.append((self.k, rescale))
        problem, work, anchor, metric = self.problem, self.work, self.anchor, self.control.metric
        (plain, tested), regularized = self._steps, self.options.schedule.restarts

        def segment(z: Iterate) -> tuple[Iterate, Evidence, Norms]:
            for k, rescale in steps[:-1]:
                z = plain(problem, k, work, anchor, _rescaled(z, rescale, work))
            k, rescale = steps[-1]
            return tested(
                problem, k, work, anchor, _rescaled(z, rescale, work), metric, regularized
            )

        if self.options.backward == "checkpoint" and torch.is_grad_enabled():
            self.z, evidence, norms = checkpoint(segment, self.z, use_reentrant=False)
        else:
            self.z, evidence, norms = segment(self._release())
        if self.iteration == 0:
            self.control = controls.with_scale(self.control, norms, *self.tolerances)
        self.evidence, self.norms, self.iteration = evidence, norms, iteration
        self._optimality = None
        self._judge()
        if self.context.wait:
            self._diagnose()

    def optimality(self) -> Optimality | None:
        """That of the last step; None if a denoiser leaves no objective, or nobody will look."""
        if self._optimality is None and self.problem.certified and self.assessed:
            rtol, first = self.tolerances[0] if self.confirms else None, self.control.scale
            self._optimality = assess(self.problem, self.k, self.z, self.evidence, rtol, first)
        return self._optimality

    def _judge(self) -> None:
        if self.context.wait:
            due = bool(controls.worth_assessing(self.control, self.norms).any())
        else:
            due = self.iteration == self.options.unroll
        found = self.optimality() if self.confirms and due else None
        self.control, self.progress = controls.judge(
            self.control, self.norms, self.iteration, self.tolerances[1], found, self.context.wait
        )

    def _diagnose(self) -> None:
        """Name the samples that have stalled because they have no solution."""
        problem, z, status = self.problem, self.z, self.control.status
        infeasible, unbounded = may_be_infeasible(problem), may_be_unbounded(problem)
        before, self.passed = self.passed, None
        if not (infeasible or unbounded):
            return
        stalled = controls.is_stalled(self.control, self.iteration)
        if not stalled.any():
            return
        if infeasible:
            found = stalled & divergence.infeasible(problem, z, self.evidence.p, self.k.beta)
            status = torch.where(found, controls.INFEASIBLE, status)
        if unbounded:
            self.passed = stalled, [x.detach().clone() for x in (z.s, *z.y)]
        if self.passed is not None and before is not None:
            self.ray = [new - old for new, old in zip(self.passed[1], before[1], strict=True)]
            found = stalled & before[0] & divergence.unbounded(problem, z, self.ray, self.k.beta)
            status = torch.where(found, controls.UNBOUNDED, status)
        self.control = replace(self.control, status=status)

    def _release(self) -> Iterate:
        """Hand the iterate over, so that its memory is freed as soon as a step has replaced it."""
        z, self.z = self.z, Iterate(self.control.mu, (), (), ())
        return z

    def adapt(self) -> None:
        """Set the parameters of the following steps, and restart where a cycle is over."""
        old, over = self.control, self.progress.cycle_over
        rebalance = self.free_beta and change_is_due(self.iteration, self.rebalanced)
        self.rebalanced = self.iteration if rebalance else self.rebalanced
        journey = self._journey() if rebalance and self.context.wait else None
        self.control = new = controls.adapt(
            self.problem,
            old,
            self.norms,
            self.progress,
            self.options,
            self.iteration,
            rebalance,
            journey,
        )
        self.stale = True
        if self.context.wait:  # the host may look, and skip what has not changed
            same_beta = all(map(torch.equal, old.beta, new.beta))
            self.control = replace(new, beta=old.beta) if same_beta else new
            self.stale = not (same_beta and torch.equal(old.mu, new.mu))
            if self.problem.iterative and not torch.equal(old.effort, new.effort):
                self.most_effort, self.stale = int(new.effort.max()), True
            over = None if over is None or not over.any() else over
        if over is not None:
            start = self.problem.iterate_at(self.anchor, self.beta)
            self.z = choose_rows(over, start, self.z)

    def _journey(self) -> tuple[Landmark, Landmark] | None:
        """The last landmark and a new one. Only a slow solve spends memory on them."""
        then, slow = self.landmark, controls.is_slow(self.control, self.iteration)
        self.landmark = Landmark.at(self.z, self.beta, slow) if slow.any() else None
        return None if then is None or self.landmark is None else (then, self.landmark)

    def keep(self, rows: Tensor, samples: Tensor) -> None:
        """Go on with these rows only, which are these samples of the batch."""
        state = (self.z, self.control, self.beta, self.landmark, self.passed)
        state = map_tensors(lambda x: x[rows], state)
        self.z, self.control, self.beta, self.landmark, self.passed = state
        self.ray = []
        self._bind(replace(self.context, samples=samples))
        self.tolerances = self.options.tolerances(self.problem.s.space)
        self.stale = True


def _rescaled(z: Iterate, factors: Sequence[Tensor] | None, work: Workspace) -> Iterate:
    """Keep x = β·u as β changes."""
    if factors is None:
        return z
    pairs = zip(z.u, factors, strict=True)
    u = [torch.mul(u, per_sample(f, u.ndim), out=u if work.in_place else None) for u, f in pairs]
    return Iterate(z.s, z.y, z.v, u)
