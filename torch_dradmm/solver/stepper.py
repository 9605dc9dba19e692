"""Steppers, which take the steps of a solve. The plain one is the reference for all others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from torch import Tensor

from .._tensors import PerSample, directly
from .convergence.residual import Metric, Norms, measure, sums_of
from .problem import Iterate, Problem, Start, scaled
from .step import Coefficients, Evidence, StepParameters, step

T = TypeVar("T")
Tested = tuple[Iterate, Evidence, Norms]


class Stepper:
    """Takes plain steps.

    A step may overwrite its input iterate, and the evidence of an earlier step.
    """

    name = "plain"
    any_batch: ClassVar[bool] = True  # a smaller batch costs nothing to set up

    def __init__(
        self, problem: Problem, regularized: bool, per_sample: PerSample = directly
    ) -> None:
        """With `regularized`, a test also measures the residual of the regularised problem."""
        self.problem, self.regularized, self.per_sample = problem, regularized, per_sample

    def close(self) -> None:
        """End the solve. Only what has been `kept` stays valid."""

    def kept(self, result: T) -> T:
        """Copy `result`, if necessary, into memory that no later solve uses."""
        return result

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(problem, *arguments)`, for work between steps that never waits for the host."""
        return function(self.problem, *arguments)

    def prepare(self, parameters: StepParameters) -> Any:
        """Do the work that all steps with these parameters share."""
        return Coefficients(self.problem, parameters)

    def rescaled(self, z: Iterate, factors: Sequence[Tensor]) -> Iterate:
        """The iterate with each block of u multiplied by its factor."""
        return replace(z, u=scaled(z.u, factors))

    def step(self, prepared: Any, anchor: Start, z: Iterate) -> Iterate:
        return untested_step(self.problem, prepared, anchor, z)

    def steps(self, prepared: Any, anchor: Start, z: Iterate, count: int) -> Iterate:
        """Take `count` steps without computing a certificate."""
        for _ in range(count):
            z = self.step(prepared, anchor, z)
        return z

    def test(self, prepared: Any, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        """Take one step, and compute its certificate."""
        return tested_step(
            self.problem, prepared, anchor, z, metric, self.regularized, self.per_sample
        )

    def stretch(
        self, prepared: Any, anchor: Start, z: Iterate, metric: Metric, steps: int
    ) -> Tested:
        """Take `steps` steps, and compute the certificate of the last."""
        return self.test(prepared, anchor, self.steps(prepared, anchor, z, steps - 1), metric)


def untested_step(problem: Problem, k: Coefficients, anchor: Start, z: Iterate) -> Iterate:
    return step(problem, k, anchor, z)[0]


def tested_step(
    problem: Problem,
    k: Coefficients,
    anchor: Start,
    z: Iterate,
    metric: Metric,
    regularized: bool,
    per_sample: PerSample,
) -> Tested:
    z, certificate = step(problem, k, anchor, z)
    evidence = certificate()
    sums = sums_of(k.parameters, anchor, z, evidence, regularized)
    return (
        z,
        evidence,
        measure(problem, k.parameters, metric, anchor, z, evidence, sums, per_sample),
    )
