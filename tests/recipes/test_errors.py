"""Bad input gets an error that names its cause."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_dradmm as dr
from torch_dradmm import ops, prox

IMAGE, PSF, B = np.random.default_rng(0).random((16, 16)), np.ones((3, 3)), torch.rand(2, 1, 8, 8)


def spoiled(x, value):
    x = x.clone() if isinstance(x, torch.Tensor) else x.copy()
    x[(0,) * x.ndim] = value
    return x


def layer(operator=None, prior=None, **options):
    return dr.Reconstruction(
        operator or ops.Blur(torch.ones(3, 3)), prior or prox.TV(0.1), **options
    )


def solver(**keywords):
    return dr.DRADMM(**{"f": prox.L1(), "g": prox.LeastSquares(data=torch.ones(4)), **keywords})


def trained_below_zero():
    prior = prox.TV(nn.Parameter(torch.tensor(0.1)))
    prior.weight.data -= 1
    return layer(prior=prior, unroll=2)(B)


CASES = [
    ("image contains NaN or Inf", lambda: dr.deblur(spoiled(IMAGE, np.nan), PSF)),
    ("image contains NaN or Inf", lambda: dr.denoise(spoiled(IMAGE, -np.inf))),
    ("kernel contains NaN or Inf", lambda: dr.deblur(IMAGE, spoiled(PSF, np.inf))),
    ("measurement contains NaN", lambda: layer()(spoiled(B, np.nan))),
    ("measurement contains NaN", lambda: layer(unroll=2)(spoiled(B, np.nan))),
    ("c contains NaN", lambda: solver()(torch.full((1, 4), np.nan))),
    ("data contains NaN", lambda: prox.LeastSquares(data=[np.nan])),
    (
        "start's y contains NaN",
        lambda: solver()(torch.zeros(1, 4), (None, torch.full((1, 4), np.nan), None)),
    ),
    ("is empty", lambda: dr.deblur(np.zeros((0, 5)), PSF)),
    ("is empty", lambda: layer()(B[:0])),
    ("sums to zero", lambda: dr.deblur(IMAGE, [[1, -1]])),
    ("sums to zero", lambda: ops.Blur(torch.zeros(3))),
    (
        "sums to zero",
        lambda: layer()(B, kernel=torch.stack([torch.ones(1, 3, 3), torch.zeros(1, 3, 3)])),
    ),
    ("larger than the image", lambda: dr.deblur(PSF, IMAGE)),
    ("larger than the image", lambda: layer(ops.Blur(torch.ones(9, 3)))(B)),
    ("channel_axis=-1", lambda: dr.deblur(np.ones((16, 16, 4)), PSF)),
    ("channel_axis=-1", lambda: dr.denoise(np.ones((16, 16, 4)))),
    (r"\(N, C, \*spatial\)", lambda: layer()(B[:, 0])),
    ("dimension 0 is the batch", lambda: solver()(torch.zeros(4))),
    ("does not broadcast", lambda: solver()(torch.zeros(1, 5))),
    ("for 3 samples", lambda: layer(prior=prox.TV(torch.ones(3, 1, 1, 1)))(B)),
    ("Ds has shape", lambda: solver(D=torch.ones(3, 4))(torch.zeros(1, 5))),
    ("dtype torch.float32 but the input has torch.float64", lambda: layer()(B.double())),
    ("convert it to float32", lambda: layer()(B.long())),
    ("on device meta", lambda: layer().to("meta")(B)),
    ("theta must lie", lambda: layer(theta=1.62)),
    ("theta must lie", lambda: layer(theta=0)),
    ("only one of them", lambda: layer(theta=1.5, relaxation=1.5)),
    ("beta must be positive", lambda: layer(beta=0)),
    ("beta must be positive", lambda: layer(beta=float("nan"))),
    ("weight must be real and not negative", lambda: prox.TV(-1)),
    ("weight must not be negative", lambda: dr.deblur(IMAGE, PSF, weight=-1)),
    ("weight must not be negative", trained_below_zero),
    ("rtol must be a positive", lambda: layer(rtol=-1)),
    ("unroll must be a whole number", lambda: layer(unroll=0)),
    ("schedule.*one of", lambda: layer(schedule="fast")),
    ("boundary must be one of", lambda: dr.deblur(IMAGE, PSF, boundary="wrap")),
    ("prior.*one of", lambda: dr.deblur(IMAGE, PSF, prior="TV")),
    ("need unroll", lambda: layer(learn=["beta"])),
    ("not linear", lambda: layer(torch.relu)(B)),
    ("not linear", lambda: layer(torch.tanh)(B)),
    ("not linear", lambda: layer(lambda x: x.clamp(-10, 10))(B)),
    ("not linear", lambda: solver(D=nn.Linear(4, 4))(torch.zeros(1, 4))),
    ("adjoint is unknown", lambda: layer(lambda x: x.detach())(B)),
    ("input_shape", lambda: layer(lambda x: x @ torch.ones(3, 8))(B)),
    (
        "positive semidefinite",
        lambda: solver(G=torch.diag(torch.tensor([1.0, 1, 1, -0.2])))(torch.zeros(1, 4)),
    ),
    ("positive semidefinite", lambda: solver(H=-1)),
    ("must split it", lambda: solver(f=prox.TV())(torch.zeros(1, 4))),
    (
        "Move the operator",
        lambda: solver(g=prox.Poisson(torch.ones(4, 4), torch.ones(4)))(torch.zeros(1, 4)),
    ),
    ("keep one of them", lambda: layer(prior=[prox.TGV(), prox.TGV()])(B)),
    ("needs real values", lambda: layer(ops.FFT(), prox.NonNegative())(B.cfloat())),
    ("must return a tensor with the shape", lambda: layer(prior=lambda v, step: v[..., 1:])(B)),
    ("counts must not be negative", lambda: dr.deblur(IMAGE - 0.5, PSF, noise="poisson")),
    ("mask is empty", lambda: dr.inpaint(IMAGE, IMAGE > 2)),
    ("mask is empty", lambda: dr.reconstruct_mri(np.zeros((4, 4), complex))),
    ("mask has shape", lambda: dr.inpaint(IMAGE, np.ones((16, 15)))),
    ("pass their sensitivities", lambda: dr.reconstruct_mri(np.ones((2, 4, 4), complex))),
    ("transpose it", lambda: dr.reconstruct_ct(np.ones((16, 9)), np.arange(16))),
    ("a row for each", lambda: dr.sparse_recover(np.ones(3), np.ones((4, 8)))),
    (
        "rows of the matrix are dependent",
        lambda: dr.sparse_recover(np.ones(2), np.ones((2, 8)), noise=0),
    ),
    ("too small for this kernel", lambda: dr.deblur(np.ones((64, 64)), PSF, tile=16)),
    ("lower <= upper", lambda: prox.Box(1, 0)),
    ("sigma must be a positive", lambda: dr.kernels.gaussian(0)),
]


@pytest.mark.parametrize(("message", "action"), CASES, ids=[message for message, _ in CASES])
def test_clear_error(message, action):
    with pytest.raises(ValueError, match=message):
        action()


def test_a_check_that_was_put_off_outlasts_a_transform():
    from torch_dradmm._checks import checked_together, require, settle_checks

    def transformed(x):
        settle_checks()
        return x.square()

    def checked():
        with checked_together():
            require(torch.tensor(False), "put off")
            assert torch.func.grad(transformed)(torch.tensor(3.0)) == 6

    with pytest.raises(ValueError, match="put off"):
        checked()
