"""The solver amid torch's other features: threads, checkpoints, lazy views and the meta device."""

import threading
import warnings

import numpy as np
import pytest
import torch
from scipy.special import kl_div
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import torch_dradmm as dr
from tests.helpers import close
from torch_dradmm import ops, prox
from torch_dradmm._precision import exact_products
from torch_dradmm.recipes.physics.borders import _halved

BLUR = ops.Blur(dr.kernels.gaussian(0.6))


def test_exact_products_last_until_the_last_thread_is_done(request):
    matmul, entered, leave = torch.backends.cuda.matmul, threading.Event(), threading.Event()
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    request.addfinalizer(lambda: setattr(matmul, "fp32_precision", before))

    def first():
        with exact_products():
            entered.set()
            leave.wait()

    (thread := threading.Thread(target=first)).start()
    entered.wait()
    with exact_products():
        leave.set()
        thread.join()
        assert matmul.fp32_precision == "ieee"
    assert matmul.fp32_precision == "tf32"


def test_a_checkpoint_does_not_repeat_the_solve():
    tests, b = [], torch.rand(2, 1, 10, 10, requires_grad=True)
    layer = dr.Reconstruction(BLUR, prox.TV(0.02), callback=lambda _: tests.append(1))
    (plain,), once = torch.autograd.grad(layer(b).square().sum(), b), len(tests)
    loss = checkpoint(lambda x: layer(x).square().sum(), b, use_reentrant=False)
    close(torch.autograd.grad(loss, b)[0], plain, 1e-6)
    assert len(tests) <= 3 * once


def test_a_black_sample_does_not_stall_the_backward_pass():
    b = torch.cat([torch.rand(1, 1, 16, 16), torch.zeros(1, 1, 16, 16)]).requires_grad_()
    (dr.deblur(b, BLUR.kernel, max_iter=600) - torch.rand(16, 16)).square().sum().backward()
    assert b.grad.isfinite().all()  # a stall would have warned, which is an error here


def test_a_lazily_negated_view_is_read_by_its_values():
    b = torch.rand(2, 1, 8, 8)
    view = torch._neg_view(-b)
    layer = dr.Reconstruction(
        BLUR, [prox.TV(0.05), prox.NonNegative()], fidelity=prox.L1(), unroll=6
    )
    close(layer(view), layer(b), 0)
    close(layer(b, view), layer(b, b), 0)


def test_layers_are_built_and_unrolled_on_the_meta_device():
    with torch.device("meta"):
        layer = dr.Reconstruction(ops.Blur(torch.ones(3, 3)), prox.TV(torch.tensor(0.1)), unroll=2)
        assert all(parameter.is_meta for parameter in dr.LearnedDeblurrer().parameters())
    assert layer(torch.empty(2, 1, 8, 8, device="meta")).shape == (2, 1, 8, 8)


@pytest.mark.parametrize("shape", [(7,), (6, 1), (5, 4, 3)])
def test_halving_is_the_mean_over_areas(shape):
    x = torch.rand(2, 2, *shape)
    close(_halved(x), F.interpolate(x, [(n + 1) // 2 for n in shape], mode="area"), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_zeros_of_a_blur_are_not_inverted(dtype, rng):
    c, box = rng.random((12, 12)), np.ones((3, 3)) / 9
    lost = np.fft.fft2(c, norm="ortho")[abs(np.fft.fft2(box, c.shape)) < 1e-9]
    blur, c = ops.Blur(torch.tensor(box, dtype=dtype)), torch.tensor(c, dtype=dtype)[None, None]
    s = dr.DRADMM(prox.LeastSquares(), None, D=blur)(c).s
    assert float((blur(s) - c).square().sum()) == pytest.approx((abs(lost) ** 2).sum(), rel=1e-3)


def test_one_bright_pixel_does_not_excuse_negative_ones(rng):
    counts = rng.poisson(5 + 1e7 * np.pad([[1]], 4)).astype(float)
    fit = prox.Poisson(background=5.0)
    layer = dr.Reconstruction(ops.Identity(), prox.NonNegative(), fidelity=fit, max_iter=300)
    with warnings.catch_warnings(action="ignore"):
        found = layer.solve(torch.tensor(counts)[None, None])
    best = kl_div(counts, counts.clip(5)).sum()
    assert not found.converged or float(found.objective) == pytest.approx(best, rel=0.01)
