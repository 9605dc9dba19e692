"""Fusing the plain step with `torch.compile`."""

from __future__ import annotations

import functools
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch

from ..._checks import is_out_of_memory
from ..._diagnostics import Diagnostic, emit, ignoring
from ..convergence.residual import Metric
from ..fused.cpp.library import compiler_command
from ..problem import Iterate, Problem, Start
from ..stepper import Stepper, Tested, tested_step, untested_step

StepFunction = Callable[..., Any]
# Each combination of structure, shape and dtype is compiled once.
_MOST_VARIANTS = 256
_COMPILING_CALLS = 2  # after so many in one solve, only values change


def can_compile(device: torch.device) -> bool:
    """Whether `compile=True` can take effect; it warns if not. Trying would take seconds."""
    default = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    if device.type != "cpu" or compiler_command([default]):
        return True
    warn_eager("no C++ compiler was found. Install one, or name it in the variable CXX")
    return False


def warn_eager(reason: str) -> None:
    found = Diagnostic("compile", "compile=True is running eagerly:", f"{reason}.")
    emit([found], category=RuntimeWarning)


@functools.cache
def _compile(function: StepFunction) -> StepFunction:
    return torch.compile(function, dynamic=False)


def _untested(*arguments: Any) -> tuple[Iterate, bool]:
    """A step without a certificate, and whether it ran compiled.

    The caller may have disabled that.
    """
    return untested_step(*arguments), torch.compiler.is_compiling()


def _tested(*arguments: Any) -> tuple[Tested, bool]:
    return tested_step(*arguments), torch.compiler.is_compiling()


class CompiledStepper(Stepper):
    """Takes the steps through `torch.compile`. If that fails it warns, and goes on eagerly."""

    name, any_batch = "compiled", False

    def __init__(self, problem: Problem, regularized: bool) -> None:
        super().__init__(problem, regularized)
        self.calls = Counter[StepFunction]()

    def step(self, prepared: Any, anchor: Start, z: Iterate) -> Iterate:
        return self._call(_untested, self.problem, prepared, anchor, z)

    def test(self, prepared: Any, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        given = prepared, anchor, z, metric, self.regularized, self.per_sample
        return self._call(_tested, self.problem, *given)

    def _call(self, function: StepFunction, *arguments: Any) -> Any:
        self.calls[function] += 1
        if self.name == Stepper.name:
            result, compiled = function(*arguments)
        elif self.calls[function] > _COMPILING_CALLS:
            result, compiled = _compile(function)(*arguments)
        else:
            result, compiled = _first_call(function, arguments)
        self.name = self.name if compiled else Stepper.name
        return result


def _first_call(function: StepFunction, arguments: Any) -> Any:
    try:
        # FFTs and their one complex product run outside the fused kernels, as intended. Threads
        # take turns within `ignoring`, which also keeps the patch from outliving this call.
        with (
            ignoring("Torchinductor does not support code generation"),
            torch._dynamo.config.patch(recompile_limit=_MOST_VARIANTS),
        ):
            return _compile(function)(*arguments)
    except Exception as error:  # if the fault is not the compiler's, the eager step raises it
        if is_out_of_memory(error):
            raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        warn_eager(f"the compiler failed ({cause})")
        return function(*arguments)
