"""Compiling `kernels.cpp` on first use, and keeping the result in the user's cache."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ..._diagnostics import Diagnostic, emit
from ..._tensors import is_traced

_SOURCE = Path(__file__).with_name("kernels.cpp")
# Nothing here changes a result: NaN and Inf must reach the stopping test.
_FLAGS = ["-std=c++17", "-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
_INSTRUCTIONS = {"AVX2": ["-mavx2", "-mfma"], "AVX512": ["-mavx512f", "-mavx512vl", "-mfma"]}
_PATIENCE = 300  # seconds
_REMEDY = "Install g++ or clang++, or name one in CXX; DRADMM_FUSED=0 does without them quietly."


class _BuildError(Exception):
    pass


@dataclass(frozen=True)
class Kernels:
    """The functions of `kernels.cpp` for one precision."""

    gather: Any
    solve: Any
    update: Any
    lanes: int


def is_enabled() -> bool:
    """Tracers and dispatch modes must see every operation, so they get the plain step."""
    if is_traced() or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack():
        return False
    return os.environ.get("DRADMM_FUSED") != "0"


@functools.cache
def kernels_for(dtype: torch.dtype) -> Kernels | None:
    """None where they cannot be built."""
    library, suffix = _library(), "float" if dtype == torch.float32 else "double"
    if library is None:
        return None
    names = "gather", "solve", "update", "lanes"
    gather, solve, update, lanes = (getattr(library, f"{name}_{suffix}") for name in names)
    solve.restype = ctypes.c_int64
    return Kernels(gather, solve, update, lanes())


@functools.cache
def _library() -> ctypes.CDLL | None:
    flags = _FLAGS + _INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), [])
    identity = repr((flags, sys.platform, platform.machine())).encode()
    identity += b"".join(
        path.read_bytes() for path in (_SOURCE, *sorted(_SOURCE.parent.glob("*.h")))
    )
    name = f"kernels-{hashlib.sha256(identity).hexdigest()[:16]}.so"
    try:
        try:
            return _loaded(_cache() / name, flags)
        except (OSError, RuntimeError):  # there is no home to write to, or to run from
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                return _loaded(Path(folder, name), flags)
    except (OSError, _BuildError) as error:
        finding = f"The fused C++ kernels cannot be built ({error}), so solves are slower."
        emit([Diagnostic("kernels", finding, _REMEDY)], category=RuntimeWarning)
        return None


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch-dradmm")


def _loaded(path: Path, flags: list[str]) -> ctypes.CDLL:
    if _is_whole(path):
        return ctypes.CDLL(str(path))
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "c++", "clang++"]
    compiler = next(filter(None, map(shutil.which, names)), None)
    if compiler is None:
        raise _BuildError("no compiler was found")
    path.parent.mkdir(parents=True, exist_ok=True)
    # On Linux, GCC's OpenMP is torch's own, so both share their threads. A second one would clash.
    threaded = sys.platform == "linux" and "clang" not in Path(compiler).resolve().name
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        built = Path(folder, path.name)
        for extra in ["-fopenmp"] * threaded + ["-fopenmp-simd"]:
            if _succeeds([compiler, *flags, extra, str(_SOURCE), "-o", str(built)]):
                path.with_suffix(".sha256").write_text(_checksum(built))
                built.replace(path)  # other processes see all of it, or nothing
                return ctypes.CDLL(str(path))
    raise _BuildError(f"{compiler} failed")


def _is_whole(path: Path) -> bool:
    """Loading a library that was cut short would crash the process."""
    mark = path.with_suffix(".sha256")
    return path.is_file() and mark.is_file() and mark.read_bytes() == _checksum(path).encode()


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _succeeds(command: list[str]) -> bool:
    try:
        return subprocess.run(command, capture_output=True, timeout=_PATIENCE).returncode == 0
    except subprocess.TimeoutExpired:
        return False
