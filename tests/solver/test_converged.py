"""What "converged" promises, and the names of the problems that have no solution."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from skimage import data, transform

import torch_dradmm as dr
from benchmarks import random_problems, singular_problems
from tests import catalogue
from tests.helpers import close, photograph, photographed, randn
from torch_dradmm import ops, prox


@pytest.mark.filterwarnings("ignore::torch_dradmm.ConvergenceWarning")
@pytest.mark.parametrize("regime", random_problems.REGIMES)
def test_random_problems_converge_to_the_optimum(regime):
    dtypes = torch.float32, torch.float64
    outcomes = [random_problems.solve(seed, regime, dtypes[seed % 2]) for seed in range(6)]
    errors = [each.error for each in outcomes if each.status == "converged"]
    assert len(errors) >= 5
    assert max(errors) < 0.01


@pytest.mark.filterwarnings("ignore::torch_dradmm.ConvergenceWarning")
@pytest.mark.parametrize("sort", singular_problems.SORTS)
@settings(max_examples=3)
@given(seed=st.integers(0, 999), dtype=st.sampled_from([torch.float32, torch.float64]))
def test_a_shared_null_space_does_not_lead_the_solver_astray(sort, seed, dtype):
    outcome = singular_problems.solve(seed, sort, dtype)
    assert (outcome.status, outcome.error < 0.01) == ("converged", True)


@pytest.mark.filterwarnings("ignore::torch_dradmm.ConvergenceWarning")
def test_a_start_far_along_the_null_space_does_not_pass_for_an_exact_fit():
    difference, b = ops.as_operator(lambda x: x - x.roll(1, -1)), torch.randn(1, 30)
    layer = dr.Reconstruction(difference, prox.Analysis(difference, prox.L1(0.3)), max_iter=200)
    far, near = layer.solve(b, torch.full((1, 30), 1e7)), layer.solve(b)
    assert near.converged
    assert not far.converged or far.objective <= 1.01 * near.objective


@pytest.mark.parametrize("background", [0.0, 0.1])
@pytest.mark.parametrize("name", ["Identity", "Blur", "Crop", "Mask", "Radon"])
def test_a_converged_poisson_solve_lies_in_its_domain(name, background):
    A = catalogue.operators((2, 1, 12, 12), torch.float32)[name]
    counts = torch.poisson(A(20.0 * (torch.rand(2, 1, 12, 12) < 0.05)).relu() + background)
    fidelity = prox.Poisson(background=background)
    solution = dr.Reconstruction(A, prox.TV(0.1), fidelity=fidelity).solve(counts)
    assert solution.converged.all()
    assert (A(solution.s) + background).min() >= 0


@given(offset=st.floats(0, 1e5), unit=st.floats(-6, 6))
def test_neither_offset_nor_units_change_the_answer(offset, unit):
    b, unit = torch.tensor(photograph(12))[None, None] + 0.02 * randn(1, 1, 12, 12), 10**unit
    blur = ops.Blur(dr.kernels.gaussian(0.8, dtype=torch.float64))
    best = dr.Reconstruction(blur, prox.TV(0.01), tol=1e-6).solve(b).objective
    x = dr.Reconstruction(blur, prox.TV(0.01 * unit))(unit * (b + offset)) / unit - offset
    value = (blur(x) - b).square().sum() / 2 + 0.01 * ops.Gradient()(x).norm(dim=2).sum()
    assert -1e-5 < value / best - 1 < 0.005


@pytest.mark.parametrize("front_end", ["layer", "solver"])
@given(seed=st.integers(0, 999))
def test_columns_of_any_scale_are_solved_or_not_called_converged(front_end, seed):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-4, 4, 5)
    A = (rng.normal(size=(40, 5)) + np.array([5, 0, 0, 0, 0])) * scales
    b = A @ (np.array([10, 1, 2, -0.1, 1]) / scales) + 0.1 * rng.normal(size=40)
    best = optimize.nnls(A / scales, b)[1] ** 2 / 2
    if front_end == "layer":
        solution = dr.Reconstruction(A, prox.NonNegative()).solve(torch.tensor(b)[None])
    else:
        with warnings.catch_warnings(action="ignore", category=dr.ConvergenceWarning):
            solution = dr.DRADMM(prox.NonNegative(), prox.LeastSquares(A, b), max_iter=300)()
    s = solution.s[0].numpy()
    assert not solution.converged or np.sum((A @ s - b) ** 2) / 2 == pytest.approx(best, rel=0.01)


def test_pixels_beyond_the_frame_must_climb_to_an_offset_too():
    outcome = random_problems.solve(1008, "offset", torch.float64)
    assert (outcome.status, outcome.error < 0.01) == ("converged", True)


def test_an_equilibrated_solution_is_in_the_callers_units():
    A, b = randn(12, 4) * torch.tensor([1e3, 1, 1, 1e-2]), randn(1, 12)
    layer = dr.Reconstruction(A, prox.L1(0.05), rtol=1e-7)
    solution = layer.solve(b)
    close((solution.s @ A.T - b) @ A, solution.x, 1e-7)
    close(solution.s - solution.y, solution.certificate.p)
    assert (solution.certificate.r_y - solution.x).abs().max() <= 0.05 + 1e-9
    assert layer.solve(b, solution).iterations <= 5


def test_a_slice_of_low_contrast_is_solved():
    phantom = transform.resize(data.shepp_logan_phantom(), (24, 24))
    disk = np.hypot(*np.indices((24, 24)) - 12) < 11
    radon = ops.Radon(np.arange(0, 180, 10.0))
    b = radon(torch.tensor(disk * (1 + 0.02 * phantom))[None, None]) + 0.003 * randn(1, 1, 24, 18)

    def value(x):
        return (radon(x) - b).square().sum() / 2 + 0.003 * ops.Gradient()(x).norm(dim=2).sum()

    default, tight = (
        value(dr.reconstruct_ct(b, weight=0.003, **o)).item() for o in ({}, {"rtol": 2e-4})
    )
    assert default == pytest.approx(tight, rel=0.01)


@pytest.mark.usefixtures("_few_inner_steps")
@pytest.mark.parametrize(
    "name", [name for name in (*catalogue.priors(), *catalogue.fidelities()) if name != "Denoiser"]
)
def test_the_gap_covers_the_distance_from_the_optimum(name):
    prior, fidelity = catalogue.priors().get(name, prox.TV(0.1)), catalogue.fidelities().get(name)
    blur, b = ops.Blur(dr.kernels.gaussian(0.4, dtype=torch.float64)), randn(2, 1, 6, 6).abs()
    early, late = (
        dr.Reconstruction(blur, prior, fidelity=fidelity, unroll=steps, schedule="none").solve(b)
        for steps in (12, 600)
    )
    assert ((early.objective - late.objective).abs() <= 1.5 * early.gap + 1e-9).all()
    assert (late.gap <= 0.004 * late.objective).all()


def test_the_objective_is_the_stated_one():
    b = randn(1, 1, 6, 6).abs()
    layer = dr.Reconstruction(ops.Identity(), prox.TV(0.1), fidelity=prox.Poisson(), unroll=9)
    solution = layer.solve(b)
    s = solution.s
    deviance = (s - b - b * (s / b).log()).sum()
    close(solution.objective, deviance + 0.1 * ops.Gradient()(s).norm(dim=2).sum())


def test_no_floor_raises_the_tolerance():
    kernel = dr.kernels.gaussian(1.5).numpy()
    b = photographed(photograph(48), kernel, 0.01)[0] + 3000
    double = dr.deblur(b, kernel, return_solution=True)[1]
    with pytest.warns(dr.ConvergenceWarning, match="offset"):
        single = dr.deblur(b.astype("float32"), kernel, return_solution=True)[1]
    assert single.status == ["precision"]
    assert single.tolerance.item() == pytest.approx(double.tolerance.item(), rel=0.3)


@pytest.mark.parametrize("weight", [1e-12, 1e-20, 1e-38])
def test_a_collapsed_weight_acts_as_zero(weight):
    blur = ops.Blur(dr.kernels.gaussian(1.5))
    b = blur(torch.rand(1, 1, 16, 16)) + 0.02 * torch.randn(1, 1, 16, 16)
    tiny, zero = (dr.Reconstruction(blur, prox.TV(w), unroll=200).solve(b) for w in (weight, 0.0))
    assert tiny.beta == zero.beta
    assert (blur(tiny.s) - b).norm() < (blur(b) - b).norm()


def test_sparse_recovery_copes_with_unequal_columns_and_missing_equations():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(40, 80)), np.zeros(80)
    truth[:4], scales = 1, 10 ** rng.uniform(-3, 3, 80)
    close(dr.sparse_recover(A @ truth, A * scales) * scales, truth, 1e-3)
    noisy = A @ truth + 0.05 * rng.normal(size=40)
    for keywords in ({}, {"noise": 0.05}):
        close(dr.sparse_recover(noisy, A * scales, **keywords) * scales, truth, 0.1)
    noisy[:5] = np.nan
    close(
        dr.sparse_recover(np.ma.masked_invalid(noisy), A, weight=0.3),
        dr.sparse_recover(noisy[5:], A[5:], weight=0.3),
        1e-3,
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_infeasible_problem_is_named_with_a_separating_hyperplane(dtype):
    """No x in [0, 1]³ has both x₀ + x₁ + x₂ = total and x₀ = x₁, once the total exceeds 3."""
    A = torch.tensor([[1, 1, 1], [1, -1, 0]], dtype=dtype)
    b = torch.tensor([[4, 0], [2.999, 0]], dtype=dtype)
    with pytest.warns(dr.ConvergenceWarning, match="1 of 2 .* is infeasible"):
        solution = dr.DRADMM(prox.Equality(), prox.Box(0, 1), D=A)(b)
    assert solution.status == ["infeasible", "converged"]
    w = solution.certificate.p[0]
    assert (w @ A).clamp(max=0).sum() - w @ b[0] > 0  # the least ⟨w, As − b⟩ on the box


def test_priors_that_exclude_each_other_are_infeasible():
    layer = dr.Reconstruction(ops.Identity(), [prox.L2Ball(1.0), prox.Box(2, 3), prox.TV(0.1)])
    with pytest.warns(dr.ConvergenceWarning, match="is infeasible"):
        solution = layer.solve(torch.rand(1, 1, 5))
    assert (solution.status, solution.iterations < 1000) == (["infeasible"], True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unbounded_problem_is_named_with_its_ray(dtype):
    cost = torch.tensor([[1, -2, 0.5], [1, 2, 0.5]], dtype=dtype)
    solver = dr.DRADMM(prox.NonNegative(), lambda v, step: v - step * cost)
    with pytest.warns(dr.ConvergenceWarning, match="1 of 2 .* is unbounded"):
        solution = solver(torch.zeros(2, 3, dtype=dtype))
    assert solution.status == ["unbounded", "converged"]
    ray = solution.ray[0][0] / solution.ray[0][0].norm()
    assert ray @ cost[0] < -1
    assert ray.min() > -1e-3


def test_a_distant_optimum_is_not_called_unbounded():
    solver = dr.DRADMM(prox.Box(0, 300), lambda v, step: v + step, beta=1.0)
    close(solver(torch.zeros(1, 2, dtype=torch.float64)).s, 300, 0.1)
