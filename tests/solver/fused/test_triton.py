"""What is particular to the Triton engine. `test_fused.py` compares its steps and gradients."""

import dataclasses
import json
import os
import sys
import warnings
from collections import defaultdict

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_dradmm as dr
from benchmarks import launches, simulated_gpu
from tests.helpers import close, photograph, run
from torch_dradmm import ops, prox
from torch_dradmm._tensors import map_tensors, tensors_of
from torch_dradmm.prox.formulas import Interval
from torch_dradmm.prox.function import Function
from torch_dradmm.solver.convergence import stopping
from torch_dradmm.solver.convergence.optimality import Optimality
from torch_dradmm.solver.convergence.residual import Norms
from torch_dradmm.solver.fused import engines
from torch_dradmm.solver.fused.backend import Block, BlockState
from torch_dradmm.solver.step import StepParameters

from .common import DEVICE, assert_same, needs_interpreter, using

pytest.importorskip("triton")
from triton.runtime.interpreter import InterpreterBuilder

from torch_dradmm.solver.fused.gpu import backend, launching, system
from torch_dradmm.solver.fused.gpu.per_sample import in_one_kernel

pytestmark = pytest.mark.unrouted
WITHOUT_INTERPRETER = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}


def denoising(**options):
    layer = dr.Reconstruction(ops.Identity(), prox.TV(0.1), **options).to(DEVICE)
    return lambda: layer.solve(torch.linspace(0, 9, 12, device=DEVICE).sin().view(1, 1, 3, 4))


@pytest.mark.host
def test_every_kernel_compiles_without_spills_and_only_once_for_any_batch_or_weight():
    command = sys.executable, "-m", "tests.solver.fused.compile_kernels", 90, 80, 75
    report = json.loads(run(*command, env=WITHOUT_INTERPRETER))
    names = {kernel["name"] for kernel in report["kernels"]}
    assert {"gather", "divide", "update", "update_and_gather", "reverse", "sensitivities"} < names
    assert {"judged", "balanced_within", "without_curvature", "_round"} < names
    assert {kernel["chip"] for kernel in report["kernels"]} == {75, 80, 90}
    for kernel in report["kernels"]:
        assert (kernel["STACK"], kernel["LOCAL"], kernel["atomics"]) == (0, 0, 0), kernel
    assert report["compiled again"] == []


def test_deblur_stops_where_the_plain_step_does_with_the_same_estimates_and_gap(rng):
    kernel = dr.kernels.disk(2, dtype=torch.float64)
    b = ops.Blur(kernel)(torch.tensor(photograph(64))[None, None])
    b = (b + 0.03 * torch.tensor(rng.standard_normal(b.shape))).to(DEVICE)
    assert_same("triton", lambda: dr.deblur(b, kernel, rtol=0.03, return_solution=True)[1], 1e-8)


@needs_interpreter
@pytest.mark.parametrize(("periodic", "most"), [(True, (5, 90)), (False, (8, 180))])
def test_a_step_takes_few_launches_and_bytes(periodic, most):
    with using("triton"):
        cost = launches.cost_of_a_step(torch.rand(2, 1, 20, 20), periodic)
    assert (np.array([4, 40]) <= cost).all()
    assert (cost <= most).all()


@needs_interpreter
@pytest.mark.filterwarnings("ignore::torch_dradmm.ConvergenceWarning")
def test_a_stopping_test_with_its_gap_and_a_new_penalty_is_a_few_launches_and_one_read():
    blur, counts = ops.Crop(1) @ ops.Blur(torch.ones(3)), []
    fit, b = prox.RobustLeastSquares(delta=0.1), torch.rand(1, 1, 9)
    for steps in (1, 5, 6):  # the tests are at 1, 5 and the end
        layer = dr.Reconstruction(blur, prox.TV(0.1), fidelity=fit, max_iter=steps, rtol=1e-6)
        with using("triton"), simulated_gpu.Waits(allows_kernels=True) as watcher:
            layer.solve(b)
        counts.append((watcher.launches, watcher.waits))
    more_launches, more_waits = np.subtract(counts[2], counts[1])
    assert more_launches <= 7 + 16  # of which the step takes seven
    assert more_waits == 1


@needs_interpreter
def test_across_tiles_no_program_reads_what_another_writes(monkeypatch):
    """The interpreter runs programs one after another, and so would hide a race."""
    for module in (backend, system):
        monkeypatch.setattr(module, "tile_for", lambda *_: 16)
    touched, checked = defaultdict(lambda: defaultdict(set)), []

    def watch(name):
        access = getattr(InterpreterBuilder, name)

        def watched(builder, pointers, *rest, **options):
            mask = np.broadcast_to(rest["store" in name].data, pointers.data.shape).astype(bool)
            for address in pointers.data[mask].tolist():
                touched[name][address].add(builder.grid_idx)
            return access(builder, pointers, *rest, **options)

        monkeypatch.setattr(InterpreterBuilder, name, watched)

    def launch(*arguments):
        touched.clear()
        launching.launch(*arguments)
        for address, writers in touched["create_masked_store"].items():
            assert len(writers | touched["create_masked_load"][address]) == 1
        checked.append(arguments[1])

    watch("create_masked_load"), watch("create_masked_store")
    for module in (backend, system):
        monkeypatch.setattr(module, "launch", launch)
    prior = prox.TV(torch.rand(5, 7, dtype=torch.float64), boundary="neumann")
    layer = dr.Reconstruction(ops.Identity(), prior, unroll=3, beta=1.0, schedule="none")
    b = torch.rand(1, 1, 5, 7, dtype=torch.float64, requires_grad=True)
    monkeypatch.setitem(engines._tried, (DEVICE, b.dtype), backend.TritonBackend())
    found = []
    for engine in ("triton", "plain"):
        with using(engine):
            x = layer(b)
            found.append([x, *torch.autograd.grad(x.square().sum(), b)])
    torch.testing.assert_close(*found)
    assert len(checked) > 10
    assert min(checked) > 1


@needs_interpreter
@pytest.mark.parametrize("is_long", [False, True])
def test_a_batch_may_have_more_than_two_to_the_31_values(monkeypatch, is_long):
    """Only the last sample's program runs, so the others' memory is never touched."""
    samples, width = 2**15 + 1, 2**16
    try:
        v, u, d = (torch.empty(samples, 1, width) for _ in range(3))
    except RuntimeError:
        pytest.skip("needs 26 GB of addresses")
    v[-1], u[-1], d[-1] = before = torch.rand(3, width)
    bounds = [torch.full((1,) * 6, x) for x in (0.2, 0.6)]
    size = samples, 1, 1, 1, 1, width
    block = Block(0, size, 1, (False, False), None, Interval, Function(), [*bounds, None, None])
    engine = backend.TritonBackend()
    k = engine.coefficients(StepParameters([torch.ones(1)], torch.zeros(1)), 1)
    kernels = engine.block(block)
    kernels.layout = dataclasses.replace(kernels.layout, is_long=is_long)
    first = InterpreterBuilder.set_grid_idx

    def only_the_last(kernel, programs, *arguments):
        def set_index(builder, *_):
            builder.grid_dim = programs, 1, 1
            first(builder, programs - 1, 0, 0)

        monkeypatch.setattr(InterpreterBuilder, "set_grid_idx", set_index)
        launching.launch(kernel, 1, *arguments)

    monkeypatch.setattr(backend, "launch", only_the_last)
    kernels.update(k.expand(-1, -1, samples).contiguous(), BlockState(v, u), d, None, None)
    h = before[2] - before[1]
    close(v[-1, 0], h.clamp(0.2, 0.6), 1e-6)
    close(u[-1, 0], h.clamp(0.2, 0.6) - h, 1e-6)


@settings(max_examples=4)
@given(st.integers(0, 999), st.sampled_from([torch.float32, torch.float64]))
def test_a_verdict_in_one_kernel_is_torchs_even_for_nan_and_infinity(seed, dtype):
    torch.manual_seed(seed)
    values = torch.tensor([0, 1e-6, 1e-3, 0.5, 1, 30, 700, torch.inf, torch.nan], dtype=dtype)

    def some(count):
        return [values[torch.randint(len(values), (301,))].to(DEVICE) for _ in range(count)]

    state = stopping.StoppingState(torch.zeros(1, dtype=torch.long, device=DEVICE), *some(7))
    norms, vanishes = Norms(*some(5), None), some(1)[0] > 0.7
    given = (
        state,
        norms,
        Optimality(*some(4)),
        vanishes,
        True,
        (some(2), some(2), 8 * some(1)[0]),
        701,
        1e-3,
        *stopping.stall_limits(701),
    )
    found, expected = in_one_kernel(stopping.judged, *given), stopping.judged(*given)
    assert len(expected[0].status.unique()) == 4  # running, converged, out of digits, and diverged
    torch.testing.assert_close(tensors_of(found), tensors_of(expected), equal_nan=True)


@pytest.fixture
def _untried(monkeypatch):
    monkeypatch.setattr(engines, "_tried", {})


@pytest.mark.usefixtures("_untried")
def test_kernels_that_differ_from_the_plain_step_give_way_to_it(monkeypatch):
    table = backend.TritonBackend.coefficients
    monkeypatch.setattr(backend.TritonBackend, "coefficients", lambda *x: 1.001 * table(*x))
    with using("triton"):
        with pytest.warns(RuntimeWarning, match="differ from the plain step.*Please report"):
            assert denoising()().engine == "plain"
        with warnings.catch_warnings(action="error"):  # it is said once
            assert denoising()().engine == "plain"


@pytest.mark.usefixtures("_untried")
@pytest.mark.parametrize("checked", [False, True])
def test_a_kernel_that_cannot_be_built_gives_way_to_the_plain_step(monkeypatch, checked):
    if checked:
        engines._tried[torch.empty(0, device=DEVICE).device, torch.float32] = (
            backend.TritonBackend()
        )
    monkeypatch.setattr(system, "divide", None)
    with using("triton"), pytest.warns(RuntimeWarning, match="Triton kernels fail.*Please report"):
        solution = denoising()()
    assert (solution.engine, solution.status) == ("plain", ["converged"])


@pytest.mark.usefixtures("_untried")
def test_asking_for_triton_where_it_cannot_run_is_refused(monkeypatch):
    b = torch.rand(4, 4)
    monkeypatch.setattr(launching, "INTERPRETED", False)
    with using("triton"), pytest.raises(ValueError, match="set TRITON_INTERPRET=1"):
        dr.denoise(b)
    monkeypatch.setattr(engines, "_has_triton", lambda: False)
    with using("triton"), pytest.raises(ValueError, match="needs Triton"):
        dr.denoise(b)
    assert engines._triton(torch.device("cuda", 0), b.dtype, asked=False) is None


@pytest.mark.skipif(DEVICE.type != "cuda", reason="needs a GPU")
def test_triton_is_the_default_on_a_gpu_and_its_results_repeat():
    b = torch.rand(3, 3, 200, 300, device=DEVICE)
    first, *others = (dr.deblur(b, dr.kernels.disk(2), return_solution=True) for _ in range(4))
    assert first[1].engine == "triton"
    for other in others:  # the later ones come from graphs
        map_tensors(lambda a, b: torch.testing.assert_close(a, b, rtol=0, atol=0), first, other)
