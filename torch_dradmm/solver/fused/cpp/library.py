"""Compiling `kernels.cpp` on first use, and keeping the result in the user's cache."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ...._diagnostics import Diagnostic, emit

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
class Library:
    """The functions of `kernels.cpp` for one precision."""

    gather: Any
    solve: Any
    solve_dictionary: Any
    update: Any
    reverse: Any
    sensitivities: Any
    lanes: int


@functools.cache
def library_for(dtype: torch.dtype) -> Library | None:
    """The kernels for a real dtype, or None if they cannot be built."""
    try:
        loaded = _load("float" if dtype == torch.float32 else "double")
    except (OSError, _BuildError) as error:
        _say_once(f"The fused C++ kernels cannot be built ({error}), so solves are slower.")
        return None
    loaded.dradmm_solve.restype = loaded.dradmm_solve_dictionary.restype = ctypes.c_int64
    loaded.dradmm_use_team(_torch_team())
    return Library(
        loaded.dradmm_gather,
        loaded.dradmm_solve,
        loaded.dradmm_solve_dictionary,
        loaded.dradmm_update,
        loaded.dradmm_reverse,
        loaded.dradmm_sensitivities,
        loaded.dradmm_lanes(),
    )


def _torch_team() -> Any:
    """The entry point of torch's OpenMP runtime.

    If it is None, the kernels start their own threads.
    """
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)


@functools.cache
def _say_once(finding: str) -> None:
    emit([Diagnostic("kernels", finding, _REMEDY)], category=RuntimeWarning)


def compiler_command(usual: Sequence[str] = ("g++", "c++", "clang++")) -> list[str]:
    """CXX, or else the first of the `usual` compilers; empty if that is not installed.

    As for make, CXX may hold a launcher and arguments: `ccache g++ -pipe`.
    """
    given = os.environ.get("CXX", "").strip()
    commands = [[given]] if given else [[name] for name in usual]
    with suppress(ValueError):  # an unclosed quote
        commands.append(shlex.split(given) or [""])
    return next((words for words in commands if shutil.which(words[0])), [])


def _load(real: str) -> ctypes.CDLL:
    """The cached library. One that is missing, damaged or will not load is built anew."""
    compiler, flags = compiler_command(), _flags(real)
    name = _file_name([word for word in compiler if word.startswith("-")] + flags)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        private = Path(folder, name)
        with suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
            return _open(_cache() / name, private)
        _build(compiler, [*flags, str(_SOURCE), "-o", str(private)])
        with suppress(OSError, RuntimeError):
            _store(private, _cache() / name)
            return ctypes.CDLL(str(_cache() / name))
        return ctypes.CDLL(str(private))


def _flags(real: str) -> list[str]:
    instructions = _INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), [])
    return [*_FLAGS, f"-DREAL={real}", *instructions]


def _file_name(flags: list[str]) -> str:
    """The cached library's name. It differs between systems that share a home folder."""
    identity = repr((flags, sys.platform, platform.machine(), platform.libc_ver())).encode()
    sources = _SOURCE, *sorted(_SOURCE.parent.glob("*.h"))
    identity += b"".join(path.read_bytes() for path in sources)
    return f"kernels-{hashlib.sha256(identity).hexdigest()[:16]}.so"


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch-dradmm")


def _open(cached: Path, private: Path) -> ctypes.CDLL:
    if cached.with_suffix(".sha256").read_bytes() != _checksum(cached):
        raise OSError("Loading a library that was cut short would crash the process.")
    try:
        return ctypes.CDLL(str(cached))
    except OSError:  # the cache may be on a file system that runs no code
        return ctypes.CDLL(str(shutil.copy(cached, private)))


def _store(built: Path, cached: Path) -> None:
    cached.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cached.parent) as folder:  # each process has its own
        copy = shutil.copy(built, folder)
        cached.with_suffix(".sha256").write_bytes(_checksum(built))
        os.replace(copy, cached)  # other processes see all of it, or nothing


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _build(compiler: list[str], arguments: list[str]) -> None:
    if not compiler:
        raise _BuildError("no compiler was found")
    try:
        subprocess.run([*compiler, *arguments], capture_output=True, timeout=_PATIENCE, check=True)
    except subprocess.SubprocessError:
        raise _BuildError(f"{compiler[0]} failed") from None
