"""Gradients that are right or refused, tensors given per call, transforms and exports."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_dradmm as dr
from tests.helpers import close, photograph, photographed, randn
from tests.solver.test_cuda_readiness import build
from torch_dradmm import ops, prox
from torch_dradmm.solver.backward import adjoint
from torch_dradmm.training.simulation import sensor

KERNEL = dr.kernels.gaussian(0.8, dtype=torch.float64)
MATRIX = np.random.default_rng(0).normal(size=(12, 8))


def picture(size=20):
    return torch.tensor(photographed(photograph(size), KERNEL, 0.02)[0])[None, None]


def camera_picture():
    clean = photographed(photograph(90), KERNEL, 0)[0]
    return torch.tensor(sensor.with_noise(clean, np.random.default_rng(0), 0.02, 0.8))[None, None]


def assert_directional_derivative(function, x, rel=1e-3):
    direction, x = torch.randn_like(x), x.clone().requires_grad_()
    weights = torch.randn_like(function(x))

    def loss(x):
        return (function(x) * weights).real.sum()

    found = (torch.autograd.grad(loss(x), x)[0] * direction.conj()).real.sum()
    with torch.no_grad():
        expected = (loss(x + 1e-8 * direction) - loss(x - 1e-8 * direction)) / 2e-8
    assert found.item() == pytest.approx(expected.item(), rel=rel)


RECIPES = {
    "denoise": (lambda b: dr.denoise(b, unroll=6), picture),
    "deblur": (lambda b: dr.deblur(b, KERNEL, unroll=6), picture),
    "a camera's noise": (lambda b: dr.deblur(b, KERNEL, unroll=3), camera_picture),
    "the kernel": (lambda k: dr.deblur(picture(), k, unroll=6), KERNEL.clone),
    "a given noise": (
        lambda n: dr.deblur(picture(), KERNEL, noise=n, unroll=6),
        lambda: 0.02 + 0 * randn(1),
    ),
    "learned": (lambda b: dr.deblur(b, KERNEL, prior="learned"), picture),
    "poisson": (lambda b: dr.deblur(b + 1, KERNEL, noise="poisson", unroll=6), picture),
    "inpaint": (lambda b: dr.inpaint(b, picture() < 0.8, unroll=6), picture),
    "superresolve": (lambda b: dr.superresolve(b, 2, unroll=4), picture),
    "mri": (lambda b: dr.reconstruct_mri(b, unroll=6), lambda: randn(8, 8) + 1j * randn(8, 8)),
    "ct": (lambda b: dr.reconstruct_ct(b, rtol=1e-9), lambda: 3 + randn(6, 5)),
    "sparse": (
        lambda b: dr.sparse_recover(b, MATRIX, rtol=1e-10),
        lambda: torch.tensor(MATRIX[:, 0]) + 0.1 * randn(12),
    ),
}


@pytest.mark.filterwarnings("ignore::torch_dradmm.ModelWarning")
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipes_gradient_is_that_of_its_output(name):
    function, argument = RECIPES[name]
    assert_directional_derivative(function, argument(), 0.01 if name in ("ct", "sparse") else 1e-3)


@pytest.mark.parametrize(
    ("operator", "prior", "options"),
    [
        (ops.Blur(KERNEL), prox.TV, {}),
        (
            ops.Matrix(randn(14, 14)),
            lambda w: prox.ElasticNet(0.0, w),
            {"unroll": 2, "learn": "beta"},
        ),
        (ops.Identity(), prox.NuclearNorm, {"unroll": 2}),
    ],
)
def test_a_wrong_second_derivative_is_refused(operator, prior, options):
    b, weight = picture().requires_grad_(), nn.Parameter(torch.tensor(0.1).double())
    layer = dr.Reconstruction(operator, prior(weight), **options)
    (first,) = torch.autograd.grad(layer(b).sin().sum(), b, retain_graph=True)
    again = torch.autograd.grad(layer(b).sin().sum(), [b, *layer.parameters()], create_graph=True)
    close(again[0], first)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(sum(g.square().sum() for g in again), list(layer.parameters()))


def test_an_overflowed_gradient_passes_at_once_and_spares_the_other_samples(monkeypatch):
    rounds, solve = [], adjoint.fixed_point
    monkeypatch.setattr(
        adjoint, "fixed_point", lambda f, *rest: solve(lambda w: rounds.append(1) or f(w), *rest)
    )
    b = torch.cat([picture(), picture().flip(2)]).requires_grad_()
    x, found = dr.Reconstruction(ops.Blur(KERNEL), prox.TV(0.01))(b), []
    for factor in (0, torch.inf):
        rounds.clear()
        loss = x[0].square().sum() + factor * x[1].sum()
        found.append((torch.autograd.grad(loss, b, retain_graph=True)[0], len(rounds)))
    (usual, few), (overflowed, count) = found
    assert count == few
    close(overflowed[0], usual[0])
    assert not overflowed[1].isfinite().any()


def test_a_stalled_backward_pass_stops_early():
    from torch_dradmm.solver.backward.anderson import fixed_point

    rounds = []
    _, error = fixed_point(
        lambda w: rounds.append(1) or w + 1,
        randn(1, 4),
        lambda d, _: d.norm(dim=1),
        0.1 + 0 * randn(1),
        3000,
    )
    assert (error.item(), len(rounds) < 150) == (pytest.approx(2), True)


def test_any_tensor_can_be_given_for_one_call():
    def scanner(mask, maps, delta, weight, trust):
        priors = [
            prox.HuberTV(0.1, delta=delta),
            prox.Denoiser(lambda v, sigma: v / (1 + sigma), weight),
        ]
        fidelity = prox.LeastSquares(weight=trust)
        return dr.Reconstruction(ops.MaskedFourier(mask, maps), priors, fidelity=fidelity, unroll=3)

    def drawn(coils):
        maps = torch.randn(coils, 6, 6, dtype=torch.cfloat)
        return (torch.rand(6, 6) < 0.6).float(), maps, *torch.rand(3)

    layer, (mask, maps, delta, weight, trust) = scanner(*drawn(2)), drawn(3)
    state = {key: x.clone() for key, x in layer.state_dict().items()}
    b, maps = torch.randn(1, 3, 6, 6, dtype=torch.cfloat), maps.requires_grad_()
    given = {"mask": mask, "sensitivities": maps, "delta": delta, "fidelity.weight": trust}
    results = layer(b, weight=[None, weight], **given), scanner(mask, maps, delta, weight, trust)(b)
    close(*results, 0)
    close(*(torch.autograd.grad(x.abs().sum(), maps)[0] for x in results), 0)
    torch.testing.assert_close(layer.state_dict(), state)
    with pytest.raises(ValueError, match=r"has 0; it has .*sampling\.mask"):
        layer(b, masks=mask)


def test_the_solver_takes_data_and_matrices_for_one_call():
    A, b = randn(7, 4), randn(2, 7)
    solver = dr.DRADMM(prox.L1(0.1), prox.LeastSquares(randn(5, 3), randn(5)))
    close(solver(matrix=A, data=b).s, dr.DRADMM(prox.L1(0.1), prox.LeastSquares(A, b))().s, 0)


def test_assigning_to_a_tensor_works_or_raises():
    matrix, x = ops.Matrix(randn(2, 6)), randn(1, 4)
    matrix.matrix = new = randn(3, 4)
    close(matrix(x), x @ new.T)
    with pytest.raises(AttributeError, match=r"assign to its \.sampling\.mask"):
        ops.MaskedFourier(torch.eye(4)).mask = torch.ones(4, 4)
    with pytest.raises(AttributeError, match=r"\.inner\.kernel"):
        (ops.Crop(1) @ ops.Blur(KERNEL)).kernel = KERNEL
    with pytest.raises(AttributeError, match="build a new one"):
        ops.Radon([0, 90]).angles = torch.zeros(2)


@pytest.mark.parametrize("options", [{}, {"unroll": 3}])
@pytest.mark.parametrize("trained", [False, True])
def test_a_result_needs_grad_only_if_something_is_trained(trained, options):
    kernel = KERNEL[None, None].clone().requires_grad_(trained)
    layer = dr.Reconstruction(
        lambda x: nn.functional.conv2d(x, kernel, padding="same"), prox.TV(0.01), **options
    )
    assert layer(picture()).requires_grad == trained


@pytest.mark.parametrize("name", ["Crop", "Matrix", "Radon", "WaveletL1", "NuclearNorm", "TGV"])
def test_an_unrolled_layer_works_under_torch_func(name):
    layer, b = build(name, unroll=2)
    layer, b = layer.double(), b.double()
    direction, given = torch.randn_like(b), b.clone().requires_grad_()
    weights = torch.randn_like(layer(b))
    (expected,) = torch.autograd.grad((layer(given) * weights).sum(), given)
    gradient = torch.func.grad(lambda x, w: (layer(x[None]) * w).sum())
    close(torch.func.vmap(gradient)(b, weights), expected, 1e-7)
    tangent = torch.func.jvp(layer, (b,), (direction,))[1]
    close((tangent * weights).sum(), (expected * direction).sum(), 1e-6)


def test_torch_func_still_refuses_bad_input_and_open_loops():
    layer, b = build("Blur", unroll=1)
    with pytest.raises(ValueError, match="NaN"):
        torch.func.vmap(layer)(b[None] / 0)
    with pytest.raises(ValueError, match="unroll=K"):
        torch.func.vmap(build("Blur")[0])(b[None])


def test_an_unrolled_layer_exports_for_any_batch_size_and_to_onnx(tmp_path):
    import onnxruntime

    camera = ops.Crop(1) @ ops.Blur(KERNEL.float())
    layer = dr.Reconstruction(camera, [prox.TV(0.05), prox.NonNegative()], unroll=2).eval()
    small, large = torch.rand(2, 1, 10, 11), torch.rand(5, 1, 10, 11)
    program = torch.export.export(layer, (small,), dynamic_shapes=({0: torch.export.Dim("n")},))
    close(program.module()(large), layer(large), 1e-5)
    torch.onnx.export(program, f=tmp_path / "layer.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "layer.onnx")
    close(session.run(None, {"b": large.numpy()})[0], layer(large), 1e-4)
