"""Building the C++ kernels, keeping them, and their threads."""

import shutil
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import close, run
from torch_dradmm.solver.fused.cpp import library

from .common import deblurring, needs_compiler

pytestmark = pytest.mark.host


@needs_compiler
def test_the_threads_are_torchs_and_change_no_digit():
    script = """
import os, torch, torch_dradmm as dr
b = torch.rand(1, 1, 200, 200)
layer = dr.Reconstruction(dr.ops.Identity(), [dr.prox.L1(0.1)], unroll=4, beta=1.0)
torch.set_num_threads(1)
before = len(os.listdir("/proc/self/task"))
alone = layer.solve(b)
assert alone.engine == "fused" and len(os.listdir("/proc/self/task")) == before
torch.set_num_threads(3)
assert torch.equal(layer.solve(b).y, alone.y)

class Pictures(torch.utils.data.Dataset):
    def __len__(self): return 2
    def __getitem__(self, index): return layer.solve(b).y, layer.solve(b).engine

loader = torch.utils.data.DataLoader(
    Pictures(), None, num_workers=2, timeout=60, multiprocessing_context="fork"
)
print([torch.equal(y, alone.y) and engine for y, engine in loader])
"""
    if sys.platform != "linux":
        pytest.skip("it counts threads in /proc")
    assert "['fused', 'fused']" in run(sys.executable, "-c", script)


@needs_compiler
def test_without_torchs_pool_the_kernels_start_their_own_threads(monkeypatch):
    b, layer, threads = torch.rand(1, 1, 150, 150), deblurring(unroll=4), torch.get_num_threads()
    expected = layer(b)
    monkeypatch.setattr(library, "_torch_team", lambda: None)
    try:
        library.library_for.cache_clear()
        torch.set_num_threads(3)
        close(layer(b), expected, 1e-5)
    finally:
        library.library_for.cache_clear()
        torch.set_num_threads(threads)


@pytest.fixture
def fresh_library(tmp_path, monkeypatch):
    def forget():
        library._say_once.cache_clear()
        library.library_for.cache_clear()

    library.library_for(torch.float32)
    built = library._cache()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    forget()
    yield built
    forget()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "g++ 'unclosed"])
def test_without_a_working_compiler_the_plain_step_runs(fresh_library, monkeypatch, compiler):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(RuntimeWarning, match="cannot be built.*Install"):
        deblurring().solve(torch.rand(1, 1, 8, 8))
    solution = deblurring().solve(torch.rand(1, 1, 8, 8))  # it is said once
    assert (solution.engine, solution.status) == ("plain", ["converged"])


@needs_compiler
@pytest.mark.filterwarnings("ignore:The fused")
@pytest.mark.parametrize(("kept", "engine"), [(None, "fused"), (5000, "plain")])
def test_a_cached_library_needs_no_compiler_unless_it_is_damaged(
    fresh_library, monkeypatch, kept, engine
):
    shutil.copytree(fresh_library, library._cache())
    for path in library._cache().glob("*.so"):
        path.write_bytes(path.read_bytes()[:kept])
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert deblurring().solve(torch.rand(1, 1, 8, 8)).engine == engine


@pytest.fixture
def builds(fresh_library, tmp_path, monkeypatch):
    """Lists the calls of a compiler that only copies the library. Its folder has a space."""
    (built,) = fresh_library.glob(library._file_name(library._flags("float")))
    script, log = tmp_path / "my tools" / "c++", tmp_path / "log"
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\necho "$@" >> {log}\nfor last; do :; done\ncp {built} "$last"\n')
    script.chmod(0o755)
    log.touch()
    monkeypatch.setenv("CXX", str(script))
    return lambda: log.read_text().splitlines()


def engine_of_a_new_process():
    library.library_for.cache_clear()
    return deblurring().solve(torch.rand(1, 1, 8, 8)).engine


@needs_compiler
@pytest.mark.parametrize("command", ["{}", "'{}' -pipe", 'env "{}" -pipe', " '{}' "])
def test_cxx_may_hold_a_launcher_and_arguments(builds, monkeypatch, command):
    monkeypatch.setenv("CXX", command.format(library.compiler_command()[0]))
    assert [engine_of_a_new_process() for _ in range(2)] == ["fused"] * 2
    assert [call.startswith("-pipe") for call in builds()] == ["-pipe" in command]


@needs_compiler
def test_other_arguments_get_a_library_of_their_own(builds, monkeypatch):
    """One that was built with -march=native would crash another machine."""
    engine_of_a_new_process()
    monkeypatch.setenv("CXX", f"'{library.compiler_command()[0]}' -march=native")
    engine_of_a_new_process()
    assert len(builds()) == len(list(library._cache().glob("*.so"))) == 2


@needs_compiler
@pytest.mark.parametrize("whole", [True, False])
def test_a_cached_library_that_does_not_load_is_replaced_once(builds, whole):
    cached = library._cache() / library._file_name(library._flags("float"))
    cached.parent.mkdir()
    cached.write_text("built for another system")
    cached.with_suffix(".sha256").write_bytes(library._checksum(cached) if whole else b"\xff")
    assert [engine_of_a_new_process() for _ in range(2)] == ["fused"] * 2
    assert len(builds()) == 1


@needs_compiler
def test_a_cache_from_which_no_code_may_run_still_saves_the_build(builds, monkeypatch):
    load = library.ctypes.CDLL

    def refusing(path):
        if Path(path).parent == library._cache():
            raise OSError("failed to map segment from shared object")
        return load(path)

    monkeypatch.setattr(library.ctypes, "CDLL", refusing)
    assert [engine_of_a_new_process() for _ in range(2)] == ["fused"] * 2
    assert len(builds()) == 1
