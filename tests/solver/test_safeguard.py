"""The default schedule against the paper's bound, and the units of a badly scaled constraint."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_dradmm as dr
from tests.helpers import close
from torch_dradmm import hpe, ops, prox
from torch_dradmm.solver.iteration import safeguard
from torch_dradmm.solver.schedules import Adaptive

DATA = torch.tensor([[2.0, -0.1, -3.0], [0.3, 0.0, 1.0]], dtype=torch.float64)
WEIGHT, TOL = 0.5, 0.05


class Stuck(Adaptive):
    """Its own steps never solve the problem."""

    def next_mu(self, progress):
        return torch.ones_like(progress.mu)


def lasso(**options):
    fit = prox.LeastSquares(data=DATA)
    return dr.DRADMM(prox.L1(WEIGHT), fit, **options)(torch.zeros_like(DATA))


@pytest.fixture
def early_turns(monkeypatch):
    monkeypatch.setattr(safeguard, "FIRST_TURN", 20)
    monkeypatch.setattr(safeguard, "PAUSE", 5)


def test_a_stuck_default_still_ends_within_the_theorems_count(early_turns):
    found = lasso(schedule=Stuck(), beta=1.0, theta=0.9, tol=TOL)
    optimum = torch.nn.functional.softshrink(DATA, WEIGHT)
    assert found.converged.all()
    assert (found.residual <= TOL).all()
    close(found.s - DATA - found.x, found.certificate.r_s, 1e-12)
    close(found.y, optimum, 2 * TOL)
    d0 = float((optimum.square() + (optimum - DATA).square() / 0.9).sum(1).max() / 2)
    solver = dr.DRADMM(prox.L1(WEIGHT), prox.LeastSquares(data=DATA[0]), beta=1.0, theta=0.9)
    step = hpe.ADMMStep(solver, torch.zeros_like(DATA[:1]))
    bound = hpe.Bounds(step, d0).dynamic_iterations(TOL)
    paper = lasso(schedule="paper", beta=1.0, theta=0.9, tol=TOL).iterations.max()
    cycles = 1 + np.ceil(np.log2(hpe.Bounds(step, d0).safe_bound() / TOL))
    turns = (found.iterations.max() - 20) / (safeguard.TURN + 5)
    assert 1 < turns <= paper / safeguard.TURN + cycles <= bound / safeguard.TURN + cycles


def test_without_the_safeguard_that_schedule_fails(early_turns, monkeypatch):
    monkeypatch.setattr(Stuck, "safeguarded", False)
    with pytest.warns(dr.ConvergenceWarning):
        lasso(schedule=Stuck(), beta=1.0, tol=TOL, max_iter=1000)


def test_the_cycles_leave_the_defaults_own_steps_alone(monkeypatch):
    alone = lasso(beta=0.02, tol=1e-6, max_iter=400, callback=lambda now: None)
    monkeypatch.setattr(safeguard, "FIRST_TURN", int(alone.iterations.min()) // 2)
    guarded = lasso(beta=0.02, tol=1e-6)
    close(guarded.s, alone.s, 1e-4)
    assert (guarded.iterations > alone.iterations).all()


@pytest.mark.parametrize("identity", [False, True])
def test_badly_scaled_rows_and_columns_are_evened_out(identity):
    rng = np.random.default_rng(1)
    rows = np.logspace(-2, 2, 6)[:, None]
    C = -np.eye(6) if identity else rows * rng.normal(size=(6, 8)) * np.logspace(-1.5, 1.5, 8)
    D, target = rows * rng.normal(size=(6, 9)), rng.normal(size=9)
    c = D @ rng.normal(size=9)
    y, s = cp.Variable(C.shape[1]), cp.Variable(9)
    objective = cp.Minimize(cp.norm1(y) + cp.sum_squares(s - target) / 2)
    best = cp.Problem(objective, [C / rows @ y + D / rows @ s == c / rows[:, 0]]).solve("CLARABEL")
    C, D, c, target = map(torch.tensor, (C, D, c[None], target[None]))
    fit = prox.LeastSquares(data=target)
    solver = dr.DRADMM(prox.L1(), fit, None if identity else ops.Matrix(C), ops.Matrix(D))
    found = solver(c)
    assert found.iterations < 600
    assert float(found.y.abs().sum() + (found.s - target).square().sum() / 2) == pytest.approx(
        best, rel=5e-3
    )
    # The certificate is in the caller's units.
    close(found.y @ C.T + found.s @ D.T - c, found.certificate.p, 1e-9)
    close(found.s - target - found.x @ D, found.certificate.r_s, 1e-9)
    subgradient = found.certificate.r_y + found.x @ C
    close(subgradient * found.y, found.y.abs(), 1e-9)
    assert solver(c, found).iterations <= 15
