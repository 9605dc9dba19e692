import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_dradmm as dr
from tests import catalogue
from tests.helpers import (
    assert_optimal,
    assert_slope_of,
    blur_matrix,
    close,
    difference_matrices,
    matrix_of,
    randn,
)
from torch_dradmm import ops, prox

rng = np.random.default_rng(0)
W, B, A, K = (
    rng.random((4, 6)),
    rng.poisson(2, (4, 6)) * 1.0,
    rng.normal(size=(3, 6)),
    rng.random((2, 3)),
)
WAVELET = matrix_of(lambda x: np.stack(pywt.dwt2(x, "haar", "periodization")[1]), (4, 6))


def flat(x):
    return cp.vec(x, order="C")


# Each is (the prox, its function or constraints on a 4×6 matrix).
CASES = {
    "L1": (prox.L1(W), lambda x: cp.sum(cp.multiply(W, cp.abs(x)))),
    "L21": (prox.L21(0.8), lambda x: 0.8 * cp.sum(cp.norm(x, axis=0))),
    "L21 over rows": (prox.L21(0.8, dim=-1), lambda x: 0.8 * cp.sum(cp.norm(x, axis=1))),
    "Huber": (prox.Huber(0.8, delta=0.3), lambda x: 0.8 * cp.sum(cp.huber(x, 0.3)) / 0.6),
    "ElasticNet": (
        prox.ElasticNet(0.4, 0.5),
        lambda x: 0.4 * cp.sum(cp.abs(x)) + 0.25 * cp.sum_squares(x),
    ),
    "GroupL1": (
        prox.GroupL1([[0.5, 2.0]], groups=[0, 1, 0, 1, 1, 1]),
        lambda x: cp.sum(
            0.5 * cp.norm(x[:, [0, 2]], axis=1) + 2 * cp.norm(x[:, [1, 3, 4, 5]], axis=1)
        ),
    ),
    "NuclearNorm": (prox.NuclearNorm(2.0), lambda x: 2 * cp.normNuc(x)),
    "WaveletL1": (prox.WaveletL1(0.8, "haar", 1), lambda x: 0.8 * cp.norm1(WAVELET @ flat(x))),
    "Box": (prox.Box(-W, 0.2), lambda x: [x >= -W, x <= 0.2]),
    "NonNegative": (prox.NonNegative(), lambda x: [x >= 0]),
    "L2Ball": (prox.L2Ball(1.5), lambda x: [cp.norm(x, "fro") <= 1.5]),
    "Simplex": (prox.Simplex(2.0), lambda x: [x >= 0, cp.sum(x, axis=1) == 2]),
    "weighted LeastSquares": (
        prox.LeastSquares(data=B, weight=W),
        lambda x: cp.sum(cp.multiply(W, (x - B) ** 2)) / 2,
    ),
    "LeastSquares of a Matrix": (
        prox.LeastSquares(A, B[:, :3]),
        lambda x: cp.sum_squares(x @ A.T - B[:, :3]) / 2,
    ),
    "LeastSquares of a Blur": (
        prox.LeastSquares(ops.Blur(K), B),
        lambda x: cp.sum_squares(blur_matrix(K, (4, 6)) @ flat(x) - B.ravel()) / 2,
    ),
    "Poisson": (
        prox.Poisson(data=B, background=0.3),
        lambda x: cp.sum(x - cp.multiply(B, cp.log(x + 0.3))),
    ),
    "Equality of a Matrix": (prox.Equality(A, B[:, :3]), lambda x: [x @ A.T == B[:, :3]]),
    "Equality of a Mask": (
        prox.Equality(ops.Mask(W > 0.5), B),
        lambda x: [x[W > 0.5] == B[W > 0.5]],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_cvxpy(name, device):
    layer, model = CASES[name]
    v, x = randn(1, 1, 4, 6), cp.Variable((4, 6))
    term = model(x)
    objective, constraints = (0, term) if isinstance(term, list) else (0.7 * term, [])
    problem = cp.Problem(
        cp.Minimize(objective + cp.sum_squares(x - v[0, 0].numpy()) / 2), constraints
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    close(layer.to(device)(v.to(device), 0.7)[0, 0], x.value, 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_gradients_are_right_and_finite_on_flat_inputs(name):
    layer = CASES[name][0].cpu()
    step = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        layer, (randn(2, 1, 4, 6).requires_grad_(), step), fast_mode=True
    )
    for level in (0.0, 1e-25, 3.0):
        v = torch.full((1, 1, 4, 6), level, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.grad(layer(v, step).square().sum(), v)[0].isfinite().all()


@pytest.mark.parametrize("shape", [(1, 3, 5), (1, 5, 3), (1, 4, 4)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_nuclear_norms_own_backward(shape, dtype):
    weight = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    for v in (randn(*shape, dtype=dtype), 3 * torch.eye(*shape[1:], dtype=dtype)[None]):  # ties too
        assert torch.autograd.gradcheck(
            lambda v, w: prox.NuclearNorm(w)(v), (v.requires_grad_(), weight)
        )


@given(step=st.floats(0.01, 10), weight=st.floats(0, 3), complex_=st.booleans())
def test_moreau_identity(step, weight, complex_):
    """A norm's prox leaves what the projection onto the dual ball removes."""
    v = randn(2, 1, 3, 5, dtype=torch.complex128 if complex_ else torch.float64)
    for layer, size in (
        (prox.L1(weight), v.abs()),
        (prox.L21(weight), v.norm(dim=2, keepdim=True)),
    ):
        close(layer(v, step) + v * (step * weight / size).clamp(max=1), v)


@given(step=st.floats(0.01, 10))
def test_every_prox_is_firmly_nonexpansive(step):
    a, b = randn(2, 2, 1, 4, 6)
    for name, (layer, _) in CASES.items():
        change = layer.cpu()(a, step) - layer(b, step)
        assert (change * (a - b - change)).sum() >= -1e-9, name


def test_weights_per_sample_and_their_ambiguity():
    close(prox.L1(torch.tensor([1.0, 2.0]))(torch.full((2, 3), 5.0)), [[4] * 3, [3] * 3])
    with pytest.raises(ValueError, match="each sample or for each entry"):
        prox.L1(torch.tensor([1.0, 2.0]))(torch.ones(2, 2))


@pytest.mark.parametrize("name", ["TV", "HuberTV", "TGV", "Analysis"])
def test_priors_that_need_splitting_say_so(name):
    with pytest.raises(ValueError, match="Reconstruction"):
        catalogue.priors()[name](torch.ones(1, 1, 4, 6), 1.0)


@pytest.mark.parametrize("kind", ["isotropic", "anisotropic"])
def test_tv_with_a_weight_for_each_direction_and_place(kind):
    b, weight = randn(1, 1, 6, 5), 0.3 * torch.rand(1, 1, 2, 6, 5).double() ** 3
    weight[0, 0, 0, :2] = 0
    found = dr.Reconstruction(dr.ops.Identity(), prox.TV(weight, kind), rtol=1e-7)(b)
    x = cp.Variable(30)
    steps = cp.vstack([D @ x for D in difference_matrices((6, 5))])
    weighted = cp.multiply(weight.numpy().reshape(2, 30), steps)
    tv = cp.sum(cp.norm(weighted, axis=0) if kind == "isotropic" else cp.abs(weighted))
    assert_optimal(cp.sum_squares(x - b.numpy().ravel()) / 2 + tv, x, found)


@pytest.mark.parametrize("build", [prox.TV, lambda w: prox.HuberTV(w, delta=0.3)])
def test_weights_for_directions_have_gradients_and_agree_with_one_for_all(build):
    b, weight = randn(1, 1, 6, 5).requires_grad_(), torch.full((1, 1, 2, 1, 1), 0.4).double()

    def restored(weight):
        return dr.Reconstruction(dr.ops.Identity(), build(weight), unroll=4).solve(b)

    close(restored(weight).s, restored(0.4).s, 1e-7)
    close(restored(weight).objective, restored(0.4).objective, 1e-6)
    weight = (weight * torch.rand(2, 6, 5)).requires_grad_()
    assert_slope_of(lambda: restored(weight).s, [b, weight])
