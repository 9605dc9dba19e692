"""Fusing the plain step with `torch.compile`."""

from __future__ import annotations

import functools
import os
import shutil
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch

from ..._checks import is_out_of_memory
from ..._diagnostics import Diagnostic, emit
from ..convergence.residual import Metric
from ..problem import Iterate, Problem, Start
from ..stepper import Stepper, Tested, tested_step, untested_step

StepFunction = Callable[..., Any]
# Each combination of structure, shape and dtype is compiled once.
_MOST_VARIANTS = 256
# By the estimate in the benchmarks, eager steps lose about one compilation's time on this many.
_VALUES_WORTH_COMPILING = 2**28
_values_solved: Counter[Any] = Counter()


def can_compile(device: torch.device) -> bool:
    """Whether `compile=True` can take effect; it warns if not."""
    default = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    if device.type != "cpu" or shutil.which(os.environ.get("CXX", default)):
        return True
    warn_eager("no C++ compiler was found. Install one, or name it in the variable CXX")
    return False


def has_earned_compiling(problem: Problem) -> bool:
    """Count this problem. A short script never waits for the compiler, and a long job only once."""
    space = problem.s.space
    key = space.dtype, space.device, *[block.shape for block in problem.blocks]
    _values_solved[key] += space.shape[0] * space.size
    return _values_solved[key] > _VALUES_WORTH_COMPILING


def warn_eager(reason: str) -> None:
    found = Diagnostic("compile", "compile=True is running eagerly:", f"{reason}.")
    emit([found], category=RuntimeWarning)


@functools.cache
def _compile(function: StepFunction) -> StepFunction:
    return torch.compile(function, dynamic=False)


class CompiledStepper(Stepper):
    """If the compiler fails it goes on eagerly, with a warning if the caller had `asked`."""

    name, any_batch = "compiled", False

    def __init__(self, problem: Problem, regularized: bool, asked: bool) -> None:
        super().__init__(problem, regularized)
        self.asked, self.calls = asked, Counter[StepFunction]()

    def step(self, prepared: Any, anchor: Start, z: Iterate) -> Iterate:
        return self._call(untested_step, self.problem, prepared, anchor, z)

    def test(self, prepared: Any, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        return self._call(tested_step, self.problem, prepared, anchor, z, metric, self.regularized)

    def _call(self, function: StepFunction, *arguments: Any) -> Any:
        if self.name == Stepper.name:
            return function(*arguments)
        self.calls[function] += 1
        if self.calls[function] > 2:  # within a solve only values change, so guards need not run
            with torch.compiler.set_stance(skip_guard_eval_unsafe=True):
                return _compile(function)(*arguments)
        limit = torch._dynamo.config.patch(recompile_limit=_MOST_VARIANTS)
        try:
            with limit, warnings.catch_warnings():
                # FFTs and their one complex product run outside the fused kernels, as intended.
                warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
                return _compile(function)(*arguments)
        except Exception as error:  # if the fault is not the compiler's, the eager step raises it
            if is_out_of_memory(error):
                raise
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            if self.asked:
                warn_eager(f"the compiler failed ({cause})")
            else:
                _values_solved.clear()
            self.name = Stepper.name
            return function(*arguments)
