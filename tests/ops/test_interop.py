import deepinv
import numpy as np
import pylops
import pytest
import torch
from deepinv import optim, physics
from scipy.sparse.linalg import aslinearoperator
from torchvision import tv_tensors

import torch_dradmm as dr
from tests.helpers import assert_slope_of, close, photograph, photographed, psnr, randn
from torch_dradmm import ops, prox

SHAPE, KERNEL = (1, 12, 12), torch.rand(1, 1, 3, 4, generator=torch.Generator().manual_seed(0))
MASK = (torch.arange(144).view(12, 12) % 5 < 3).float()
NOISE = {"noise_model": physics.GaussianNoise(0.5)}
# A physics, and how the layer should take its s-step with a denoiser
PHYSICS = {
    "BlurFFT": (lambda: physics.BlurFFT(SHAPE, KERNEL, **NOISE), "FFT"),
    "Blur": (lambda: physics.Blur(KERNEL, padding="circular"), "FFT"),
    "valid Blur": (lambda: physics.Blur(KERNEL, padding="valid"), "CG"),
    "Inpainting": (lambda: physics.Inpainting(SHAPE, MASK[None]), "diagonal"),
    "Denoising": (lambda: physics.Denoising(**NOISE), "diagonal"),
    "Downsampling": (lambda: physics.Downsampling(SHAPE, "bilinear", 2), "the operator's own prox"),
    "MRI": (lambda: physics.MRI(MASK, (2, 12, 12)), "the operator's own prox"),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_a_physics_for_one_call_is_solved_by_its_structure_and_without_its_noise(name):
    build, method = PHYSICS[name]
    A, x = build(), torch.rand(2, 1 + (name == "MRI"), 12, 12)
    b = A.A(x) + 0.05 * torch.randn_like(A.A(x))
    network = dr.Reconstruction(None, prox.Denoiser(torch.nn.Identity()), unroll=1)
    assert network.solve(b, A).subproblems["s"] == method
    layer = dr.Reconstruction(None, [prox.TV(0.05), prox.ElasticNet(0.0, 0.1)], rtol=1e-4)
    matrix = A.A(torch.eye(x[0].numel()).view(-1, *x.shape[1:])).flatten(1)
    dense = ops.as_operator(lambda z: z.flatten(1) @ matrix, input_shape=x.shape[1:])
    close(layer(b, A), layer(b.flatten(1), dense), 5e-3)


def test_stacked_physics_take_a_measurement_for_each():
    parts, x = [PHYSICS[name][0]() for name in ("BlurFFT", "Inpainting")], torch.rand(2, *SHAPE)
    stacked, layer = physics.stack(*parts), dr.Reconstruction(None, prox.TV(0.05), rtol=1e-4)
    both = ops.as_operator(lambda z: torch.cat([A.A(z) for A in parts], 1), input_shape=SHAPE)
    close(layer(stacked.A(x), stacked), layer(both(x), both), 2e-3)


@pytest.mark.parametrize(
    "prior", [optim.TVPrior(), optim.L1Prior(), optim.Tikhonov(), optim.L12Prior(l2_axis=-1)]
)
def test_a_deepinverse_prior_is_minimised_by_its_own_measure(prior):
    b = torch.rand(1, *SHAPE).double()
    solution = dr.Reconstruction(ops.Identity(), prox.as_prior(prior, 0.1), rtol=1e-6).solve(b)

    def objective(x):
        return (x - b).square().sum() / 2 + 0.1 * prior.fn(x).sum()

    assert solution.certified
    close(solution.objective[0], objective(solution.s), 1e-6)
    assert objective(solution.s) <= objective(prior.prox(b, gamma=0.1)) + 1e-5


def test_a_deepinverse_prior_without_a_prox_is_refused():
    with pytest.raises(TypeError, match=r"prox\.Denoiser"):
        dr.Reconstruction(None, optim.RED(torch.nn.Identity()))


@pytest.mark.parametrize("options", [{"rtol": 1e-8}, {"unroll": 3, "backward": "checkpoint"}])
@pytest.mark.parametrize("padding", ["circular", "valid"])
def test_the_gradient_is_that_of_the_physics_as_it_was_called(padding, options):
    A, prior = physics.Blur(KERNEL.double(), padding=padding), prox.HuberTV(0.1, delta=0.2)
    b = A.A(torch.rand(1, *SHAPE).double()).requires_grad_()

    def restored():
        A.update(filter=KERNEL.double())
        x = dr.Reconstruction(None, prior, **options)(b, A)
        A.update(filter=KERNEL.double().flip(-1))  # for the next batch
        return x

    assert_slope_of(restored, [b], 1e-4, 1e-3)


def test_the_layer_goes_into_deepinverses_trainer():
    A, x = PHYSICS["Inpainting"][0](), torch.rand(4, 1, 1, 1).expand(4, *SHAPE)
    prior = optim.PnP(deepinv.models.DnCNN(1, 1, depth=2, nf=4, pretrained=None))
    layer = dr.Reconstruction(None, prior, unroll=2, learn="beta")
    before = (layer(A(x), A) - x).square().mean()
    deepinv.Trainer(
        layer,
        A,
        optimizer=torch.optim.Adam(layer.parameters(), 1e-2),
        train_dataloader=torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=x), 4),
        online_measurements=True,
        epochs=15,
        save_path=None,
        verbose=False,
        device="cpu",
    ).train()
    assert (layer(A(x), A) - x).square().mean() < before / 3


@pytest.mark.parametrize(
    "denoiser", [deepinv.models.TGVDenoiser(n_it_max=20), deepinv.models.TVDenoiser(n_it_max=20)]
)
def test_a_deepinverse_denoiser_is_an_uncertified_prior(denoiser):
    b, truth = photographed(photograph(64), dr.kernels.motion(7), 0.02)
    result, solution = dr.deblur(
        b.astype("float32"), dr.kernels.motion(7), prior=denoiser, return_solution=True
    )
    assert psnr(result, truth) > psnr(b, truth) + 1
    assert not solution.certified
    assert "uncertified" in repr(solution)


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops.MatrixMult])
def test_scipy_and_pylops_operators_solve_and_differentiate(wrap):
    matrix, b = np.random.default_rng(0).normal(size=(6, 9)), randn(2, 6).requires_grad_()
    results = [dr.Reconstruction(A, prox.L1(0.5), rtol=1e-8)(b) for A in (wrap(matrix), matrix)]
    close(*results, 1e-6)
    close(*(torch.autograd.grad(x.square().sum(), b)[0] for x in results), 1e-4)


def test_a_pylops_operator_keeps_its_image_shape():
    b, kernel = randn(1, 1, 7, 8), np.ones((3, 3)) / 9
    blur = pylops.signalprocessing.Convolve2D((7, 8), kernel, offset=(1, 1))
    same = lambda x: torch.nn.functional.conv2d(x, torch.tensor(kernel)[None, None], padding=1)  # noqa: E731
    close(*(dr.Reconstruction(A, prox.TV(0.1), rtol=1e-6)(b) for A in (blur, same)), 1e-4)


def test_a_torchvision_image_comes_back_as_one():
    image = tv_tensors.Image(torch.randint(256, (3, 12, 12), dtype=torch.uint8))
    result = dr.denoise(image)
    assert isinstance(result, tv_tensors.Image)
    close(result, dr.denoise(image.as_subclass(torch.Tensor) / 255), 1e-6)
    batch = tv_tensors.Image(torch.rand(2, 3, 8, 8))
    assert dr.Reconstruction(ops.Identity(), prox.TV(0.1))(batch).shape == batch.shape
