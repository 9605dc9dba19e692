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
from ..._tensors import is_watched

_SOURCE = Path(__file__).with_name("kernels.cpp")
# Nothing here changes a result: NaN and Inf must reach the stopping test.
_FLAGS = ["-std=c++17", "-O2", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
_FLAGS += ["-ftree-vectorize", "-fopenmp-simd", "-pthread"]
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
    reverse: Any
    lanes: int


def is_enabled() -> bool:
    return not is_watched() and os.environ.get("DRADMM_FUSED") != "0"


@functools.cache
def kernels_for(dtype: torch.dtype) -> Kernels | None:
    """None where they cannot be built."""
    library = _library("float" if dtype == torch.float32 else "double")
    if library is None:
        return None
    names = "gather", "solve", "update", "reverse", "lanes"
    gather, solve, update, reverse, lanes = (getattr(library, f"dradmm_{name}") for name in names)
    solve.restype = ctypes.c_int64
    library.dradmm_use_team(_torch_team())
    return Kernels(gather, solve, update, reverse, lanes())


def _torch_team() -> Any:
    """What starts torch's own OpenMP threads. With None, the kernels start threads of their own."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)


def _library(real: str) -> ctypes.CDLL | None:
    flags = [*_FLAGS, f"-DREAL={real}"]
    flags += _INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), [])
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
        _say_once(f"The fused C++ kernels cannot be built ({error}), so solves are slower.")
        return None


@functools.cache
def _say_once(finding: str) -> None:
    emit([Diagnostic("kernels", finding, _REMEDY)], category=RuntimeWarning)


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
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        built = Path(folder, path.name)
        if _succeeds([compiler, *flags, str(_SOURCE), "-o", str(built)]):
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
