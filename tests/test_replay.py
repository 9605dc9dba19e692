"""CUDA graphs, on a stand-in that replays the recorded operations into the same memory."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_dradmm as dr
from benchmarks.simulated_gpu import Waits
from torch_dradmm._tensors import tensors_of
from torch_dradmm.cli import check
from torch_dradmm.cli.main import main
from torch_dradmm.solver.iteration import compiled, mode, replayed


class Graph(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.overwritten, self.replays = [], [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function._schema.is_mutable and isinstance(args[0], torch.Tensor):
            self.overwritten.append((args[0], args[0].clone()))
        result = function(*args, **(kwargs or {}))
        self.operations += [] if function.is_view else [(function, args, kwargs or {}, result)]
        return result

    def replay(self):
        self.replays += 1
        for function, args, kwargs, result in self.operations:
            new = function(*args, **kwargs)
            for old, value in zip(tree_leaves(result), tree_leaves(new), strict=True):
                old.copy_(value)


@pytest.fixture
def graphs(monkeypatch):
    made = []

    def captured(work):
        with Waits() as waits, Graph() as graph:
            results = work()
        assert waits.calls == []
        for tensor, before in graph.overwritten[::-1]:  # a capture runs nothing
            tensor.copy_(before)
        made.append(graph)
        return graph.replay, results

    monkeypatch.setattr(replayed, "captured", captured)
    monkeypatch.setattr(mode, "can_replay", lambda problem: True)
    monkeypatch.setattr(mode, "can_compile", lambda device: True)
    monkeypatch.setattr(compiled, "_compile", lambda step: step)
    monkeypatch.setenv("DRADMM_FUSED", "0")
    return made


def solve(**options):
    torch.manual_seed(0)
    blur = dr.ops.Crop(1) @ dr.ops.Blur(dr.kernels.disk(1))
    layer = dr.Reconstruction(blur, dr.prox.TV(0.05), history=True, rtol=1e-4, **options)
    return layer.double().solve(torch.rand(3, 2, 10, 10, dtype=torch.float64))


def test_one_graph_takes_all_later_steps_as_beta_and_mu_change(graphs):
    found, expected = solve(compile=True), solve()
    (graph,) = graphs
    assert 5 * graph.replays == found.iterations.max() - 5 > 70
    for mine, theirs in zip(tensors_of(found), tensors_of(expected), strict=True):
        torch.testing.assert_close(mine, theirs)


def test_steps_that_cannot_be_captured_run_as_they_are(graphs, monkeypatch):
    def refuse(work):
        raise RuntimeError("operation not permitted when stream is capturing")

    monkeypatch.setattr(replayed, "captured", refuse)
    with pytest.warns(RuntimeWarning, match="cannot be a CUDA graph"):
        torch.testing.assert_close(solve(compile=True).s, solve().s)


def test_the_check_of_a_device_prints_its_table(capsys):
    assert main(["check", "--device", "cpu", "--batch", "1", "--size", "32"]) == 0
    printed = capsys.readouterr().out
    assert "gradient, implicit" in printed
    assert "All jobs agree" in printed


@pytest.mark.parametrize(("job", "word"), [(lambda b: 1.1 * b, "DIFFERS"), (len, "FAILED")])
def test_the_check_fails_with_a_wrong_device(capsys, monkeypatch, job, word):
    monkeypatch.setattr(check, "_jobs", lambda b, _: [("copy", b, torch.clone, job)])
    assert main(["check", "--device", "cpu"]) == 1
    assert word in capsys.readouterr().out
