"""Stopping, batches, schedules and warm starts."""

import pytest
import torch

import torch_dradmm as dr
from benchmarks.problems import PROBLEMS, iterations
from tests.helpers import close, photograph, randn
from torch_dradmm import ops, prox
from torch_dradmm.solver.iteration import loop


def deblurring(weight=0.01, **options):
    return dr.Reconstruction(
        ops.Blur(dr.kernels.gaussian(1, dtype=torch.float64)), prox.TV(weight), **options
    )


def images(count=1):
    return torch.tensor(photograph(24)) + 0.02 * randn(count, 1, 24, 24)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_schedule_costs_little_and_wins_where_admm_is_slow(name):
    adaptive = iterations(name, "adaptive", size=48)
    if name == "near-parallel subspaces":
        with pytest.warns(dr.ConvergenceWarning):
            iterations(name, "none", max_iter=5 * adaptive)
    else:
        assert adaptive <= 1.2 * iterations(name, "none", size=48)


@pytest.mark.parametrize("options", [{}, {"history": True}, {"schedule": "paper", "rtol": 0.03}])
@pytest.mark.parametrize("chunk", [2**18, 1200])
def test_a_sample_does_not_depend_on_its_neighbours(options, chunk, monkeypatch, device):
    monkeypatch.setattr(loop, "_CPU_CHUNK", chunk)
    b, weights = (
        images(5).to(device),
        torch.tensor([1e-3, 0.3, 0.01, 0.0, 0.05], dtype=torch.float64),
    )
    kernels = torch.rand(5, 1, 3, 3, dtype=torch.float64) + torch.eye(3)
    batch = (
        deblurring(**options)
        .to(device)
        .solve(b, kernel=kernels.to(device), weight=weights.to(device))
    )
    assert len(set(batch.iterations.tolist())) > 2
    for i in range(5):
        layer = dr.Reconstruction(ops.Blur(kernels[i, 0]), prox.TV(weights[i]), **options).to(
            device
        )
        alone = layer.solve(b[i, None])
        assert alone.iterations == batch.iterations[i]
        for name in ("s", "y", "x", "residual"):
            close(getattr(alone, name)[0], getattr(batch, name)[i], 1e-9)
        close(alone.certificate.q[0], batch.certificate.q[i], 1e-9)


def test_converged_samples_leave_the_batch():
    class Watched(prox.Prox):
        samplewise, sizes = True, []

        def forward(self, v, step):
            self.sizes.append(len(v))
            return prox.L1(0.05)(v, step)

    b = torch.cat([torch.zeros(3, 1, 24, 24, dtype=torch.float64), images()])
    solution = dr.Reconstruction(deblurring().operator, Watched()).solve(b)
    assert solution.converged.all()
    assert Watched.sizes[0] == 4
    assert set(Watched.sizes[1:]) == {1}


def test_a_warm_start_goes_on_to_the_same_tolerance_and_is_left_alone():
    b, layer = images(2), deblurring(rtol=1e-4)
    cold = layer.solve(b)
    kept = [part.clone() for part in (b, *cold.iterate)]
    warm = layer.solve(b, cold)
    assert (warm.iterations <= 5).all()
    close(warm.tolerance, cold.tolerance)
    for part, copy in zip((b, *cold.iterate), kept, strict=True):
        assert torch.equal(part, copy)
    close(layer(b, init=b), cold.s, 5e-3)


def test_unrolling_follows_the_same_path_with_and_without_gradients():
    b = images(2)
    with pytest.warns(dr.ConvergenceWarning, match="max_iter") as caught:
        cut = deblurring(max_iter=17).solve(b)
    assert caught[0].filename == __file__
    assert cut.status == ["max_iter"] * 2
    close(deblurring(unroll=17)(b), cut.s)
    close(deblurring(unroll=17)(b.requires_grad_()), cut.s)


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint"])
@pytest.mark.parametrize(
    ("options", "tests"), [({}, 3), ({"schedule": "none", "beta": 0.1}, 0), ({"theta": 1.5}, 3)]
)
def test_the_point_alone_is_the_solutions_with_fewer_tests(options, tests, backward, monkeypatch):
    layer, b = deblurring(unroll=12, backward=backward, **options), images(2).requires_grad_()
    expected, ends, advance = layer.solve(b).s, [], loop.advance
    monkeypatch.setattr(loop, "advance", lambda *given: ends.append(given[2]) or advance(*given))
    found = layer(b)
    assert ends == [1, 5, 10][: 3 if backward == "checkpoint" else tests]
    close(found, expected, 1e-12)
    close(*(torch.autograd.grad(x.square().sum(), b)[0] for x in (found, expected)), 1e-10)


def test_history_callback_progress_and_repr(capsys):
    seen = []
    solution = deblurring(history=True, callback=seen.append, progress=True).solve(images())
    assert [each.iterations.item() for each in seen] == solution.history.iteration.tolist()
    close(torch.stack([each.residual for each in seen]), solution.history.residual)
    assert not torch.equal(seen[0].s, seen[-1].s)
    assert (solution.history.mu[1:].diff(dim=0) <= 0).all()
    assert "100%" in capsys.readouterr().err
    assert "1 converged of 1" in repr(solution)
    stopped = deblurring(callback=lambda now: bool(now.iterations >= 10)).solve(images())
    assert (stopped.status, stopped.iterations.item()) == (["stopped"], 10)


@pytest.mark.parametrize("schedule", ["adaptive", "none"])
def test_a_tolerance_below_float32_ends_soon_with_a_warning(schedule):
    layer = dr.Reconstruction(randn(30, 20).float(), prox.L1(0.1), tol=1e-12, schedule=schedule)
    with pytest.warns(dr.ConvergenceWarning, match="float64"):
        solution = layer.solve(randn(1, 30).float())
    assert not solution.converged.item()
    assert solution.iterations.item() < 1000


def test_a_prox_that_breaks_is_reported():
    with pytest.warns(dr.ConvergenceWarning, match="NaN or Inf"):
        solution = dr.Reconstruction(ops.Identity(), lambda v, step: v / 0).solve(randn(1, 4))
    assert solution.status == ["diverged"]


def test_a_prox_may_return_its_input():
    b = randn(2, 5)
    close(dr.Reconstruction(ops.Identity(), lambda v, step: v, tol=1e-9)(b), b, 1e-8)


def test_the_residual_is_measured_with_the_first_beta():
    solution = deblurring().solve(images())
    found, beta = solution.certificate, solution.beta.item()
    assert solution.last_beta.item() != beta
    close(solution.residual, (found.q.square().sum() / beta + beta * found.p.square().sum()).sqrt())
