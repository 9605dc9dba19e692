from functools import partial

import numpy as np
import pytest
import pywt
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import fft, ndimage, signal, sparse
from skimage.transform import radon

import torch_dradmm as dr
from tests import catalogue
from tests.helpers import close, matrix_of, randn
from torch_dradmm import ops
from torch_dradmm.ops.gram import Basis
from torch_dradmm.ops.space import Space

shapes = st.lists(st.integers(2, 9), min_size=1, max_size=3).map(tuple)
dtypes = st.sampled_from([torch.float64, torch.complex128])


def test_the_catalogue_covers_every_public_class():
    instances = [
        *catalogue.operators((2, 1, 6, 6), torch.complex128).values(),
        *catalogue.operators((2, 1, 3, 6, 6), torch.float64).values(),
        *catalogue.priors().values(),
        *catalogue.fidelities().values(),
    ]
    covered = {type(module).__name__ for instance in instances for module in instance.modules()}
    classes = {name for name in ops.__all__ + dr.prox.__all__ if name[0].isupper()}
    assert classes - covered == {"LinearOperator", "Prox", "Stack", "Linear", "Quadratic"}


@given(spatial=shapes, channels=st.integers(1, 2), dtype=dtypes)
@example(spatial=(7, 7), channels=1, dtype=torch.complex128)
@example(spatial=(3, 5, 5), channels=2, dtype=torch.complex128)
@example(spatial=(8, 8), channels=2, dtype=torch.float64)
def test_adjoints_norms_and_declared_structure(spatial, channels, dtype):
    x = randn(2, channels, *spatial, dtype=dtype)
    for name, A in catalogue.operators(x.shape, dtype).items():
        linear = A._bind(Space.of(x))
        y = torch.randn_like(A(x))
        left, right = (
            torch.vdot(A(x).flatten(), y.flatten()),
            torch.vdot(x.flatten(), linear.transposed(y).flatten()),
        )
        assert abs(left.real - right.real) < 1e-10 * (1 + abs(left)), name
        assert not dtype.is_complex or abs(left - right) < 1e-10 * (1 + abs(left)), name
        close(A.adjoint(y, x.shape).real, linear.transposed(y).real)
        assert (
            A(x).flatten(1).norm(dim=1) <= A.norm(x) * x.flatten(1).norm(dim=1) + 1e-12
        ).all(), name
        basis = Basis.shared([linear.gram()])
        if basis is not None:
            values = basis.eigenvalues(linear.gram(), linear.domain)
            close(
                basis.synthesise(values * basis.analyse(x), linear.domain),
                linear.transposed(A(x)),
                1e-9,
            )


@pytest.mark.parametrize("name", catalogue.operators((2, 1, 4, 4), torch.complex128))
def test_gradients_and_devices(name, device):
    x = randn(2, 1, 4, 4, dtype=torch.complex128).to(device).requires_grad_()
    A = catalogue.operators(x.shape, x.dtype)[name].to(device)
    assert torch.autograd.gradcheck(A, x, fast_mode=True, nondet_tol=1e-10)


@given(spatial=shapes, data=st.data())
def test_blur_is_scipys_convolution(spatial, data):
    kernel = torch.rand([data.draw(st.integers(1, n)) for n in spatial], dtype=torch.float64)
    x = randn(1, 1, *spatial)
    close(ops.Blur(kernel)(x)[0, 0], ndimage.convolve(x[0, 0], kernel, mode="wrap"))


def test_crop_of_blur_is_the_valid_convolution():
    x, kernel = randn(1, 1, 9, 12), torch.rand(5, 5, dtype=torch.float64)
    close((ops.Crop(2) @ ops.Blur(kernel))(x)[0, 0], signal.convolve(x[0, 0], kernel, "valid"))


@given(spatial=shapes, long=st.sampled_from([(), (321,), (322,)]), place=st.integers(0, 2))
def test_the_dct_and_its_inverse_agree_with_scipy_on_short_and_long_axes(spatial, long, place):
    x = randn(2, 1, *spatial[:2][:place], *long, *spatial[:2][place:])
    axes = range(2, x.ndim)
    close(ops.DCT()(x), fft.dctn(x.numpy(), axes=axes, norm="ortho"))
    close(ops.DCT().adjoint(x), fft.idctn(x.numpy(), axes=axes, norm="ortho"))


@pytest.mark.parametrize("size", [40, 330])
def test_the_dct_keeps_its_precision_and_gradient_in_any_mode(size, request):
    x = torch.randn(1, 1, 17, size)
    expected = fft.dctn(x.numpy(), norm="ortho")
    with torch.inference_mode():
        close(ops.DCT()(x), expected, 1e-4)
    with torch.autocast("cpu", torch.bfloat16):
        close(ops.DCT()(x), expected, 1e-4)
    ops.DCT()(x.requires_grad_()).square().sum().backward()
    close(x.grad, 2 * x.detach(), 1e-4)
    matmul = torch.backends.mkldnn.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = "bf16"
    close(ops.DCT()(x.detach()), expected, 1e-4)


@given(spatial=shapes)
def test_transforms_and_differences_agree_with_scipy(spatial):
    x = randn(1, 1, *spatial)
    array = x[0, 0].numpy()
    close(ops.FFT()(x)[0, 0], fft.fftn(array, norm="ortho"))
    close(
        ops.FFT(centered=True)(x)[0, 0], fft.fftshift(fft.fftn(fft.ifftshift(array), norm="ortho"))
    )
    close(ops.Downsample(3)(x)[0, 0], array[(slice(None, None, 3),) * array.ndim])
    for boundary, edge in (("periodic", 0), ("neumann", -1)):
        expected = [np.diff(array, axis=i, append=array.take([edge], i)) for i in range(array.ndim)]
        close(ops.Gradient(boundary=boundary)(x)[0, 0], np.stack(expected))


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("shape", [(2, 5), (1, 2, 5), (2, 1, 4, 5), (1, 1, 3, 4, 5)])
def test_the_traced_gradient_is_the_eager_one(boundary, shape):
    A, x = ops.Gradient(boundary=boundary), randn(*shape)
    torch._dynamo.reset()
    traced = torch.compile(lambda x: (A(x), A.adjoint(A(x))), backend="eager", fullgraph=True)(x)
    close(traced[0], A(x))
    close(traced[1], A.adjoint(A(x)))


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db2", "db4", "db10"])
@pytest.mark.parametrize("spatial", [(16,), (16, 24), (8, 4, 12)])
def test_wavelets_agree_with_pywavelets(name, spatial):
    x = randn(1, 1, *spatial)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x[0, 0].numpy(), name, "periodization", 2))
    close(ops.Wavelet(name, 2)(x)[0, 0], expected, 1e-9)


@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize("size", [15, 20])
def test_radon_agrees_with_scikit_image(size):
    x, angles = randn(1, 1, size, size), [0, 17.5, 45, 90, 133, 250]
    close(ops.Radon(angles)(x)[0, 0], radon(x[0, 0].numpy(), angles, preserve_range=True), 1e-9)


def test_scipy_sparse_matrices():
    matrix, x = sparse.random(5, 7, 0.4, "csc", random_state=0), randn(3, 7)
    close(ops.Matrix(matrix)(x), x.numpy() @ matrix.toarray().T)


def test_stacks_scale_and_compose():
    x, kernel = randn(1, 1, 6, 5), torch.rand(3, 3, dtype=torch.float64)
    stack = 2 * ops.Stack([ops.Identity(), ops.Gradient()]) @ ops.Blur(kernel)
    blurred = ops.Blur(kernel)(x)
    close(stack(x)[0], 2 * blurred)
    close(stack(x)[1], 2 * ops.Gradient()(blurred))
    assert ops.check_adjoint(stack, x) < 1e-12


def test_a_module_gets_its_adjoint_from_autograd_and_its_norm_from_power_iteration():
    convolution = torch.nn.Conv1d(2, 3, 3, stride=2, bias=False).double()
    A, x = ops.as_operator(convolution), randn(1, 2, 10)
    dense = matrix_of(lambda e: convolution(torch.from_numpy(e)).detach(), x.shape)
    y = torch.randn_like(A(x))
    close(A.adjoint(y).flatten(), dense.T @ y.flatten().numpy())
    assert 1 <= A.norm(x).item() / np.linalg.norm(dense, 2) < 1.03


@pytest.mark.parametrize("wrong", [lambda y: y.roll(1, -1), lambda y: 1.01 * y.roll(-1, -1)])
def test_a_wrong_adjoint_is_caught(wrong):
    A = ops.as_operator(lambda x: x.roll(1, -1), adjoint=wrong)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        ops.check_adjoint(A, randn(1, 1, 64, 64).float())
    with pytest.raises(ValueError, match="adjoint is wrong"):
        dr.Reconstruction(A, dr.prox.L1())(randn(1, 9))


def test_kernel_makers():
    impulse = np.pad([[1.0]], 8)
    close(
        dr.kernels.gaussian(2, dtype=torch.float64),
        ndimage.gaussian_filter(impulse, 2, mode="constant"),
    )
    disk = dr.kernels.disk(5.5)
    assert disk.max().item() == pytest.approx(1 / (np.pi * 5.5**2), rel=2e-3)
    close(disk, disk.T.flip(0), 1e-7)
    rows, columns = dr.kernels.motion(10, 45).nonzero().T
    close(rows + columns, 8)  # it rises to the right
    assert dr.kernels.motion(7, 90).shape == (7, 1)
