"""Fusing the step with `torch.compile`."""

from __future__ import annotations

import functools
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from .problem import Problem

Step = Callable[..., Any]
# Each combination of structure, shape and dtype is compiled once.
_MOST_VARIANTS = 256


def can_compile(device: torch.device) -> bool:
    """Whether `compile=True` can take effect; it warns if not."""
    default = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    if device.type != "cpu" or shutil.which(os.environ.get("CXX", default)):
        return True
    _warn_eager("no C++ compiler was found. Install one, or name it in the variable CXX")
    return False


def _warn_eager(reason: str) -> None:
    warnings.warn(f"compile=True is running eagerly: {reason}.", RuntimeWarning, stacklevel=2)


@functools.cache
def _compile(function: Step) -> Step:
    return torch.compile(function, dynamic=False)


def compiled(steps: Sequence[Step], problem: Problem) -> Sequence[Step]:
    """`steps`, compiled where that is possible."""
    if torch.compiler.is_compiling() or problem.s.space.context.in_place:
        return steps
    if problem.iterative:
        _warn_eager("a subproblem needs inner iterations, whose number varies")
        return steps
    return [_with_fallback(step) for step in steps]


def _with_fallback(step: Step) -> Step:
    fused = _compile(step)
    calls = 0

    def call(*arguments: Any) -> Any:
        nonlocal fused, calls
        calls += 1
        if calls > 2:  # within a solve only values change, so the guards need not run again
            with torch.compiler.set_stance(skip_guard_eval_unsafe=True):
                return fused(*arguments)
        limit = torch._dynamo.config.patch(recompile_limit=_MOST_VARIANTS)
        try:
            with limit, warnings.catch_warnings():
                # FFTs and their one complex product run outside the fused kernels, as intended.
                warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
                return fused(*arguments)
        except torch._dynamo.exc.ShortenTraceback as error:  # also a missing or unfit Triton
            _warn_eager(
                f"the compiler failed ({type(error).__name__}: {str(error).splitlines()[0]})"
            )
            fused = step
            return step(*arguments)

    return call
