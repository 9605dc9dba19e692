"""The inclusion of the main theorem, recomputed from the problem's data."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_dradmm as dr
from tests.helpers import close, randn
from torch_dradmm import ops, prox

WEIGHT = 0.3


def lasso(square=True, size=5):
    torch.manual_seed(1)
    C = -torch.eye(6, dtype=torch.float64) if square else randn(6, 4)
    return SimpleNamespace(
        A=randn(size + 2, size), b=randn(size + 2), D=randn(6, size), c=randn(1, 6), C=C
    )


def assert_subgradient_of_l1(vector, point, weight=WEIGHT):
    assert vector.abs().max() <= weight + 1e-9
    close(vector[point != 0], weight * point[point != 0].sign(), 1e-9)


def assert_inclusion(p, solution):
    s, y, x, found = solution.s, solution.y, solution.x, solution.certificate
    close(found.r_s, (s @ p.A.T - p.b) @ p.A - x @ p.D, 1e-9)
    assert_subgradient_of_l1(found.r_y + x @ p.C, y)
    close(found.p, y @ p.C.T + s @ p.D.T - p.c, 1e-9)
    close(solution.primal_residual, found.p.norm())
    close(solution.dual_residual, torch.cat([found.r_s, found.r_y], 1).norm())


def assert_optimum(p, solution):
    s, y = cp.Variable(p.D.shape[1]), cp.Variable(p.C.shape[1])
    objective = cp.sum_squares(p.A.numpy() @ s - p.b.numpy()) / 2 + WEIGHT * cp.norm1(y)
    cp.Problem(cp.Minimize(objective), [p.C.numpy() @ y + p.D.numpy() @ s == p.c[0].numpy()]).solve(
        cp.CLARABEL
    )
    close(solution.s[0], s.value, 1e-3)
    close(solution.y[0], y.value, 1e-3)


def solver(p, D=None, **options):
    C = -ops.Identity() if p.C.shape == (6, 6) else ops.Matrix(p.C)
    return dr.DRADMM(
        prox.L1(WEIGHT), prox.LeastSquares(ops.Matrix(p.A), p.b), C, D or ops.Matrix(p.D), **options
    )


@pytest.mark.parametrize("schedule", ["paper", "adaptive", "none"])
@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("theta", [0.7, None])
def test_inclusion_norm_and_optimum(schedule, general, theta):
    p, beta = lasso(square=not general), 0.8
    tol = 0.05 if schedule == "paper" and general else 1e-5
    solution = solver(p, H=0.4 * general, beta=beta, theta=theta, tol=tol, schedule=schedule)(p.c)
    assert_inclusion(p, solution)
    found, H = solution.certificate, 0.4 * general
    alpha = beta * ops.Matrix(p.C).norm(solution.y).item() ** 2
    G = general * (alpha * torch.eye(p.C.shape[1], dtype=torch.float64) - beta * p.C.T @ p.C)
    close(found.r_s, H * found.b)
    close(found.r_y, found.a @ G + found.q @ p.C)
    squared = (
        H * found.b.square().sum() + (found.a @ G * found.a).sum() + found.q.square().sum() / beta
    )
    close(solution.residual, (squared + beta * solution.theta * found.p.square().sum()).sqrt())
    assert solution.converged.item()
    assert solution.residual.item() <= tol
    if tol < 1e-3:
        assert_optimum(p, solution)


@given(
    steps=st.integers(1, 30),
    beta=st.none() | st.floats(0.05, 20),
    theta=st.none() | st.floats(0.05, 1.61),
    schedule=st.sampled_from(["paper", "adaptive", "none"]),
    square=st.booleans(),
)
def test_inclusion_holds_after_any_number_of_steps_from_any_start(
    steps, beta, theta, schedule, square
):
    p = lasso(square)
    init = randn(1, 5), randn(1, p.C.shape[1]), randn(1, 6)
    solution = solver(p, beta=beta, theta=theta, schedule=schedule, unroll=steps)(p.c, init)
    assert_inclusion(p, solution)
    assert solution.iterations.item() == steps


def test_the_error_of_cg_enters_the_residual():
    p = lasso(size=80)
    with pytest.warns(dr.ConvergenceWarning):
        early = solver(p, D=lambda s: s @ p.D.T, beta=1.0, max_iter=3)(p.c)
    assert early.subproblems["s"] == "CG"
    assert_inclusion(p, early)
    found = early.certificate
    exact_part = found.q.square().sum() + found.p.square().sum()
    assert found.r_s.norm() > 1e-3
    assert early.residual**2 >= exact_part + found.r_s.square().sum() / (
        1.1 * torch.linalg.matrix_norm(p.D, 2) ** 2
    )
    assert_optimum(p, solver(p, D=lambda s: s @ p.D.T, tol=1e-6)(p.c))


def test_a_general_g_is_solved_inexactly_and_says_so():
    p, root = lasso(square=False), randn(4, 4)
    solution = solver(p, G=root @ root.T, H=torch.eye(5, dtype=torch.float64), tol=1e-6)(p.c)
    assert solution.subproblems == {"s": "CG", "y": "proximal gradient"}
    assert_inclusion(p, solution)
    assert_optimum(p, solution)


@pytest.mark.parametrize("schedule", ["paper", "adaptive"])
def test_a_linearised_h_follows_mu(schedule):
    """Basis pursuit with the matrix as D, so that the s-step is a prox only through H."""
    D, truth = (
        randn(12, 16) / 3,
        torch.zeros(1, 16, dtype=torch.float64).index_fill(1, torch.tensor([2, 9]), 1),
    )
    problem = dr.DRADMM(
        prox.Equality(),
        prox.L1(),
        D=D,
        beta=0.5,
        tol=0.01 if schedule == "paper" else 1e-4,
        schedule=schedule,
    )
    solution = problem(truth @ D.T)
    assert solution.subproblems["s"] == "linearized prox"
    assert_subgradient_of_l1(solution.certificate.r_s + solution.x @ D, solution.s, 1.0)
    H = 0.5 * (ops.Matrix(D).norm(truth) ** 2 * torch.eye(16, dtype=D.dtype) - D.T @ D)
    close(solution.certificate.r_s, solution.certificate.b @ H)
    close(solution.s, truth, 5 * solution.tolerance.item())


@pytest.mark.parametrize(
    ("A", "D", "name"),
    [
        (ops.Mask(torch.arange(8) % 3 > 0), ops.Identity(), "diagonal"),
        (ops.Blur([0.2, 0.5, 0.3]), ops.Gradient(), "FFT"),
        (ops.Identity(), ops.Gradient(boundary="neumann"), "DCT"),
        (
            ops.Matrix(np.sin(np.arange(40.0) ** 2).reshape(5, 8)),
            2 * ops.Identity(),
            "dense eigendecomposition",
        ),
        (
            ops.Matrix(np.sin(np.arange(80.0) ** 2).reshape(10, 8)),
            ops.Identity(),
            "dense eigendecomposition",
        ),
        (ops.Matrix(np.sin(np.arange(40.0) ** 2).reshape(5, 8)), ops.Gradient(), "dense Cholesky"),
        (ops.Mask(torch.arange(8) % 3 > 0), ops.Gradient(), "preconditioned CG"),
    ],
)
def test_each_subproblem_solver_is_chosen_by_structure_and_exact(A, D, name, device):
    A, D = A.to(device), D.to(device)
    b = A(randn(3, 8).to(device))
    solution = dr.DRADMM(prox.L1(WEIGHT), prox.LeastSquares(A, b), D=D, unroll=7)()
    assert solution.subproblems["s"] == name
    close(A.adjoint(A(solution.s) - b), D.adjoint(solution.x), 1e-9)


def test_a_stack_has_a_variable_and_a_penalty_for_each_block():
    b, D = randn(2, 1, 9), ops.Stack([ops.Gradient(), ops.Identity()])
    problem = dr.DRADMM(
        [prox.L1(WEIGHT), prox.NonNegative()],
        prox.LeastSquares(data=b),
        D=D,
        beta=[2.0, 0.5],
        tol=1e-8,
    )
    solution = problem(tuple(torch.zeros_like(block) for block in D(b)))
    close(solution.s - b, D.adjoint(solution.x))
    assert_subgradient_of_l1(solution.certificate.r_y[0] - solution.x[0], solution.y[0])
    close(solution.y[1], solution.s, 1e-7)
    assert solution.y[1].min() == 0


@pytest.mark.parametrize("schedule", ["paper", "adaptive", "none"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_infeasible_problem_never_converges(schedule, dtype):
    problem = dr.DRADMM(
        prox.Box(1, 2), prox.Box(-2, -1), schedule=schedule, rtol=1e-2, max_iter=400
    )
    solution = None
    for _ in range(2):  # not from its own diverging multiplier either
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = problem(torch.zeros(1, 3, dtype=dtype), solution)
        assert not solution.converged.item()
        assert [w.category for w in caught] == [dr.ConvergenceWarning]
        assert solution.primal_residual.item() >= 12**0.5 - 1e-5
