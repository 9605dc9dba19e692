import deepinv
import numpy as np
import pylops
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator
from torchvision import tv_tensors

import torch_dradmm as dr
from torch_dradmm import ops, prox

from .helpers import close, photograph, photographed, psnr, randn


def test_a_deepinverse_physics_is_an_operator_without_its_noise():
    kernel, b = torch.rand(3, 3), torch.rand(2, 1, 10, 10)
    physics = deepinv.physics.BlurFFT(
        (1, 10, 10), kernel[None, None], noise_model=deepinv.physics.GaussianNoise(0.5)
    )
    theirs, ours = (
        dr.Reconstruction(A, prox.TV(0.1), rtol=1e-4)(b) for A in (physics, ops.Blur(kernel))
    )
    close(theirs, ours, 2e-3)


def test_a_deepinverse_physics_may_change_the_shape():
    physics = deepinv.physics.Downsampling(img_size=(1, 12, 12), filter="bilinear", factor=2)
    b = physics.A(torch.rand(1, 1, 12, 12))
    close(physics.A(dr.Reconstruction(physics, prox.TV(1e-4))(b)), b, 0.01)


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
