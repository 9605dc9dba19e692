import pytest
import torch
from torch.autograd import gradcheck

import torch_dradmm as dr
from tests import catalogue
from tests.helpers import close, photograph, randn
from torch_dradmm import ops, prox


def leaf(x):
    return torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_()


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("weight_shape", [(), (2,), (2, 1, 6, 5)])
def test_unrolled_layer(backward, weight_shape):
    operator = (
        ops.Crop(1) @ ops.Blur(torch.ones(3, 3)) if weight_shape else ops.Blur(torch.ones(3, 3))
    )
    layer = dr.Reconstruction(operator, prox.TV(), unroll=7, backward=backward)
    b = randn(2, 1, 4, 3) if weight_shape else randn(2, 1, 6, 5)
    inputs = leaf(b), leaf(torch.rand(2, 1, 3, 3)), leaf(0.1 + 0.2 * torch.rand(weight_shape))
    assert gradcheck(lambda b, k, w: layer(b, kernel=k, weight=w), inputs, fast_mode=True)


@pytest.mark.parametrize("kind", ["matrix", "callable", "identity", "linearized"])
def test_unrolled_solver_with_respect_to_everything(kind):
    def solve(c, A, b, D, weight, beta, theta, y0):
        operator = {"callable": lambda s: s @ D.T, "identity": ops.Identity()}.get(kind, D)
        C = D.T if kind == "linearized" else None
        solver = dr.DRADMM(
            prox.L1(weight),
            prox.LeastSquares(A, b),
            C,
            operator,
            H=0.2,
            beta=beta,
            theta=theta,
            unroll=4,
        )
        solution = solver(c, (None, y0, None))
        return solution.s, solution.y, solution.x

    inputs = randn(2, 4), randn(3, 4), randn(3), randn(4, 4), 0.1, 0.8, 1.2, randn(2, 4)
    assert gradcheck(solve, tuple(map(leaf, inputs)), fast_mode=True)


def test_per_step_parameters_get_gradients_and_stay_in_range():
    layer = dr.Reconstruction(
        ops.Identity(), prox.TV(0.2), unroll=3, learn=("beta", "theta", "mu")
    ).double()
    b, names = randn(1, 1, 5, 4), [name for name, _ in layer.named_parameters()]

    def call(*raw):
        return torch.func.functional_call(layer, dict(zip(names, raw, strict=True)), (b,))

    assert [tuple(p.shape) for p in layer.parameters()] == [(3,)] * 3
    assert gradcheck(call, tuple(map(leaf, layer.parameters())))
    for extreme in (-1e4, 1e4):
        assert call(*[torch.full((3,), extreme, dtype=torch.float64)] * 3).isfinite().all()


@pytest.mark.parametrize("schedule", ["adaptive", "none"])
@pytest.mark.parametrize("opaque", [False, True])
def test_implicit_lasso_matches_the_closed_form(schedule, opaque):
    A, b, weight, probe = leaf(randn(12, 20)), leaf(randn(1, 12)), leaf(1.0), randn(20)
    operator = ops.as_operator(lambda x: x @ A.T, input_shape=(20,)) if opaque else A
    solution = dr.Reconstruction(operator, prox.L1(weight), rtol=1e-9, schedule=schedule).solve(b)
    support = solution.y[0] != 0
    active = A[:, support]
    exact = torch.linalg.solve(
        active.T @ active, active.T @ b[0] - weight * solution.y[0, support].detach().sign()
    )
    found = torch.autograd.grad(solution.s[0] @ probe, (A, b, weight))
    for ours, expected in zip(
        found, torch.autograd.grad(exact @ probe[support], (A, b, weight)), strict=True
    ):
        close(ours, expected, 1e-4 * expected.abs().max().item())


def test_implicit_gradients_of_y_and_x_with_h_and_g():
    A, b, C = randn(7, 5), randn(7), randn(4, 3)
    solver = dr.DRADMM(prox.L1(0.2), prox.LeastSquares(A, b), C, randn(4, 5), H=0.3, tol=1e-11)

    def solve(c):
        solution = solver(c)
        return solution.y, solution.x

    assert gradcheck(solve, leaf(randn(1, 4)), eps=1e-4, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize("backward", ["implicit", "unrolled", "checkpoint"])
def test_tv_gradients_match_finite_differences(backward):
    truth = torch.tensor(photograph(64)[40:, 20:44].copy())[None, None]
    kernel = dr.kernels.gaussian(0.8, dtype=torch.float64)
    b = ops.Blur(kernel)(truth) + 0.03 * randn(1, 1, 24, 24)
    inputs, directions = (
        (b, kernel, torch.tensor(0.004).double()),
        (truth - b, kernel * kernel, 1e-2),
    )

    def loss(b, kernel, weight, **options):
        return (
            (dr.Reconstruction(ops.Blur(kernel), prox.TV(weight), **options)(b) - truth)
            .square()
            .sum()
        )

    leaves = list(map(leaf, inputs))
    gradients = torch.autograd.grad(loss(*leaves, rtol=1e-5, backward=backward), leaves)
    for index, (gradient, direction) in enumerate(zip(gradients, directions, strict=True)):
        ends = [
            [x + sign * 1e-3 * direction if i == index else x for i, x in enumerate(inputs)]
            for sign in (1, -1)
        ]
        slope = (loss(*ends[0], rtol=1e-7) - loss(*ends[1], rtol=1e-7)) / 2e-3
        assert (gradient * direction).sum().item() == pytest.approx(slope.item(), rel=0.02)


def test_an_unconverged_backward_warns():
    b = leaf(randn(1, 1, 12, 12))
    layer = dr.Reconstruction(
        ops.Identity(), prox.TV(0.5), rtol=0.05, backward_rtol=1e-12, max_iter=30
    )
    result = layer(b)
    with pytest.warns(dr.ConvergenceWarning, match="backward"):
        result.square().sum().backward()


def test_implicit_mode_saves_the_same_for_any_number_of_iterations():
    def saved(rtol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            solution = dr.Reconstruction(ops.Identity(), prox.TV(0.5), rtol=rtol).solve(b)
        return solution.iterations.item(), sum(sizes)

    b = leaf(randn(1, 1, 12, 12))
    (few, small), (many, large) = saved(1e-1), saved(1e-6)
    assert many > 5 * few
    assert 0 < small == large


@pytest.mark.parametrize("options", [{}, {"unroll": 4}])
@pytest.mark.parametrize("level", [0.0, 0.7])
@pytest.mark.parametrize("name", [name for name in catalogue.priors() if name != "Denoiser"])
def test_finite_gradients_on_flat_images(name, level, options):
    b, kernel = (
        torch.full((1, 2, 6, 6), level, requires_grad=True),
        torch.full((3, 3), 1 / 9, requires_grad=True),
    )
    prior = catalogue.priors()[name]
    weights = [x.requires_grad_() for key, x in prior.named_buffers() if key.endswith("weight")]
    result = dr.Reconstruction(ops.Blur(kernel), prior, **options)(b)
    gradients = torch.autograd.grad((result - 0.3).square().sum(), [b, kernel, *weights])
    assert all(x.isfinite().all() for x in (result, *gradients))


def test_a_tensor_hidden_in_a_prox_gets_its_gradient():
    ridge, b = leaf(0.5), randn(1, 4)
    result = dr.Reconstruction(ops.Identity(), lambda v, step: v / (1 + ridge * step), tol=1e-10)(b)
    close(torch.autograd.grad(result.sum(), ridge)[0], -b.sum() / 1.5**2, 1e-7)
    assert not dr.Reconstruction(ops.Identity(), lambda v, step: v / (1 + step))(b).requires_grad


def test_complex_implicit_gradients():
    scan = ops.MaskedFourier(torch.rand(4, 4) < 0.7)
    layer = dr.Reconstruction(scan, prox.ElasticNet(0.1, 0.5), tol=1e-11)
    assert gradcheck(
        layer, randn(1, 1, 4, 4, dtype=torch.complex128).requires_grad_(), eps=1e-5, fast_mode=True
    )
