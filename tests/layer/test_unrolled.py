"""Unrolled layers as networks: their start, their parts for each step, and losses on the way."""

import pickle

import pytest
import torch
from torch import nn

import torch_dradmm as dr
from tests import catalogue
from tests.helpers import assert_slope_of, close, photograph, randn
from torch_dradmm import ops, prox

BLUR = ops.Blur(dr.kernels.gaussian(0.8, dtype=torch.float64))
BACKWARDS = pytest.mark.parametrize("backward", ["unrolled", "checkpoint"])


def network(channels=1):
    return nn.Conv2d(channels, channels, 3, padding=1).double()


def by_hand(b, steps, start):
    """Plain ADMM for ½‖s − b‖² and a prox or a denoiser, with (β, function) for each step."""
    y, x, iterates = start, torch.zeros_like(b), []
    for beta, function in steps:
        s = (b + beta * y + x) / (1 + beta)
        y = function(s - x / beta, 1 / beta)
        x = x + beta * (y - s)
        iterates.append((s, y))
    return iterates


@BACKWARDS
def test_each_step_has_its_own_denoiser_and_beta_and_ends_with_that_denoiser(backward):
    b, networks = randn(2, 1, 5, 4).requires_grad_(), [network() for _ in range(3)]
    beta = (0.5 + torch.rand(2, 3).double()).requires_grad_()
    options = {"unroll": 3, "schedule": "none", "backward": backward}
    layer = dr.Reconstruction(ops.Identity(), prox.Denoiser(networks), **options)
    found = torch.stack(layer.solve(b, beta=beta).iterates)
    steps = [(beta[:, k, None, None, None], lambda v, _, k=k: networks[k](v)) for k in range(3)]
    expected = torch.stack([y for _, y in by_hand(b, steps, b)])
    close(found, expected)
    close(layer(b, beta=beta), expected[-1])
    leaves = [b, beta, *layer.parameters()]
    for pair in zip(*(torch.autograd.grad(x.sin().sum(), leaves) for x in (found, expected))):  # noqa: B905
        close(*pair)


@BACKWARDS
def test_a_learned_weight_is_a_factor_on_the_prior_in_each_step(backward):
    b, options = randn(2, 1, 5, 4), {"beta": 0.7, "relaxation": 1.0, "schedule": "none"}
    layer = dr.Reconstruction(
        ops.Identity(), prox.L1(0.2), unroll=3, learn="weight", backward=backward, **options
    ).double()
    (raw,) = layer.parameters()
    raw.data = randn(3)
    steps = [(0.7, prox.L1(0.2 * factor)) for factor in raw.exp()]
    expected = by_hand(b, steps, b)[-1][0]
    close(layer(b), expected)
    close(*(torch.autograd.grad(x.sin().sum(), raw)[0] for x in (layer(b), expected)))


@BACKWARDS
@pytest.mark.parametrize("prior", ["TV", "TGV", "NuclearNorm"])
def test_losses_on_the_way_have_their_gradients(prior, backward):
    layer = dr.Reconstruction(
        ops.Crop(1) @ BLUR,
        catalogue.priors()[prior],
        unroll=6,
        learn=("weight", "beta"),
        backward=backward,
    ).double()
    b = randn(2, 1, 6, 6).requires_grad_()

    def seen():
        solution = layer.solve(b)
        return torch.cat([torch.stack(solution.iterates).flatten(), solution.objective])

    assert len(seen()) == 6 * 2 * 64 + 2
    assert_slope_of(seen, [b, *layer.parameters()])


def test_the_iterates_are_those_of_shorter_layers():
    b = randn(1, 1, 8, 8)
    layers = [dr.Reconstruction(BLUR, prox.TV(0.1), unroll=k, schedule="none") for k in (1, 2, 3)]
    close(torch.stack(layers[-1].solve(b).iterates), torch.stack([layer(b) for layer in layers]))


def test_the_objective_at_the_optimum_has_the_envelope_theorems_gradient():
    b, weight = randn(1, 1, 8, 8).requires_grad_(), torch.tensor(0.1).double().requires_grad_()
    solution = dr.Reconstruction(BLUR, prox.TV(weight), rtol=1e-8).solve(b)
    of_b, of_weight = torch.autograd.grad(solution.objective, (b, weight))
    close(of_b, b - BLUR(solution.s), 1e-5)
    close(of_weight, ops.Gradient()(solution.s).norm(dim=2).sum(), 1e-4)


def test_a_complex_image_reaches_a_network_as_two_channels():
    net, scan = network(2), ops.MaskedFourier(torch.rand(6, 6) < 0.6)

    def wrapped(z):
        return torch.complex(*net(torch.cat([z.real, z.imag], 1)).chunk(2, 1))

    b = scan(randn(2, 1, 6, 6, dtype=torch.complex128))
    priors = prox.Denoiser(net, complex="channels"), prox.Denoiser(wrapped)
    close(*(dr.Reconstruction(scan, prior, unroll=2)(b) for prior in priors))


def test_an_equilibrium_depends_on_its_beta():
    """With the denoiser v ↦ v/2, the fixed point is b/(1 + β)."""
    b, beta = randn(2, 1, 4, 4), torch.tensor([0.5, 2.0]).double().requires_grad_()
    layer = dr.Reconstruction(ops.Identity(), prox.Denoiser(lambda v: v / 2), rtol=1e-9)
    results = layer(b, beta=beta), b / (1 + beta[:, None, None, None])
    close(*results, 1e-7)
    close(*(torch.autograd.grad(x.sin().sum(), beta)[0] for x in results), 1e-6)


@pytest.mark.parametrize("name", ["Mask", "Crop", "Downsample", "MaskedFourier", "Radon", "NUFFT"])
@pytest.mark.parametrize("steps", [1, 3])
def test_few_steps_are_no_worse_than_the_back_projection(name, steps):
    dtype = torch.complex128 if name in ("MaskedFourier", "NUFFT") else torch.float64
    truth = torch.tensor(photograph(24))[None, None].to(dtype)
    A = catalogue.operators(truth.shape, dtype)[name]
    back = A.adjoint(A(truth))
    back = back * (back.conj() * truth).sum() / back.abs().square().sum()  # its best multiple
    layer = dr.Reconstruction(A, prox.Denoiser(nn.Identity()), unroll=steps)
    assert (layer(A(truth)) - truth).norm() <= 1.001 * (back - truth).norm()


def test_a_mask_of_floats_gives_the_same_steps_while_it_is_learned():
    mask, b = torch.rand(2, 1, 8, 8) < 0.6, randn(2, 1, 8, 8)
    for operator in (ops.Mask(mask), ops.Mask(mask) @ BLUR):
        layer = dr.Reconstruction(operator, prox.TV(0.1), unroll=3)
        floats = mask.double().requires_grad_()
        close(layer(b * mask, mask=floats), layer(b * mask))


def test_a_start_is_still_the_second_argument():
    layer, b = dr.Reconstruction(BLUR, prox.TV(0.1), rtol=1e-5), randn(1, 1, 8, 8)
    first = layer.solve(b)
    assert layer.solve(b, first).iterations <= 5
    assert layer.solve(b, first, operator=1.0 * BLUR).iterations <= 5


@pytest.mark.parametrize("start", ["data", "zero"])
def test_weights_keep_the_start_that_they_were_trained_for(start):
    def built(**options):
        scan = ops.Mask(torch.arange(16).view(4, 4) % 3 > 0)
        return dr.Reconstruction(scan, prox.TV(0.1), unroll=2, learn="beta", **options)

    saved, loaded, b = built(start=start), built(), torch.rand(1, 1, 4, 4)
    loaded.load_state_dict(pickle.loads(pickle.dumps(saved.state_dict())))
    close(loaded(b), saved(b), 0)
    assert torch.allclose(loaded(b), built()(b)) == (start == "data")


def test_functional_call_gives_the_gradient_of_the_tensors_that_it_put_in():
    operator = nn.Conv2d(1, 1, 3, bias=False).double()
    layer = dr.Reconstruction(operator, prox.ElasticNet(0.0, 0.1), rtol=1e-9)
    b, kernel = randn(1, 1, 8, 8).requires_grad_(), randn(1, 1, 3, 3).requires_grad_()
    call = torch.func.functional_call
    assert_slope_of(lambda: call(layer, {"operator.source.weight": kernel}, b), [b, kernel], 1e-5)


@pytest.mark.parametrize("options", [{}, {"unroll": 2, "backward": "checkpoint"}])
def test_an_operator_that_has_changed_out_of_reach_is_refused(options):
    gains, b = [1.0], randn(1, 900).requires_grad_()
    x = dr.Reconstruction(lambda x: gains[0] * x + x.roll(1, 1) / 2, prox.L1(0.1), **options)(b)
    gains[0] = 2.0
    with pytest.raises(RuntimeError, match="has changed since the forward pass"):
        x.sum().backward()


@pytest.mark.parametrize(
    ("prior", "keywords", "error", "message"),
    [
        (prox.Denoiser([nn.Identity()] * 3), {}, ValueError, "needs unroll=3"),
        (prox.TV(), {"beta": torch.ones(2, 5).double()}, ValueError, r"\(N, steps\)"),
        (prox.TV(), {"beta": -1.0}, ValueError, "positive"),
        ([prox.TV(), prox.L1()], {"beta": torch.ones(2, 2).double()}, ValueError, "three axes"),
        (prox.TV(), {"init": BLUR, "operator": BLUR}, TypeError, "twice"),
    ],
)
def test_what_does_not_fit_the_steps_is_refused(prior, keywords, error, message):
    with pytest.raises(error, match=message):
        dr.Reconstruction(BLUR, prior, unroll=2)(randn(2, 1, 8, 8), **keywords)
