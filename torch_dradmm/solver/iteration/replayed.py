"""Replaying the steps between two stopping tests as one CUDA graph, whichever engine takes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..._graphs.replay import Lease, copied
from ..convergence.residual import Metric
from ..problem import Iterate, Start
from ..step import StepParameters
from ..stepper import Stepper, Tested

T = TypeVar("T")
STEPS = 5  # the most steps in one graph; the default schedule tests at multiples of this


class _Unprepared(NamedTuple):
    """A step's parameters.

    They are prepared within the graph, so that a new β or μ needs no new graph.
    """

    parameters: StepParameters


class ReplayedStepper(Stepper):
    """Replays the graphs of earlier solves whose problems differed only in their values."""

    any_batch = False

    def __init__(self, inner: Stepper, anchor: Start) -> None:
        super().__init__(inner.problem, inner.regularized, inner.per_sample)
        self.inner, self.anchor, self.name = inner, anchor, inner.name
        self.lease = Lease((inner, anchor), inner.problem.s.space.device)

    def close(self) -> None:
        self.lease.close()

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return copied(self.lease.call(_on_problem, function, arguments))

    def kept(self, result: T) -> T:
        return copied(result)

    def prepare(self, parameters: StepParameters) -> _Unprepared:
        return _Unprepared(parameters)

    def rescaled(self, z: Iterate, factors: Sequence[Tensor]) -> Iterate:
        return self.inner.rescaled(z, factors)

    def test(self, prepared: Any, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        return self.stretch(prepared, anchor, z, metric, 1)

    def stretch(
        self, prepared: Any, anchor: Start, z: Iterate, metric: Metric, steps: int
    ) -> Tested:
        if anchor is not self.anchor:
            return _stretch((self.inner, anchor), prepared.parameters, z, metric, steps)
        for left in range(steps, 0, -STEPS):
            given = prepared.parameters, z, metric, min(left, STEPS)
            z, evidence, norms = self.lease.call(_stretch, *given)
        self.name = self.inner.name  # a compiler may have failed meanwhile
        return z, evidence, copied(norms)  # a history keeps the norms


def _stretch(
    shared: tuple[Stepper, Start], k: StepParameters, z: Iterate, metric: Metric, steps: int
) -> Tested:
    stepper, anchor = shared
    return stepper.stretch(stepper.prepare(k), anchor, z, metric, steps)


def _on_problem(shared: tuple[Stepper, Start], function: Callable[..., T], arguments: Any) -> T:
    return function(shared[0].problem, *arguments)
