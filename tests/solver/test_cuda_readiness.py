"""What a GPU needs, as far as it can be checked without one."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_dradmm as dr
from benchmarks.simulated_gpu import Waits
from tests import catalogue
from torch_dradmm import ops, prox

pytestmark = [pytest.mark.usefixtures("_few_inner_steps"), pytest.mark.unrouted]
SHAPE = (2, 1, 6, 6)
OPERATORS = list(catalogue.operators(SHAPE, torch.complex64))
NAMES = [*OPERATORS, *catalogue.priors(), *catalogue.fidelities()]


def build(name, **options):
    """A layer with the named part in it, and a measurement."""
    dtype = torch.complex64 if name == "MaskedFourier" else torch.float32
    found = catalogue.operators(SHAPE, dtype)
    operator = found.get(name, found["Blur"])
    prior, fidelity = catalogue.priors().get(name, prox.TV(0.1)), catalogue.fidelities().get(name)
    return dr.Reconstruction(operator, prior, fidelity=fidelity, **options), operator(
        torch.rand(SHAPE, dtype=dtype)
    )


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_an_unrolled_solve_never_waits(name, gradient):
    layer, b = build(name, unroll=7)
    layer(b)  # builds Radon's matrix
    with Waits() as watcher:
        result = layer(b.requires_grad_(gradient))
        if gradient:
            result.abs().sum().backward()
    assert watcher.calls == []
    # The two exceptions that the manual names.
    assert watcher.factorisations == (7 if name == "NuclearNorm" else 0)


def test_a_dense_matrix_is_factored_once():
    layer, b = dr.Reconstruction(torch.randn(4, 6), prox.L1(0.1), unroll=30), torch.randn(2, 4)
    with Waits() as watcher:
        layer(b)
    assert (watcher.calls, watcher.factorisations) == ([], 1)


@pytest.mark.filterwarnings("ignore::torch_dradmm.ConvergenceWarning")
@pytest.mark.parametrize("name", NAMES)
def test_no_waiting_between_stopping_tests(name):
    counts = []
    for steps in (6, 9):  # both have their tests at 1, 5 and the end
        torch.manual_seed(0)
        layer, b = build(name, max_iter=steps, tol=1e-30)
        layer(b)
        with Waits() as watcher:
            layer(b)
        counts.append([*watcher.calls, "tolist"].index("tolist"))  # the warning begins with that
    assert 0 < counts[0] == counts[1]


@pytest.mark.filterwarnings("ignore::torch_dradmm.ConvergenceWarning")
def test_a_stopping_test_at_which_nothing_happens_waits_twice():
    """Once for the verdicts, and once to see whether the step's factors still hold."""
    b, counts = torch.rand(2, 1, 16, 16, dtype=torch.float64), []
    for steps in (10, 30):
        layer = dr.Reconstruction(dr.ops.Identity(), prox.TV(0.1), max_iter=steps, rtol=1e-12)
        with Waits() as watcher:
            layer(b)
        counts.append(len(watcher.calls))
    assert counts[1] - counts[0] == 2 * 4


def can_fake_a_gpu():
    """CPU builds cannot, and older CUDA builds ask the driver when they index a fake tensor."""
    try:
        with FakeTensorMode():
            return torch.backends.cuda.is_built() and torch.empty(2, device="cuda")[0].is_cuda
    except RuntimeError:
        return False


needs_fake_gpu = pytest.mark.skipif(not can_fake_a_gpu(), reason="this torch cannot fake a GPU")


def on_fake_gpu(layer, b):
    with FakeTensorMode():
        for module in layer.modules():
            for key, x in module._buffers.items():
                module._buffers[key] = torch.empty(x.shape, dtype=x.dtype, device="cuda")
        return layer.solve(torch.empty(b.shape, dtype=b.dtype, device="cuda"))


# Fake tensors have no sparse products; those operators are covered by the tests above.
@needs_fake_gpu
@pytest.mark.parametrize(
    "name", [name for name in NAMES if name not in ("Radon", "FanBeam", "Matrix sparse")]
)
def test_no_cpu_tensor_strays_into_a_cuda_solve(name):
    solution = on_fake_gpu(*build(name, unroll=2))
    assert solution.s.is_cuda
    assert solution.residual.is_cuda


@needs_fake_gpu
def test_the_fake_gpu_does_catch_a_stray_tensor():
    layer = dr.Reconstruction(ops.Identity(), lambda v, step: v * torch.ones(6), unroll=1)
    with pytest.raises(RuntimeError, match="device"):
        on_fake_gpu(layer, torch.rand(SHAPE))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_an_unrolled_solve_can_be_captured_in_a_cuda_graph():
    layer, b = (part.cuda() for part in build("Blur", unroll=7))
    expected, graph = layer(b), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = layer(b)
    graph.replay()
    torch.testing.assert_close(result, expected)
