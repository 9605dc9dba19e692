"""`Reconstruction` against CVXPY, for each kind of prior, fidelity and splitting."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_dradmm as dr
from tests import catalogue
from tests.helpers import (
    assert_optimal,
    blur_matrix,
    close,
    difference_matrices,
    matrix_of,
    randn,
    total_variation,
)
from torch_dradmm import ops, prox

SHAPE, rng = (6, 5), np.random.default_rng(0)
KERNEL, SEEN = np.array([[0.1, 0.2, 0], [0.1, 0.5, 0.1]]), rng.random(SHAPE) < 0.7
K, (DY, DX) = blur_matrix(KERNEL, SHAPE), difference_matrices(SHAPE)
B, W = rng.poisson(3, SHAPE) * 1.0, rng.random(SHAPE) + 0.1


def solve(operator, priors, b=B, **options):
    solution = dr.Reconstruction(operator, priors, rtol=1e-8, **options).solve(
        torch.tensor(b).reshape(1, -1, *SHAPE)
    )
    assert solution.certified
    return solution


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("fidelity", "model"),
    [
        (None, lambda v, b, w: cp.sum_squares(v - b) / 2),
        (prox.LeastSquares(weight=W), lambda v, b, w: w @ (v - b) ** 2 / 2),
        (prox.L1(), lambda v, b, w: cp.norm1(v - b)),
        (prox.Huber(delta=0.5), lambda v, b, w: cp.sum(cp.huber(v - b, 0.5))),
        (prox.Poisson(background=0.5), lambda v, b, w: cp.sum(v + 0.5) - b @ cp.log(v + 0.5)),
        (prox.L2Ball(4.0), lambda v, b, w: [cp.norm(v - b) <= 4]),
        (prox.Equality(), lambda v, b, w: [v == b]),
    ],
)
def test_fidelities(fidelity, model, masked):
    operator = ops.Mask(SEEN) @ ops.Blur(KERNEL) if masked else ops.Blur(KERNEL)
    solution = solve(operator, prox.TV(0.2), fidelity=fidelity)
    assert solution.subproblems["s"] == "FFT"
    x, rows = cp.Variable(30), SEEN.ravel() | (not masked)
    term, prior = (
        model(K[rows] @ x, B.ravel()[rows], W.ravel()[rows]),
        0.2 * total_variation(x, SHAPE),
    )
    assert_optimal(
        *((prior, x, solution.s, term) if isinstance(term, list) else (prior + term, x, solution.s))
    )


def test_kinds_of_tv_on_colour():
    b, x = rng.random((2, *SHAPE)), cp.Variable((2, 30))
    misfit, parts = cp.sum_squares(x @ K.T - b.reshape(2, 30)) / 2, [x @ DY.T, x @ DX.T]
    lengths = cp.norm(cp.vstack([cp.vec(part, order="C") for part in parts]), axis=0)
    for prior, penalty in [
        (prox.TV(0.05 * W), np.tile(0.05 * W.ravel(), 2) @ lengths),
        (prox.TV(0.05, "anisotropic"), 0.05 * cp.sum(cp.abs(cp.vstack(parts)))),
        (prox.TV(0.05, "coupled"), 0.05 * cp.sum(cp.norm(cp.vstack(parts), axis=0))),
        (prox.HuberTV(0.05, delta=0.1), 0.05 * cp.sum(cp.huber(lengths, 0.1)) / 0.2),
    ]:
        assert_optimal(misfit + penalty, x, solve(ops.Blur(KERNEL), prior, b).s)


@pytest.mark.parametrize("masked", [False, True])
def test_tgv(masked):
    rows = SEEN.ravel() | (not masked)
    solution = solve(
        ops.Mask(SEEN) if masked else ops.Identity(), [prox.TGV(0.5, 0.7), prox.NonNegative()]
    )
    assert solution.subproblems["s"] == "block FFT"
    fields = cp.Variable((3, 30))
    x, down, across = fields
    first = cp.vstack([DY @ x - down, DX @ x - across])
    second = cp.vstack([-DY.T @ down, -DX.T @ across, -(DX.T @ down + DY.T @ across) / 2**0.5])
    penalty = 0.5 * cp.sum(cp.norm(first, axis=0)) + 0.35 * cp.sum(cp.norm(second, axis=0))
    assert_optimal(
        cp.sum_squares((x - B.ravel())[rows]) / 2 + penalty, fields, solution.iterate[0], [x >= 0]
    )
    assert solution.s.shape == (1, 1, *SHAPE)


def test_several_priors_at_once():
    wavelet = ops.Wavelet("db2", 2)
    priors = [prox.TV(0.1), prox.Analysis(wavelet, prox.L1(0.05)), prox.NonNegative()]
    x, transform = cp.Variable(30), matrix_of(lambda e: wavelet(torch.tensor(e)[None, None]), SHAPE)
    objective = (
        cp.sum_squares(K @ x - B.ravel() + 2) / 2
        + 0.1 * total_variation(x, SHAPE)
        + 0.05 * cp.norm1(transform @ x)
    )
    assert_optimal(objective, x, solve(ops.Blur(KERNEL), priors, B - 2).s, [x >= 0])


@pytest.mark.usefixtures("_few_inner_steps")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", catalogue.operators((2, 1, 6, 6), torch.complex128))
def test_every_operator_gives_a_true_certificate(name, dtype, device):
    x = randn(2, 1, 6, 6, dtype=dtype).to(device)
    found = catalogue.operators(x.shape, dtype)
    A = found.get(name, found["Identity"]).to(device)
    b = A(x)
    solution = dr.Reconstruction(A, prox.TV(0.1), rtol=1e-6).solve(b)
    multiplier = solution.x[-1] if isinstance(solution.x, tuple) else solution.x
    # −x is a subgradient of the group norm at ∇s, and balances the misfit's gradient.
    close(A.adjoint(A(solution.s) - b), ops.Gradient().adjoint(multiplier), 1e-4)
    gradient = ops.Gradient()(solution.s)
    assert multiplier.norm(dim=2).max() <= 0.1 + 1e-4
    close(-(multiplier.conj() * gradient).real.sum(2), 0.1 * gradient.norm(dim=2), 1e-4)
