import functools
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch._dynamo.utils import counters
from torch._inductor import config as inductor

import torch_dradmm as dr
from tests.helpers import close
from tests.layer.test_module import batch, make_layer
from torch_dradmm import ops, prox
from torch_dradmm.solver.iteration import compiled


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch._dynamo.reset()
    counters.clear()


def trained(*values):
    return torch.nn.Parameter(torch.tensor(values))


def with_learned_steps():
    return make_layer(unroll=2, learn=("beta", "theta", "mu", "weight")), batch(), {}


def with_a_mask_of_floats():
    mask, blur = torch.rand(2, 1, 6, 6) < 0.6, ops.Blur(torch.rand(3, 3))
    layer = dr.Reconstruction(ops.Mask(mask) @ blur, prox.NuclearNorm(trained(0.1)), unroll=2)
    return layer, torch.rand(2, 1, 6, 6), {"mask": mask.flip(2).float()}


def with_learned_angles_and_a_checkpoint():
    lengths = {"source_to_axis": 20, "source_to_detector": 30, "detector_pixel": 1}
    scanner = ops.FanBeam(trained(3.0, 50, 200), dr.Geometry(size=6, **lengths), 7)
    layer = dr.Reconstruction(scanner, prox.L1(0.1), unroll=1, backward="checkpoint")
    return layer, torch.rand(2, 1, 7, 3), {}


def with_a_module_for_the_call():
    layer = dr.Reconstruction(None, prox.L1(trained(0.1)), unroll=2)
    operator = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False)
    return layer, torch.rand(2, 1, 6, 6), {"operator": operator}


@pytest.mark.usefixtures("_few_inner_steps")
@pytest.mark.parametrize(
    "build",
    [
        with_learned_steps,
        with_a_mask_of_floats,
        with_learned_angles_and_a_checkpoint,
        with_a_module_for_the_call,
    ],
)
def test_the_unrolled_layer_is_one_graph(build):
    layer, b, given = build()
    backend = "aot_eager" if build is with_learned_angles_and_a_checkpoint else "eager"
    traced = torch.compile(layer, fullgraph=True, backend=backend)
    results = [each(b, **given) for each in (layer, traced)]
    close(*results, 1e-5)
    gradients = [torch.autograd.grad(x.square().mean(), list(layer.parameters())) for x in results]
    for eager, found in zip(*gradients, strict=True):
        close(found, eager, 1e-4)


def test_a_layer_that_runs_to_tolerance_works_inside_a_compiled_network():
    layer = make_layer().requires_grad_(False)
    close(torch.compile(lambda b: layer(2 * b), backend="eager")(batch()), layer(2 * batch()), 1e-5)


@pytest.mark.skipif(shutil.which("g++") is None, reason="needs a C++ compiler")
@pytest.mark.filterwarnings("error:compile=True")
# With an empty cache, Inductor would spend half a minute on probes and headers.
@inductor.patch({"cpp.simdlen": 1, "cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False})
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
    monkeypatch.setenv("CXX", "env g++ -pipe")
    assert compiled.can_compile(torch.device("cpu"))
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.warns(RuntimeWarning, match="no C\\+\\+ compiler"):
        result = make_layer(compile=True)(batch())
    close(result, make_layer()(batch()), 0)


@pytest.fixture
def graphs(monkeypatch):
    """Those that a quick back end has been given, in place of Inductor."""
    seen = []

    def backend(graph, _):
        seen.append(graph)
        return graph

    quick = functools.cache(lambda step: torch.compile(step, backend=backend, dynamic=False))
    monkeypatch.setattr(compiled, "_compile", quick)
    return seen


def denoised():
    layer = dr.Reconstruction(ops.Identity(), prox.L1(0.1), unroll=12, compile=True)
    return layer.solve(torch.ones(1, 4))


def test_the_callers_stance_holds(graphs):
    with torch.compiler.set_stance("force_eager"):
        assert (denoised().engine, graphs) == ("plain", [])
    assert denoised().engine == "compiled"
    assert graphs


def test_solves_in_threads_leave_the_compiler_and_the_warnings_as_they_were(graphs):
    def settings():
        stance = torch._dynamo.eval_frame._stance
        return stance, torch._dynamo.config.recompile_limit, list(warnings.filters)

    expected = denoised().s
    before = settings()
    with ThreadPoolExecutor(3) as pool:
        for solution in pool.map(lambda _: denoised(), range(24)):
            close(solution.s, expected)
    assert settings() == before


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
