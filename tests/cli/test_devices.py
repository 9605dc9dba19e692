"""The command on a device: its choice, the copies beside the solve, and `dradmm check`."""

import contextlib
import os
import sys
import threading
from unittest import mock

import numpy as np
import pytest
import torch

from tests import gpu
from tests.helpers import close, run
from torch_dradmm._diagnostics import Diagnostic, emit
from torch_dradmm.cli import check, ranks
from torch_dradmm.cli.batch import restorer, transfers
from torch_dradmm.cli.main import main

pytestmark = pytest.mark.unrouted


@pytest.fixture
def gpus(monkeypatch):
    """torch counts three, and a test lists those that it cannot use."""
    broken, ones = set(), torch.ones

    def on_a_gpu(size, device):
        if device.index in broken:
            raise RuntimeError("CUDA error: no kernel image is available\nand so on")
        return ones(size)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch, "ones", on_a_gpu)
    monkeypatch.setenv("LOCAL_RANK", "4")
    return broken


def test_only_a_gpu_that_torch_can_use_is_chosen(gpus, capsys):
    assert str(ranks.choose_device("auto")) == "cuda:1"
    gpus.add(1)
    assert str(ranks.choose_device("auto")) == str(ranks.choose_device("cuda")) == "cuda:2"
    with pytest.raises(ValueError, match=r"cuda:1 is not available.*no kernel image"):
        ranks.choose_device("cuda:1")
    with pytest.raises(ValueError, match="3 GPUs found"):
        ranks.choose_device("cuda:3")
    gpus.update((0, 2))
    assert str(ranks.choose_device("auto")) == "cpu"
    assert "running on the CPU, since torch cannot use the GPU" in capsys.readouterr().err


@pytest.fixture
def streams(monkeypatch):
    """Copies overlap as on a GPU. Lists what is asked of each stream, and from which thread."""
    events = []

    def note(text):
        events.append((text, threading.current_thread() is threading.main_thread()))

    def stream(name):
        own = mock.Mock()
        own.wait_stream = own.wait_event = lambda _: note(f"{name} waits")
        own.record_event = lambda: note(name) or mock.Mock(synchronize=lambda: note("host waits"))
        return own

    for module in (transfers, restorer):
        monkeypatch.setattr(module, "overlaps", lambda device, size: True)
    monkeypatch.setattr(transfers, "_stream", lambda device, direction: stream(direction))
    monkeypatch.setattr(transfers, "_pinned", torch.empty_like)
    monkeypatch.setattr(torch.cuda, "stream", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream("solve"))
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda *_: None)
    return events


@pytest.mark.parametrize("axes", [(12, 13), (3, 12, 13)])
def test_copies_run_in_the_other_threads_and_change_no_result(tmp_path, request, rng, capsys, axes):
    (tmp_path / "in").mkdir()
    for name in "abcde":
        np.save(tmp_path / "in" / name, rng.random(axes, "float32") * (1e30 if name == "e" else 1))
    command = ["deblur", str(tmp_path / "in"), "--psf", "disk:1", "--device", "cpu", "--batch", "2"]
    assert main([*command, "-o", str(tmp_path / "plain")]) == 1
    events = request.getfixturevalue("streams")
    assert main([*command, "-o", str(tmp_path / "beside")]) == 1
    for name in "abcd":
        close(*(np.load(tmp_path / each / f"{name}.npy") for each in ("plain", "beside")), 0)
    assert capsys.readouterr().err.count("e.npy: Its values reach") == 2
    assert events.count(("up", False)) == events.count(("solve waits", True)) == 2
    assert events.count(("host waits", False)) == 2
    assert events.count(("down waits", True)) == events.count(("down", True)) >= 2


# Every job of the check, on a device that refuses tensors of the CPU, where no codec can be loaded
CHECK = """
import os, sys
sys.modules.update(dict.fromkeys(["imagecodecs", "tifffile", "h5py", "PIL", "imageio"]))
import torch, tests.simulated_device
from torch_dradmm.cli import check, main
from torch_dradmm.solver import options

start = options.Options.__init__
# A recipe's first steps meet all its code.
options.Options.__init__ = lambda *x, **given: start(*x, **given | {"max_iter": 6} if given else {})
check._RUNS = 1
status = main.main(["check", "--device", "simulated:0", "--batch", "2", "--size", "48"])
sys.stdout.flush()
# Python aborts if it ends while autograd's thread is still freeing this device's Python tensors.
os._exit(status)
"""


@pytest.mark.host
def test_every_recipe_passes_the_check_on_a_simulated_device():
    printed = run(sys.executable, "-c", CHECK, env=os.environ | {"OMP_NUM_THREADS": "1"})
    for word in (
        "no kernel given",
        "superresolve",
        "sparse",
        "gradient, implicit",
        "All jobs agree",
    ):
        assert word in printed


@pytest.mark.parametrize("word", ["DIFFERS", "FAILED", "are slower"])
def test_the_check_fails_with_a_wrong_device(capsys, monkeypatch, word):
    def job(b):
        calls.append(b)
        if word == "are slower":
            emit([Diagnostic("kernels", "They are slower.", "")])
        on_device = len(calls) > check._RUNS
        if on_device and word == "FAILED":
            raise RuntimeError("device-side assert")
        return b * (1.1 if on_device and word == "DIFFERS" else 1), mock.Mock(engine="plain")

    calls = []
    monkeypatch.setattr(check, "jobs", lambda *_: [check.Job("copy", torch.ones(2), job)])
    assert main(["check", "--device", "cpu"]) == 1
    assert word in capsys.readouterr().out


@pytest.mark.host
def test_make_gpu_goes_on_after_a_part_that_fails_or_is_too_slow(monkeypatch, capsys):
    scripts = {"first": "1 / 0", "second": "import time; time.sleep(60)", "third": "pass"}
    parts = [(name, ["-c", text], 0.2 if "sleep" in text else 60) for name, text in scripts.items()]
    assert sum(seconds for *_, seconds in gpu.parts("cuda")) < 8 * 60
    monkeypatch.setattr(gpu, "parts", lambda device: parts)
    assert gpu.main(["--device", "cpu"]) == 1
    printed = capsys.readouterr().out
    assert all(x in printed for x in ("first: failed", "second: not finished", "third: passed"))
