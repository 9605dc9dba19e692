"""Set-up shared by the tests and the examples in the docstrings."""

import gc
import importlib.util
import os

import numpy as np
import pytest
import torch
from hypothesis import settings

import torch_dradmm as dr
from tests.on_device import device_named, route_solves
from tests.optional import skip_what_is_missing

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the problems are too small to share
if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ["TRITON_INTERPRET"] = "1"


# Looking for doctests imports every module, and this one registers a device.
collect_ignore = ["tests/simulated_device.py"]
if importlib.util.find_spec("triton") is None:
    collect_ignore += ["torch_dradmm/solver/fused/gpu", "tests/solver/fused/compile_kernels.py"]
    collect_ignore += ["torch_dradmm/estimates/noise/fit_kernel.py"]


def pytest_addoption(parser):
    parser.addoption("--device", help="run the tests' solves there: cuda, cuda:N or simulated")


def pytest_configure(config):
    if config.getoption("device") is not None:
        skip_what_is_missing()
        config.option.markexpr = config.option.markexpr or "not host"


def pytest_collection_finish():
    gc.freeze()  # spares every collection a walk through all that was imported


@pytest.fixture(autouse=True)
def _seed_and_names(doctest_namespace, request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):  # some examples write files
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
    torch.manual_seed(0)
    doctest_namespace.update(np=np, torch=torch, dr=dr)


@pytest.fixture
def _few_inner_steps(monkeypatch):
    """A tiny problem starts with few conjugate-gradient steps, not one for each unknown."""
    monkeypatch.setattr("torch_dradmm.solver.adaptation.inner_iterations.EXACT_CG", 0)
    monkeypatch.setattr("torch_dradmm.solver.adaptation.inner_iterations._UNROLLED_STEPS", 2)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def device(request, monkeypatch):
    """The device of --device, to which every test's solves and recipes go; else the CPU."""
    name = request.config.getoption("device")
    if name is None:
        return torch.device("cpu")
    if not request.node.get_closest_marker("unrouted"):
        route_solves(monkeypatch, device_named(name))
    return device_named(name)
