"""`QP`, and linear and quadratic costs in `DRADMM`."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import torch_dradmm as dr
from benchmarks import random_programmes
from tests.helpers import assert_optimal, assert_slope_of, close, randn
from torch_dradmm import ops, prox


@pytest.mark.filterwarnings("ignore::torch_dradmm.ConvergenceWarning")
@pytest.mark.parametrize("kind", random_programmes.KINDS)
@settings(max_examples=5)
@given(seed=st.integers(0, 999))
def test_a_random_programme_gets_its_known_answer(kind, seed):
    programme, answer = random_programmes.draw(seed, kind)
    solution = dr.QP().solve(*programme)
    if isinstance(answer, str):
        assert solution.status == [answer]
    else:
        assert solution.status == ["converged"]
        assert random_programmes.error(solution.s[0].numpy(), programme, answer) < 1e-6


def drawn(rank=5):
    """Two samples with one-sided, two-sided and equality rows. The first three are shared."""
    F, A, middle = randn(rank, 5), randn(9, 5), 0.1 * randn(2, 9)
    width = torch.tensor([0.0] + [0.5] * 8).double()
    lower = (middle - width).index_fill(1, torch.tensor(1), -torch.inf)
    return F.T @ F, 3 * randn(2, 5), A, lower, middle + width


@pytest.mark.parametrize("rank", [0, 2, 5])
def test_the_solution_and_its_multiplier_are_cvxpys(rank):
    P, q, A, lower, upper = drawn(rank)
    solution, x = dr.QP().solve(P, q, A, lower, upper), cp.Variable(5)
    rows = [A.numpy() @ x <= upper[1].numpy(), A.numpy() @ x >= lower[1].clamp_min(-1e3).numpy()]
    cost = cp.quad_form(x, cp.psd_wrap(P.numpy())) / 2 + q[1].numpy() @ x
    assert_optimal(cost, x, solution.s[1], rows, 1e-7)
    close(solution.x[1], rows[1].dual_value - rows[0].dual_value, 1e-5)
    close(solution.objective[1], cost.value)


@pytest.mark.parametrize("rank", [0, 2, 5])
def test_all_five_arguments_get_their_gradient(rank):
    _, q, A, lower, upper = drawn(rank)
    F, shift, widening = randn(rank, 5), torch.zeros_like(lower), torch.zeros_like(lower)
    leaves = [x.requires_grad_() for x in (q, A, shift, widening, *[F][: rank > 0])]

    def solved():
        wider = widening * (lower != upper)
        solution = dr.QP(rtol=1e-11).solve(F.T @ F, q, A, lower + shift - wider, upper + shift)
        return torch.cat([solution.s, solution.x, solution.objective[:, None]], 1)

    assert_slope_of(solved, leaves, 1e-5)


def test_a_solution_that_is_not_unique_has_a_gradient_of_ordinary_size():
    """Only x₀ + x₁ = total is decided, and by the same row twice."""
    total = torch.tensor(1.0).double().requires_grad_()
    x = dr.QP()(None, torch.ones(2).double(), torch.ones(2, 2).double(), total.expand(2), None)
    close(torch.autograd.grad(x[0, 0], total)[0], 0.5, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_sample_has_its_own_status_and_only_solved_ones_a_gradient(dtype):
    P = torch.diag_embed(torch.tensor([[1, 1], [1, 1], [1, 0], [1, 1]], dtype=dtype))
    q = torch.ones(4, 2, dtype=dtype, requires_grad=True)
    A = torch.tensor([[1, 0], [2, 0]], dtype=dtype)
    lower = torch.tensor([[0, 0], [2, 0], [0, 0], [4, 0]], dtype=dtype)
    with pytest.warns(dr.ConvergenceWarning, match="is infeasible"):  # noqa: SIM117
        with pytest.warns(dr.ConvergenceWarning, match="is unbounded"):
            solution = dr.QP().solve(P, q, A, lower, 3.0)
    assert solution.status == ["converged", "infeasible", "unbounded", "infeasible"]
    assert solution.s.dtype == dtype
    close(solution.s[0], [0, -1], 1e-6)
    close(torch.nn.functional.normalize(solution.ray[0][2:3]), [[0, -1]], 1e-6)
    close(torch.autograd.grad(solution.s.sum(), q)[0], [[0, -1], *[[0, 0]] * 3], 1e-6)


def test_a_warm_start_takes_few_steps():
    P, q, *rows = drawn()
    cold = dr.QP().solve(P, q, *rows)
    warm = dr.QP().solve(P, q + 1e-3, *rows, init=cold)
    assert warm.iterations.max() <= 5 < cold.iterations.min()
    close(warm.s, dr.QP()(P, q + 1e-3, *rows, init=cold.s), 1e-7)


def test_it_takes_sparse_matrices_no_constraints_and_a_rounded_p_of_low_rank():
    close(dr.QP()(sparse.eye_array(2), np.array([1.0, -2]), None, None, None), [[-1, 2]], 1e-7)
    F = torch.randn(3, 20)
    x = dr.QP()(F.T @ F, -F.T @ torch.ones(3), torch.eye(20), -5.0, 5.0)
    close(x @ F.T, 1, 1e-4)


@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("lower", [None, -1.0])
def test_a_minimiser_of_any_size_is_found(size, lower):
    q = size * torch.tensor([-1.0, -2, -3]).double()
    close(
        dr.QP()(torch.eye(3).double(), q, torch.eye(3).double(), lower, None) / size,
        -q[None] / size,
        1e-5,
    )


def test_too_few_steps_are_reported():
    with pytest.warns(dr.ConvergenceWarning, match="max_iter"):
        assert dr.QP(max_iter=1).solve(*drawn()).status == ["max_iter"] * 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {0: torch.stack([torch.eye(5), torch.eye(5) - 0.3])},
            "not positive semidefinite: in sample 1",
        ),
        ({0: torch.eye(4)}, r"P has shape \(4, 4\)"),
        ({1: torch.full((5,), torch.nan)}, "q contains NaN"),
        ({3: torch.zeros(3, 9)}, "q has shape"),
        ({4: torch.nan}, "bound is NaN"),
        ({1: torch.zeros(5000)}, "up to 4096 unknowns"),
    ],
)
def test_bad_input_is_refused_by_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        dr.QP()(*[changes.get(i, x) for i, x in enumerate(drawn())])


@pytest.mark.parametrize("rank", [2, 5])
@pytest.mark.parametrize("options", [{"rtol": 1e-9}, {"unroll": 4}])
def test_a_quadratic_cost_in_the_solver(rank, options):
    (_, q, A, lower, upper), F = drawn(), randn(rank, 5).requires_grad_()

    def solved():
        cost = prox.Quadratic(F.T @ F, q.requires_grad_())
        return dr.DRADMM(prox.Box(lower, upper), cost, D=A, **options)()

    if "rtol" in options:
        exact = dr.QP().solve(F.T @ F, q, A, lower, upper)
        close(solved().s, exact.s, 1e-5)
        close(solved().objective, exact.objective, 1e-5)
    assert_slope_of(lambda: solved().s, [F, q], 1e-4, 1e-2)


def test_an_indefinite_quadratic_is_refused_and_an_endless_one_named():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        dr.DRADMM(None, prox.Quadratic(torch.eye(3) - 0.5))()
    cost = prox.Quadratic(torch.diag(torch.tensor([1.0, 0])), torch.ones(2))
    with pytest.warns(dr.ConvergenceWarning, match="unbounded"):
        assert dr.DRADMM(prox.Box(-1, 1), cost, D=torch.eye(2)[:1])().status == ["unbounded"]


@pytest.mark.parametrize("declared", [False, True])
def test_a_linear_programme_converges_with_the_certificate_of_the_callers_problem(declared):
    cost, A = randn(2, 12), torch.rand(4, 12).double()
    b = A @ torch.rand(12).double()
    g = prox.Linear(cost) if declared else lambda v, step: v - step * cost
    D = ops.Stack([ops.Matrix(A), ops.Identity()])
    solver, c = dr.DRADMM([prox.Equality(data=b), prox.NonNegative()], g, D=D), D(0 * cost)
    solution = solver(c)
    best = [optimize.linprog(each, A_eq=A.numpy(), b_eq=b.numpy()).fun for each in cost.numpy()]
    assert (solution.s * cost).sum(1).tolist() == pytest.approx(best, rel=0.01)
    close(cost - D.adjoint(solution.x), solution.certificate.r_s, 1e-6)
    for image, y, p in zip(D(solution.s), solution.y, solution.certificate.p, strict=True):
        close(image - y, p)
    assert solver(c, solution).iterations.max() < solution.iterations.max() / 2


def test_a_sample_without_a_point_passes_no_gradient_through_its_objective_or_rows():
    P, q = torch.eye(1).double(), torch.ones(2, 1).double().requires_grad_()
    A = torch.ones(2, 2, 1).double().requires_grad_()
    lower, upper = torch.tensor([[-9, -9], [2, -9]]), torch.tensor([9, 1])
    with pytest.warns(dr.ConvergenceWarning, match="is infeasible"):
        solution = dr.QP().solve(P, q, A, lower, upper)
    of_q, of_A = torch.autograd.grad(solution.objective.sum() + solution.y.sum(), [q, A])
    # The first sample has x = −q, the objective −q²/2, and the rows −Aq.
    close(of_q, [[-3], [0]], 1e-6)
    close(of_A[..., 0], [[-1, -1], [0, 0]], 1e-6)
