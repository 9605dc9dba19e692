"""Replaying the steps between two stopping tests as one CUDA graph, and so with one launch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._checks import is_out_of_memory
from ..._tensors import map_tensors
from ..convergence.residual import Metric
from ..problem import Iterate, Problem, Start
from ..stepper import Tested
from .compiled import CompiledStepper, warn_eager

T = TypeVar("T")
STEPS = 5  # of one graph. The default schedule's tests are multiples of that apart.


def captured(work: Callable[[], T]) -> tuple[Callable[[], object], T]:
    """What replays `work`, and the results that each replay overwrites. Nothing has run yet."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, capture_error_mode="thread_local"):
        results = work()
    return graph.replay, results


def can_replay(problem: Problem) -> bool:
    """An unrolled solve is left alone, since its caller may capture the whole of it."""
    space = problem.s.space
    return space.device.type == "cuda" and space.context.wait and not torch.is_grad_enabled()


@dataclass(frozen=True, eq=False)
class _Graph:
    replay: Callable[[], object]
    inputs: Any  # the parameters, the metric and the iterate, which a replay moves on
    results: Tested


class ReplayedStepper(CompiledStepper):
    """The first stretches run as usual, which compiles the step and plans its transforms."""

    graph: _Graph | None = None
    warm, capturable = False, True

    def stretch(
        self, prepared: Any, anchor: Start, z: Iterate, metric: Metric, steps: int
    ) -> Tested:
        inputs = prepared.parameters, metric, z
        if self.graph is None and self.warm and self.capturable and steps % STEPS == 0:
            self.graph = self._capture(anchor, map_tensors(Tensor.clone, inputs))
        if self.graph is None or steps % STEPS:
            self.warm |= steps > 1
            return super().stretch(prepared, anchor, z, metric, steps)
        map_tensors(_assign, self.graph.inputs, inputs)
        for _ in range(steps // STEPS):
            self.graph.replay()
        z, evidence, norms = self.graph.results
        return z, evidence, map_tensors(Tensor.clone, norms)  # a history keeps those

    def _capture(self, anchor: Start, inputs: Any) -> _Graph | None:
        parameters, metric, z = inputs

        def work() -> Tested:
            prepared = self.prepare(parameters)
            new, evidence, norms = CompiledStepper.stretch(self, prepared, anchor, z, metric, STEPS)
            return map_tensors(_assign, z, new), evidence, norms

        try:
            replay, results = captured(work)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            if self.asked:
                warn_eager(f"its steps cannot be a CUDA graph ({str(error).splitlines()[0]})")
            self.capturable = False
            return None
        return _Graph(replay, inputs, results)


def _assign(static: Tensor, value: Tensor) -> Tensor:
    return static if static is value else static.copy_(value)
