"""The choice of a back end for a problem's device and precision."""

from __future__ import annotations

import contextvars
import functools
import importlib.util
import os
import threading

import torch
from torch import Tensor

from ..._checks import is_out_of_memory, require_choice
from ..._diagnostics import Diagnostic, emit, last_line
from ..._tensors import is_watched
from ...ops.space import Space
from ..problem import Problem
from .backend import Backend
from .blocks import formulas_of
from .cpp.backend import CppBackend
from .cpp.library import library_for
from .self_check import disagreement
from .stepper import FusedStepper

_ROUNDING = 2000  # the most by which a sound back end differs, in units of eps
_REPORT = (
    "Please report this, with the output of `dradmm check`. DRADMM_FUSED=0 takes the plain step "
    "quietly."
)
_lock = threading.RLock()
# Triton's back end for each device and precision that has been tried; None where it has failed.
_tried: dict[tuple[torch.device, torch.dtype], Backend | None] = {}


def backend_for(space: Space) -> Backend | None:
    """The back end for tensors of `space`, or None if the plain step is to run."""
    if is_watched():
        return None
    choice, kind = os.environ.get("DRADMM_FUSED") or "1", space.device.type
    require_choice(choice, "The environment variable DRADMM_FUSED", ("0", "1", "triton"))
    nvidia = kind == "cuda" and torch.version.hip is None  # the tiles assume warps of 32 threads
    if choice == "0" or not (nvidia or kind == "cpu"):
        return None
    if nvidia or choice == "triton":
        return _triton(space.device, space.real, asked=choice == "triton")
    library = library_for(space.real)
    return None if library is None else CppBackend(library)


def runs_triton(x: Tensor) -> bool:
    """Whether Triton's kernels may work on `x`, here and now."""
    asked = x.is_cuda or os.environ.get("DRADMM_FUSED") == "triton"
    return asked and backend_for(Space.of(x)) is not None


def fused_stepper(problem: Problem) -> FusedStepper | None:
    """A fused stepper, or None if no back end can take this problem in the current mode."""
    backend = backend_for(problem.s.space)
    formulas = None if backend is None else formulas_of(problem)
    return None if backend is None or formulas is None else FusedStepper(problem, formulas, backend)


def give_up_triton(device: torch.device, error: Exception | None) -> None:
    """Take the plain step on that device from now on. With no `error`, the results were wrong."""
    reason = "differ from the plain step" if error is None else f"fail ({last_line(error)})"
    _tried.update({(device, dtype): None for dtype in (torch.float32, torch.float64)})
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    finding = f"On {name} the Triton kernels {reason}, so solves are slower."
    emit([Diagnostic("kernels", finding, _REPORT)], category=RuntimeWarning)


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def _triton(device: torch.device, dtype: torch.dtype, asked: bool) -> Backend | None:
    if not _has_triton():
        if asked:
            raise ValueError("DRADMM_FUSED=triton needs Triton; install it, or unset the variable.")
        return None
    if (device, dtype) in _tried:
        return _tried[device, dtype]
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        return None  # the check has to wait for its result, which would break the caller's graph
    with _lock:
        if (device, dtype) not in _tried:
            _try_triton(device, dtype)
    return _tried[device, dtype]


def _try_triton(device: torch.device, dtype: torch.dtype) -> None:
    """Compare a few tiny steps with the plain ones, and note the outcome."""
    if device.type == "cpu" and not _is_interpreted():
        raise ValueError(
            "With DRADMM_FUSED=triton, CPU tensors need Triton's interpreter; set "
            "TRITON_INTERPRET=1 before Python starts, or unset DRADMM_FUSED."
        )
    try:
        from .gpu.backend import TritonBackend

        with torch.no_grad():
            # Its checks and reads are no part of the work that the caller may be recording.
            error = contextvars.Context().run(disagreement, TritonBackend(), device, dtype)
    except Exception as cause:  # such as a chip that is too old, or no C compiler for the launcher
        if is_out_of_memory(cause):
            raise
        return give_up_triton(device, cause)
    if not error <= _ROUNDING:
        return give_up_triton(device, None)
    _tried[device, dtype] = TritonBackend()


def _is_interpreted() -> bool:
    from .gpu.launching import INTERPRETED

    return INTERPRETED
