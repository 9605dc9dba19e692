"""The fused kernels against the plain step, and the conditions under which they run."""

import os
import shutil
import sys
from unittest import mock

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torch_dradmm as dr
from benchmarks.simulated_gpu import Waits
from torch_dradmm import ops, prox
from torch_dradmm._tensors import tensors_of
from torch_dradmm.solver.fused.cpp import library
from torch_dradmm.solver.iteration import compiled, mode

from .helpers import close, run

needs_compiler = pytest.mark.skipif(shutil.which("c++") is None, reason="needs a C++ compiler")
SIZES = [
    (7,),
    (1400,),
    (5, 6),
    (1, 9),
    (4, 1),
    (3, 700),
    (3, 4, 5),
    (37, 42),
    (300, 33),
    (2, 131),
    (12, 1, 35),
]


def plain(solve):
    with mock.patch.dict(os.environ, DRADMM_FUSED="0"):
        return solve()


def assert_same(solve, tolerance):
    fused, reference = solve(), plain(solve)
    assert (fused.engine, reference.engine) == ("fused", "plain")
    for found, expected in zip(tensors_of(fused), tensors_of(reference), strict=True):
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


@st.composite
def layers(draw):
    """The parts of a layer, and its measurement."""
    torch.manual_seed(draw(st.integers(0, 999)))
    size, dtype = (
        draw(st.sampled_from(SIZES)),
        draw(st.sampled_from([torch.float64, torch.float32])),
    )
    shape = (draw(st.integers(1, 3)), draw(st.integers(1, 3)), *size)

    def rand(*shape):
        return torch.rand(shape, dtype=dtype) + 0.1

    def pick(*choices):
        return choices[draw(st.integers(0, len(choices) - 1))]

    reach = [min(n, 3) for n in size]
    blur = pick(ops.Blur(rand(*reach)), ops.Blur(rand(*shape[:2], *reach)), ops.Identity())
    seen = torch.rand(shape) > 0.3
    seen.flatten(1)[:, 0] = True
    operator = pick(ops.Identity(), ops.Crop([(0, 2)] * len(size)), ops.Mask(seen)) @ blur
    grid = operator.adjoint(rand(*shape)).shape
    weight = pick(0.05, rand(shape[0], *[1] * (len(shape) - 1)) / 9, rand(*grid[2:]) / 9)
    gradient = {"boundary": pick("periodic", "neumann"), "spacing": pick(None, rand(len(size)) + 1)}
    kind = pick("isotropic", "anisotropic", "coupled")
    prior = pick(
        prox.TV(weight, kind, **gradient),
        prox.HuberTV(weight, kind, delta=0.1, **gradient),
        prox.TV(weight, kind, ndim=1),
        prox.TGV(0.05),
        prox.Analysis(ops.DCT(), prox.L1(weight)),
    )
    others = pick([], [prox.NonNegative()], [prox.Box(0.1, rand(*grid))], [prox.ElasticNet(0, 2)])
    fidelity = pick(
        prox.LeastSquares(),
        prox.LeastSquares(weight=rand(*shape) * seen),
        prox.RobustLeastSquares(delta=0.1, white=0.9),
        prox.Poisson(background=0.2),
        prox.L1(),
    )
    return operator, [prior, *others], fidelity, rand(*shape)


@needs_compiler
@settings(max_examples=50)
@given(layers(), st.sampled_from([None, 0.7, 1.5]), st.booleans())
def test_fused_steps_are_the_plain_ones_with_their_certificate(parts, theta, warm):
    operator, priors, fidelity, b = parts
    if b.dtype == torch.float32 and not isinstance(operator.outer, ops.Crop):
        operator, priors = operator.double(), [prior.double() for prior in priors]
        fidelity, b = fidelity.double(), b.double()

    class Constant(dr.Schedule):
        first_mu = 0.05

    options = {"unroll": 4, "beta": 0.7, "theta": theta, "schedule": Constant()}
    layer = dr.Reconstruction(operator, priors, fidelity=fidelity, **options)
    init = plain(lambda: layer.solve(b.flip(-1))) if warm else None
    inexact = "CG" in layer.solve(b).subproblems["s"]
    tolerance = 2e-3 if b.dtype == torch.float32 else 1e-6 if inexact else 1e-9
    if not (inexact and b.dtype == torch.float32):
        assert_same(lambda: layer.solve(b, init), tolerance)


def gradients(solution, inputs, **keywords):
    torch.manual_seed(0)
    outputs = tensors_of([solution.s, solution.iterate])
    loss = sum((x * torch.randn_like(x)).sum() for x in outputs)
    return torch.autograd.grad(loss, inputs, allow_unused=True, materialize_grads=True, **keywords)


@needs_compiler
@settings(max_examples=30)
@given(layers(), st.booleans(), st.sampled_from(["unrolled", "checkpoint", "implicit"]))
def test_the_fused_backward_pass_is_autograds(parts, warm, backward):
    operator, priors, fidelity, b = parts
    options = {"unroll": 7, "beta": 0.7, "backward": backward}
    if backward == "implicit":  # a loose anchor, so that both iterations soon end
        options |= {"unroll": 30, "backward_rtol": 1e-10, "rtol": 0.02}
        assume(b.numel() < 2000)
    layer = dr.Reconstruction(operator, priors, fidelity=fidelity, **options).double()
    b = b.double()
    assume("CG" not in layer.solve(b).subproblems["s"])
    init = [[x.clone() for x in tensors_of(part)] for part in layer.solve(b.flip(-1)).iterate]
    own = [x for name, x in layer.named_buffers() if not name.endswith(("mask", "beta"))]
    own = [x for x in own if x.is_floating_point()]
    inputs = [x.requires_grad_() for x in (b, *own, *tensors_of(init))]
    init = (init[0][0], *init[1:]) if warm else None
    found = gradients(layer.solve(b, init), inputs)
    expected = plain(lambda: gradients(layer.solve(b, init), inputs))
    for mine, theirs in zip(found, expected, strict=True):
        close(mine, theirs, 1e-6 * (1 + float(theirs.abs().max())))


@needs_compiler
def test_what_the_kernels_cannot_differentiate_is_left_to_autograd():
    b = torch.rand(2, 1, 6, 6, dtype=torch.float64, requires_grad=True)
    layer = deblurring(unroll=6).double()
    weight = layer.priors[0].weight.requires_grad_()

    def derivatives():
        first = torch.autograd.grad(layer(b).square().sum(), (b, weight), create_graph=True)
        second = torch.autograd.grad(first[0].square().sum(), (b, weight))
        of_certificate = torch.autograd.grad(layer.solve(b).x[0].square().sum(), (b, weight))
        rows = torch.autograd.functional.jacobian(lambda x: layer(x)[0, 0, 0], b, vectorize=True)
        return [*first, *second, *of_certificate, rows]

    for found, expected in zip(derivatives(), plain(derivatives), strict=True):
        close(found, expected, 1e-8)


@needs_compiler
@pytest.mark.parametrize("keywords", [{}, {"noise": "poisson", "nonnegative": True}])
def test_a_recipe_is_fused_and_stops_where_the_plain_step_does(keywords):
    b, kernel = 50 * torch.rand(3, 3, 20, 24, dtype=torch.float64), dr.kernels.disk(2)
    assert_same(lambda: dr.deblur(b, kernel, return_solution=True, **keywords)[1], 1e-7)


def deblurring(**options):
    return dr.Reconstruction(ops.Crop(1) @ ops.Blur(dr.kernels.disk(1)), prox.TV(0.05), **options)


@needs_compiler
def test_the_papers_form_is_fused_where_c_is_zero():
    b = torch.rand(1, 1, 8, 8, dtype=torch.float64)
    solver = dr.DRADMM(prox.L21(0.1), prox.LeastSquares(data=b), D=ops.Gradient())
    c = torch.zeros_like(ops.Gradient()(b))
    assert_same(lambda: solver(c), 1e-9)
    assert solver(c + 1).engine == "plain"


@needs_compiler
def test_the_inputs_are_left_alone_whatever_their_layout():
    b = torch.rand(2, 9, 8, 3).permute(0, 3, 2, 1)
    earlier = deblurring().solve(b)
    kept = [x.clone() for x in (b, *tensors_of(earlier))]
    close(deblurring(unroll=9)(b, earlier), deblurring(unroll=9)(b.contiguous(), earlier), 1e-6)
    assert all(map(torch.equal, kept, (b, *tensors_of(earlier))))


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
@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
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


@needs_compiler
def test_what_must_see_the_steps_gets_plain_ones():
    b, layer = torch.rand(1, 1, 8, 8), deblurring(unroll=3)
    with Waits():
        assert layer.solve(b).engine == "plain"
    assert deblurring(schedule="paper", rtol=0.1).solve(b).engine == "plain"
    assert deblurring(unroll=3, learn="beta").solve(b).engine == "plain"
    assert layer.solve(b.requires_grad_()).engine == "fused"
    assert deblurring().solve(b).engine == "fused"  # the implicit pass needs no steps


@needs_compiler
def test_overflow_is_reported():
    with pytest.warns(dr.ConvergenceWarning, match="NaN or Inf"):
        solution = deblurring().solve(3e38 * torch.rand(1, 1, 8, 8))
    assert (solution.engine, solution.status) == ("fused", ["diverged"])


def test_a_gpu_compiles_only_a_shape_that_it_has_solved_often(monkeypatch):
    monkeypatch.setattr(mode.FusedStepper, "of", lambda problem: None)
    monkeypatch.setattr(mode, "_suits_the_gpu_compiler", lambda problem: True)
    monkeypatch.setattr(compiled, "_VALUES_WORTH_COMPILING", 250)
    monkeypatch.setattr(compiled, "_compile", lambda step: torch.compile(step, backend="eager"))
    b = torch.rand(1, 1, 8, 8)
    solutions = [deblurring(rtol=0.05).solve(x) for x in (b, b, b, b[..., 1:])]
    assert [each.engine for each in solutions] == ["plain", "plain", "compiled", "plain"]
    close(solutions[2].s, solutions[0].s, 1e-5)
