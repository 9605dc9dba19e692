"""CUDA graphs: on a GPU the real ones, and else a stand-in that replays into the same memory."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch

import torch_dradmm as dr
from benchmarks.launches import pictures
from benchmarks.simulated_gpu import Waits, graphs_on_the_cpu
from tests.helpers import close
from torch_dradmm import ops, prox
from torch_dradmm._checks import holds, require
from torch_dradmm._graphs import cuda, replay
from torch_dradmm._graphs.blueprint import Blueprint
from torch_dradmm._tensors import tensors_of
from torch_dradmm.solver.iteration import compiled

from .common import DEVICE, needs_triton, using

pytestmark = [pytest.mark.unrouted, needs_triton]


@pytest.fixture
def captures():
    """A mock that counts them. The steps are plain unless a test chooses otherwise."""
    replay.release_graphs()
    graphs = graphs_on_the_cpu() if DEVICE.type == "cpu" else contextlib.nullcontext()
    with (
        graphs,
        using("plain"),
        mock.patch.object(cuda.driver, "capture", wraps=cuda.driver.capture),
    ):
        yield cuda.driver.capture


def eagerly(solve):
    with mock.patch.dict("os.environ", DRADMM_GRAPHS="0"):
        return solve()


def problem(seed, prior=prox.TV, masked=False, shape=(3, 2, 6, 6), warm=False, **options):
    """Each seed has its own data, kernel and weight."""
    generator = torch.Generator().manual_seed(seed)
    b, kernel, mask = (torch.rand(n, generator=generator).double() for n in (shape, (3, 3), (8, 8)))
    blur = ops.Blur(kernel + 0.1)
    operator = ops.Mask(mask[:6, :6]) @ blur if masked else ops.Crop(1) @ blur
    layer = dr.Reconstruction(operator, prior(0.05 + seed / 50), **{"rtol": 0.01} | options)
    layer, b = layer.double().to(DEVICE), b.to(DEVICE)
    init = eagerly(lambda: layer.solve(b.flip(0))) if warm else None
    return lambda: layer.solve(b, init)


def assert_as_without_graphs(solves):
    found = [solve() for solve in solves]  # all of them first, so that none may overwrite another
    for solution, solve in zip(found, solves, strict=True):
        torch.testing.assert_close(tensors_of(solution), tensors_of(eagerly(solve)))
    return found


CASES = {
    "usual": {},
    "one sample": {"shape": (1, 1, 6, 6)},
    "history": {"history": True},
    "warm start": {"warm": True},
    "wavelets": {"prior": lambda weight: prox.WaveletL1(weight, "haar", 1)},
    "conjugate gradients": {"masked": True, "shape": (1, 8, 6, 6), "rtol": 0.03},
    "the paper's schedule": {"schedule": "paper", "rtol": 0.2, "shape": (2, 1, 6, 6)},
    "compiled": {"compile": True},
}


@pytest.mark.parametrize("case", CASES)
def test_graphs_serve_later_solves_with_other_values(captures, monkeypatch, case):
    monkeypatch.setattr(compiled, "_compile", lambda step: step)
    assert_as_without_graphs([problem(seed, **CASES[case]) for seed in (0, 1, 2)])
    before = captures.call_count
    assert before > 1
    assert_as_without_graphs([problem(1, **CASES[case])])
    assert captures.call_count - before <= ("conjugate" in case)  # its inner steps vary


def test_tritons_launches_are_replayed_too(captures):
    with using("triton"):
        solves = [problem(seed, shape=(1, 1, 4, 4), rtol=0.3) for seed in (0, 1, 2)]
        found = [solve() for solve in solves]
    assert captures.call_count > 1
    assert found[2].engine == "triton"
    torch.testing.assert_close(tensors_of(found[2]), tensors_of(eagerly(solves[2])))


def test_a_later_deblur_takes_few_launches_and_waits_and_gives_the_same_picture(captures):
    kernel = dr.kernels.disk(3)
    batch = pictures(64, kernel)[:2, :1].to(DEVICE)
    for b in (batch, batch.flip(2)):
        dr.deblur(b, kernel, rtol=0.02)
    with Waits(allows_kernels=True) as watcher:
        found = dr.deblur(batch.flip(3), kernel, rtol=0.02)
    close(found, eagerly(lambda: dr.deblur(batch.flip(3), kernel, rtol=0.02)), 1e-5)
    if DEVICE.type == "cpu":
        assert watcher.graphs > 10
        assert watcher.launches < 1500
        assert watcher.waits <= 16


def branching(x):
    require(x < 9, "It is too large.")
    return x.sqrt() if holds((x > 0).all()) else -x


def test_a_graph_serves_only_the_branches_that_it_took(captures):
    for value in (4, 1, 4, -3, -2, -3, 1, -5, 4):
        x = torch.full((2,), float(value), device=DEVICE)
        close(replay.replayed(branching, x), value**0.5 if value > 0 else -value)
    assert captures.call_count == 2
    with pytest.raises(ValueError, match="too large"):
        replay.replayed(branching, 9 * x)


def test_a_gradient_is_never_lost_in_a_graph(captures):
    x = torch.full((1,), 4.0, device=DEVICE, requires_grad=True)
    for _ in range(3):
        close(torch.autograd.grad(replay.replayed(branching, x).sum(), x)[0], 0.25)
    assert not captures.called


def test_what_waits_for_the_host_runs_as_it_is_without_a_warning(captures, recwarn):
    assert_as_without_graphs([problem(seed, prox.NuclearNorm) for seed in (0, 1, 2)])
    assert not [w for w in recwarn if w.category is RuntimeWarning]


def test_a_users_own_code_and_large_problems_get_no_graph(captures, monkeypatch):
    class Own(prox.L1):
        pass

    for prior in (Own, lambda _: lambda v, step: v / (1 + step)):
        problem(0, prior)()
    monkeypatch.setattr(replay, "LARGEST", 100)
    problem(0)()
    assert not captures.called


@pytest.mark.parametrize("error", [RuntimeError("not permitted"), torch.OutOfMemoryError()])
def test_a_capture_that_fails_costs_no_result(captures, recwarn, error):
    captures.side_effect = error
    assert_as_without_graphs([problem(0)])
    said = [str(w.message) for w in recwarn if w.category is RuntimeWarning]
    assert ["cannot be a CUDA graph" in text for text in said[:1]] == [True] * bool(str(error))


def test_kept_graphs_stay_within_their_budget(captures, monkeypatch):
    problem(0)()
    (size,) = [entry.size for entry in replay._kept.values()]
    monkeypatch.setattr(cuda.driver, "budget", lambda device: 1.5 * size)
    problem(0, shape=(3, 2, 6, 5))()
    assert [0 < entry.size <= size for entry in replay._kept.values()] == [True]


def test_two_threads_never_share_a_graph(captures):
    meeting = threading.Barrier(2, timeout=60)

    def meet(solution):
        if solution.iterations[0] <= 15:
            meeting.wait()

    problem(0, rtol=1e-3)()
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda seed: problem(seed, rtol=1e-3, callback=meet)(), (1, 2)))
    for seed, solution in enumerate(found, 1):
        close(solution.s, eagerly(problem(seed, rtol=1e-3)).s)


def test_a_blueprint_tells_structure_from_values():
    def closure(x, power):
        def function(depth=1):
            return x**power if depth == 0 else function(depth - 1)

        return function

    cpu, x = torch.device("cpu"), torch.ones(2)
    first, *others = (Blueprint.of(closure(*given), cpu) for given in [(x, 2), (3 * x, 2), (x, 3)])
    assert [first.structure == other.structure for other in others] == [True, False]
    assert first.structure != Blueprint.of(closure(torch.ones(3), 2), cpu).structure
    close(Blueprint(first.structure, others[0].tensors, first.shared).rebuilt()(), 9)


@pytest.mark.parametrize("failing", ["capture_begin", "work", "capture_end", None])
def test_a_capture_has_its_own_device_and_stream_and_restores_them(monkeypatch, failing):
    events, driver, device = [], cuda.Driver(), torch.device("cuda", 1)

    def noting(name):
        def call(*_, **__):
            assert driver._lock.locked()
            events.append(name)
            if name == failing:
                raise RuntimeError(name)

        return call

    @contextlib.contextmanager
    def entered(what):
        events.append(what)
        try:
            yield
        finally:
            events.append(f"left {what}")

    graph = mock.Mock(capture_begin=noting("capture_begin"), capture_end=noting("capture_end"))
    fake = mock.Mock(device=entered, stream=entered, CUDAGraph=lambda: graph)
    fake.Stream.side_effect = lambda own, priority: f"a stream of {own}"
    fake.memory_reserved.return_value = 0
    monkeypatch.setattr(cuda, "torch", mock.Mock(cuda=fake))
    runs = iter([lambda: events.append("warm-up"), noting("work")])
    with pytest.raises(RuntimeError) if failing else contextlib.nullcontext():
        driver.capture(device, lambda: next(runs)())
    within = ["capture_begin"] + ["work", "capture_end"] * (failing != "capture_begin")
    stream = "a stream of cuda:1"
    assert events == ["warm-up", device, stream, *within, f"left {stream}", f"left {device}"]
    assert not any([driver._lock.locked(), fake.synchronize.called, fake.empty_cache.called])
