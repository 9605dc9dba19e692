import shutil

import pytest
import torch
from torch._dynamo.utils import counters

import torch_dradmm as dr
from torch_dradmm import ops, prox
from torch_dradmm.solver.iteration import compiled

from .helpers import close
from .test_module import batch, make_layer


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch._dynamo.reset()
    counters.clear()


@pytest.mark.parametrize("options", [{}, {"learn": ("beta", "theta", "mu")}])
def test_the_unrolled_layer_is_one_graph(options):
    layer = make_layer(unroll=2, **options)
    traced = torch.compile(layer, fullgraph=True, backend="aot_eager")
    results = [each(batch()) for each in (layer, traced)]
    close(*results, 1e-5)
    gradients = [torch.autograd.grad(x.square().mean(), list(layer.parameters())) for x in results]
    for eager, found in zip(*gradients, strict=True):
        close(found, eager, 1e-4)


def test_a_layer_that_runs_to_tolerance_works_inside_a_compiled_network():
    layer = make_layer().requires_grad_(False)
    close(torch.compile(lambda b: layer(2 * b), backend="eager")(batch()), layer(2 * batch()), 1e-5)


@pytest.mark.skipif(shutil.which("g++") is None, reason="needs a C++ compiler")
@pytest.mark.filterwarnings("error:compile=True")
def test_new_values_never_recompile():
    def solve(sigma, weight, **options):
        operator = ops.Crop(1) @ ops.Blur(dr.kernels.gaussian(sigma))
        return dr.Reconstruction(operator, prox.TV(weight), unroll=22, **options)(batch()[:2])

    close(solve(1.0, 0.02, compile=True), solve(1.0, 0.02), 1e-4)
    graphs = counters["stats"]["unique_graphs"]
    assert 0 < graphs <= 2
    close(solve(0.9, 0.1, compile=True), solve(0.9, 0.1), 1e-4)
    close(solve(1.1, 0.01, beta=0.3, compile=True), solve(1.1, 0.01, beta=0.3), 1e-4)
    assert counters["stats"]["unique_graphs"] == graphs
    assert not counters["graph_break"]


def test_without_a_compiler_it_warns_and_runs_eagerly(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.warns(RuntimeWarning, match="no C\\+\\+ compiler"):
        result = make_layer(compile=True)(batch())
    close(result, make_layer()(batch()), 0)


def test_a_failing_compiler_warns_and_runs_eagerly(monkeypatch):
    def broken(graph, inputs):
        raise RuntimeError("no headers")

    monkeypatch.setattr(compiled, "_compile", lambda step: torch.compile(step, backend=broken))
    with pytest.warns(RuntimeWarning, match="compiler failed"):
        result = make_layer(compile=True)(batch())
    close(result, make_layer()(batch()), 1e-3)


def test_a_lack_of_memory_is_not_blamed_on_the_compiler(monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(compiled, "_compile", lambda step: full)
    with pytest.raises(torch.OutOfMemoryError):
        make_layer(compile=True)(batch())


def test_a_missing_triton_warns_and_runs_eagerly(monkeypatch):
    from torch._inductor.exc import TritonMissing

    def backend(graph, inputs):
        raise TritonMissing(None)

    monkeypatch.setattr(compiled, "_compile", lambda step: torch.compile(step, backend=backend))
    with pytest.warns(RuntimeWarning, match="TritonMissing"):
        result = make_layer(compile=True, unroll=2)(batch())
    close(result, make_layer(unroll=2)(batch()), 1e-5)
