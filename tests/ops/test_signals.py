"""Filter banks, differences and the STFT, with their direct steps; and operators of one's own."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torch_dradmm as dr
from tests.helpers import assert_optimal, assert_slope_of, close, randn
from torch_dradmm import ops, prox
from torch_dradmm.solver.subproblems import banded


def dense(operator, shape):
    return operator(torch.eye(np.prod(shape)).double().view(-1, *shape)).flatten(1).T.numpy()


@pytest.mark.parametrize("taps", [(4,), (3, 2), (2, 3, 3)])
def test_conv_is_scipys_convolution_summed_over_the_inputs(taps):
    filters, x = randn(2, 3, *taps), randn(1, 3, *[5] * len(taps))
    expected = [
        sum(ndimage.convolve(x[0, i], filters[o, i], mode="wrap") for i in range(3))
        for o in range(2)
    ]
    close(ops.Conv(filters)(x)[0], np.stack(expected))


@pytest.mark.parametrize("front", ["none", "Crop", "Mask", "Blur"])
@pytest.mark.parametrize(("outputs", "inputs"), [(1, 3), (2, 3), (3, 2), (3, 1)])
def test_a_bank_has_a_direct_step_that_leads_to_the_optimum(outputs, inputs, front):
    filters, shape = randn(outputs, inputs, 3, 2), (inputs, 6, 5)
    fronts = {"Crop": ops.Crop(1), "Mask": ops.Mask(torch.rand(6, 5) < 0.7)}
    fronts |= {"none": ops.Identity(), "Blur": ops.Blur(torch.rand(2, 2).double())}
    A = fronts[front] @ ops.Conv(filters - filters.mean((2, 3), keepdim=True))
    b, x = A(randn(2, *shape)), cp.Variable(np.prod(shape))
    solution = dr.Reconstruction(A, prox.L1(0.3), rtol=1e-7).solve(b)
    assert solution.subproblems["s"] == ("FFT" if inputs == 1 else "block FFT")
    misfit = dense(A, shape) @ x - b[1].numpy().ravel()
    assert_optimal(cp.sum_squares(misfit) / 2 + 0.3 * cp.norm1(x), x, solution.s[1])


def test_a_bank_and_a_prior_that_both_lose_the_mean_leave_it_at_zero():
    filters = randn(2, 2, 3)
    A = ops.Conv(filters - filters.mean(2, keepdim=True))
    b, x = randn(1, 2, 9), cp.Variable(18)
    solution = dr.Reconstruction(A, prox.TV(0.3), rtol=1e-7).solve(b)
    tv = cp.norm1(dense(ops.Gradient(), (2, 9)) @ x)
    assert_optimal(
        cp.sum_squares(dense(A, (2, 9)) @ x - b.numpy().ravel()) / 2 + 0.3 * tv, x, solution.s
    )
    close(solution.s.mean(2), 0, 1e-8)


@pytest.mark.parametrize("priors", [[prox.L1(0.3)], [prox.L1(0.3), prox.TV(0.1)]])
@pytest.mark.parametrize("cropped", [False, True])
@pytest.mark.parametrize("spatial", [(20, 35), (4, 6, 9)])
def test_the_kernel_for_a_dictionary_takes_the_plain_steps(spatial, cropped, priors, monkeypatch):
    A = ops.Conv(randn(2, 1, 3, *[3] * len(spatial)))
    A = ops.Crop(1) @ A if cropped else A
    layer, b = dr.Reconstruction(A, priors, unroll=7), A(randn(2, 3, *spatial))
    fused = layer(b)
    monkeypatch.setenv("DRADMM_FUSED", "0")
    assert layer.solve(b).engine == "plain"
    close(fused, layer(b), 1e-9)


def test_sparse_coding_ends_at_a_sparse_code_whose_certificate_holds():
    A, weight = ops.Conv(randn(1, 8, 3, 3) / 3), 0.5
    b, x = randn(1, 1, 8, 8), cp.Variable(512)
    solution = dr.Reconstruction(A, prox.L1(weight)).solve(b)
    s, found = solution.s, solution.certificate
    assert (s == 0).double().mean() > 0.8
    close(A.adjoint(A(s) - b) - solution.x, found.r_s)
    close((found.r_y - solution.x) * s, weight * s.abs())
    fit = cp.sum_squares(dense(A, (8, 8, 8)) @ x - b.numpy().ravel()) / 2
    assert_optimal(fit + weight * cp.norm1(x), x, s, rtol=4e-3)


@pytest.mark.parametrize("options", [{"rtol": 1e-9}, {"unroll": 3}])
@pytest.mark.parametrize(("outputs", "cropped"), [(1, False), (1, True), (2, False)])
def test_a_wide_banks_filters_get_their_gradient(outputs, cropped, options):
    filters = randn(outputs, 3, 2, 2).requires_grad_()
    A = ops.Crop(1) @ ops.Conv(filters) if cropped else ops.Conv(filters)
    b = A(randn(1, 3, 6, 6)).detach().requires_grad_()
    layer = dr.Reconstruction(A, prox.ElasticNet(0.2, 0.5), **options)
    assert_slope_of(lambda: layer(b), [filters, b], 1e-5, 1e-3)


def test_a_stack_takes_a_measurement_for_each_part():
    parts = [ops.Downsample(2), ops.Crop(1) @ ops.Conv(randn(2, 1, 3, 3))]
    b, x = [A(randn(1, 1, 6, 6)) for A in parts], cp.Variable(36)
    found = dr.Reconstruction(ops.Stack(parts), prox.L1(0.2), rtol=1e-7)(b)
    misfits = [dense(A, (1, 6, 6)) @ x - y.numpy().ravel() for A, y in zip(parts, b, strict=True)]
    assert_optimal(cp.sum_squares(cp.hstack(misfits)) / 2 + 0.2 * cp.norm1(x), x, found)


@given(length=st.integers(5, 900), width=st.integers(1, 4))
def test_both_banded_solvers_agree_with_a_dense_one(length, width):
    band, right = randn(2, length, width + 1), randn(2, length)
    band[..., 0] = 30
    for offset in range(1, width + 1):
        band[:, length - offset :, offset] = 0
    upper = sum(torch.diag_embed(band[:, : length - k, k], k) for k in range(width + 1))
    expected = torch.linalg.solve(upper + upper.triu(1).mT, right)
    close(banded._by_lapack(band)(right), expected)
    close(banded._by_dissection(*banded._blocks(band))(right), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("order", "weight", "gaps"), [(1, 5, 0), (2, 50, 0), (2, 50, 0.3), (3, 90, 0)]
)
def test_a_trend_filter_is_solved_at_the_defaults_in_few_steps(order, weight, gaps, dtype, rng):
    series = np.interp(np.arange(400), [0, 90, 250, 400], [1, -2, 3, 0]) + 0.5 * rng.normal(
        size=400
    )
    seen, x = rng.random(400) >= gaps, cp.Variable(400)
    prior = prox.Analysis(ops.Difference(order), prox.L1(float(weight)))
    b = torch.tensor(seen * series, dtype=dtype)[None]
    solution = dr.Reconstruction(ops.Mask(seen) if gaps else ops.Identity(), prior).solve(b)
    assert (solution.subproblems["s"], solution.iterations < 500) == ("banded", True)
    cost = cp.sum_squares((x - series)[seen]) / 2 + weight * cp.norm1(cp.diff(x, order))
    assert_optimal(cost, x, solution.s.double(), rtol=4e-3)


@given(
    length=st.integers(1, 70),
    window=st.integers(4, 17),
    share=st.floats(0.1, 0.8),
    real=st.booleans(),
)
def test_the_stft_is_a_tight_frame(length, window, share, real):
    x = randn(2, 1, length, dtype=torch.float64 if real else torch.complex128)
    stft = ops.STFT(window, max(int(share * window), 1))
    linear = stft._bind(ops.space.Space.of(x))
    close(stft(x).norm(), x.norm())
    close(linear.transposed(stft(x)), x)
    assert ops.check_adjoint(stft, x) < 1e-12


def test_the_stft_is_torchs_up_to_its_scale():
    x, window = randn(1, 64), torch.hann_window(16, dtype=torch.float64)
    padded = torch.nn.functional.pad(x, (12, 12))
    theirs = torch.stft(padded, 16, 4, window=window, center=False, return_complex=True)
    close(ops.STFT(window, 4)(x)[:, 1:-1], theirs[:, 1:-1] * (2 / 16 / 1.5) ** 0.5)
    close(ops.STFT(window, 4).adjoint(ops.STFT(16)(x)), x)


def test_a_clipped_sound_gets_its_peaks_back():
    sound = sum(torch.sin(torch.arange(2000) * pitch) for pitch in (0.11, 0.37))[None] / 2
    clipped = sound.clamp(-0.7, 0.7)
    bounds = torch.where(clipped <= -0.7, -torch.inf, 0), torch.where(clipped >= 0.7, torch.inf, 0)
    prior = prox.Analysis(ops.STFT(256), prox.L1())
    solution = dr.Reconstruction(ops.Identity(), prior, fidelity=prox.Box(*bounds)).solve(clipped)
    assert solution.subproblems["s"] == "prox"
    assert (solution.s - sound).norm() < 0.2 * (clipped - sound).norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["differences", "columns"])
def test_an_operator_of_ones_own_is_solved_as_the_same_matrix_is(kind, dtype):
    size = 300
    if kind == "differences":
        M = torch.eye(size, dtype=dtype).diff(2).T
        b = (3 * torch.linspace(0, 9, size).sin() + 0.5 * torch.randn(1, size)).to(dtype)
    else:
        M = torch.randn(2 * size, size, dtype=dtype) * 10 ** (6 * torch.rand(size) - 3)
        b = torch.randn(1, 2 * size, dtype=dtype)

    def objective(A):
        parts = (ops.Identity(), prox.Analysis(A, prox.L1(50.0))), (A, prox.L1(0.01))
        return dr.Reconstruction(*parts[kind == "columns"], max_iter=1000).solve(b).objective.item()

    own = ops.as_operator(lambda x: x @ M.T, input_shape=(size,))
    assert objective(own) == pytest.approx(objective(ops.Matrix(M)), rel=4e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ops.Conv(torch.ones(3, 3)), r"filter\[None, None\]"),
        (lambda: ops.Conv(torch.ones(1, 2, 3))(torch.ones(1, 3, 9)), "take 2 channels"),
        (lambda: ops.Conv(torch.ones(1, 1, 3))(torch.ones(1, 1, 9, 9)), "one spatial axis"),
        (lambda: ops.Difference(3)(torch.ones(1, 3)), "more than 3 samples"),
        (lambda: ops.STFT(8, hop=9), "skips samples"),
        (lambda: ops.STFT(8, hop=8)(torch.ones(1, 30)), "smaller hop"),
    ],
)
def test_bad_input_is_refused_by_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_faint_borders_of_ones_own_convolution_cost_no_steps():
    kernel = torch.exp(-(torch.linspace(-4, 4, 21) ** 2) / 2)[None, None]
    A = ops.as_operator(lambda x: torch.nn.functional.conv1d(x, kernel), input_shape=(1, 120))
    b = A((torch.rand(1, 1, 120) < 0.1).float()) + 0.02 * torch.randn(1, 1, 100)
    assert dr.Reconstruction(A, prox.L1(0.05)).solve(b).iterations < 200


@pytest.mark.parametrize("of_differences", [False, True])
def test_a_banded_system_in_float32_takes_wavelets(of_differences):
    b, wavelet = torch.randn(2, 1, 65).cumsum(-1) / 5, ops.Wavelet("db2", 2)
    second = wavelet @ ops.Difference(1) if of_differences else wavelet
    priors = [prox.Analysis(A, prox.L1(0.1)) for A in (ops.Difference(2), second)]
    solution = dr.Reconstruction(ops.Identity(), priors).solve(b)
    assert solution.subproblems["s"] == "banded"
    D, W, s = dense(ops.Difference(2), (1, 65)), dense(second, (1, 65)), cp.Variable(65)
    cost = cp.sum_squares(s - b[0, 0].numpy()) / 2 + 0.1 * (cp.norm1(D @ s) + cp.norm1(W @ s))
    assert solution.objective[0].item() == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve(), 5e-3
    )


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_sample_without_data_is_solved_behind_a_wide_bank(outputs):
    bank, b = dr.ops.Conv(torch.randn(outputs, 4, 3)), torch.randn(2, 4, 12)
    prior, fit = (
        dr.prox.Analysis(bank, dr.prox.L1(0.1)),
        dr.prox.LeastSquares(weight=torch.tensor([1.0, 0.0])),
    )
    x = dr.Reconstruction(dr.ops.Identity(), prior, fidelity=fit)(b, b)
    close(x[:1], dr.Reconstruction(dr.ops.Identity(), prior, rtol=1e-5)(b[:1]), 0.01)
    close(bank(x)[1], 0, 0.01)
