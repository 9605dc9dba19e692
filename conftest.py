"""Set-up shared by the tests and the examples in the docstrings."""

import gc

import numpy as np
import pytest
import torch
from hypothesis import settings

import torch_dradmm as dr

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the problems are too small to share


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


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)
