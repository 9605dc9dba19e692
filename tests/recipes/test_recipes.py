"""The recipes: their optima, their automatic choices, and the arrays that they take."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import fft, ndimage, optimize, sparse
from skimage import data, restoration, transform

import torch_dradmm as dr
from tests.helpers import (
    assert_optimal,
    blur_matrix,
    close,
    difference_matrices,
    matrix_of,
    photograph,
    photographed,
    psnr,
    total_variation,
)
from tests.watchers import Passes

EXACT = {"rtol": 1e-8, "return_solution": True}
KERNEL = np.array([[1, 2, 0, 1], [1, 6, 2, 0], [0, 2, 1, 0]]) / 16
SHAKE = dr.kernels.motion(9, 30).numpy()


def assert_tv_optimum(matrix, b, weight, solution, neumann=False, nonnegative=False, misfit=None):
    """The solver's grid holds the optimum, and its multipliers prove it from the data alone."""
    shape = solution.s.shape[2:]
    x = cp.Variable(np.prod(shape))
    loss = (
        cp.sum_squares(matrix @ x - b.ravel()) / 2
        if misfit is None
        else misfit(matrix @ x, b.ravel())
    )
    assert_optimal(
        loss + weight * total_variation(x, shape, neumann), x, solution.s, [x >= 0] * nonnegative
    )
    multipliers = solution.x if isinstance(solution.x, tuple) else (solution.x,)
    dual = next(m for m in multipliers if m.ndim > solution.s.ndim).numpy().reshape(len(shape), -1)
    differences = difference_matrices(shape, neumann)
    slopes = np.stack([D @ x.value for D in differences])
    assert np.linalg.norm(dual, axis=0).max() <= weight + 1e-6
    close(-(dual * slopes).sum(0), weight * np.linalg.norm(slopes, axis=0), 1e-5)
    if misfit is None and not nonnegative:
        balance = sum(D.T @ part for D, part in zip(differences, dual, strict=True))
        close(matrix.T @ (matrix @ x.value - b.ravel()), balance, 1e-5)


def framed(kernel, grid, index):
    return matrix_of(lambda x: ndimage.convolve(x, kernel, mode="wrap")[index], grid)


def test_periodic_deblur_is_optimal(rng):
    b = rng.random((7, 8))
    x, solution = dr.deblur(b, KERNEL, weight=0.03, boundary="periodic", **EXACT)
    close(x, solution.s[0, 0])
    assert_tv_optimum(blur_matrix(KERNEL, b.shape), b, 0.03, solution)


@pytest.mark.parametrize(
    ("keywords", "misfit"),
    [
        ({}, None),
        ({"nonnegative": True}, None),
        ({"noise": "impulse"}, lambda v, b: cp.norm1(v - b)),
        (
            {"noise": "poisson", "background": 0.5, "robust": False, "nonnegative": False},
            lambda v, b: cp.sum(v) - b @ cp.log(v + 0.5),
        ),
    ],
)
def test_masked_deblur_with_real_borders_is_optimal(keywords, misfit, rng):
    b, seen = rng.poisson(1.5, (5, 6)) * 1.0, rng.random((5, 6)) < 0.8
    x, solution = dr.deblur(
        np.where(seen, b, np.nan),
        KERNEL,
        weight=0.1,
        mask=seen,
        max_iter=30_000,
        **keywords,
        **{**EXACT, "rtol": 1e-6},
    )
    close(x, solution.s[0, 0, :5, :6], 1e-5)
    matrix = framed(KERNEL, solution.s.shape[2:], np.s_[:5, :6])[seen.ravel()]
    assert_tv_optimum(
        matrix,
        b[seen],
        0.1,
        solution,
        nonnegative=keywords.get("nonnegative", False),
        misfit=misfit,
    )


def test_a_stack_with_anisotropic_spacing_is_optimal(rng):
    b, kernel, x = rng.random((3, 4, 5)), np.ones((2, 2, 2)) / 8, cp.Variable(60)
    result = dr.deblur(
        b,
        kernel,
        weight=0.02,
        boundary="periodic",
        spacing=(3, 2, 2),
        rtol=1e-8,
        robust=False,
        nonnegative=False,
    )
    slopes = cp.vstack(
        [D @ x / h for D, h in zip(difference_matrices(b.shape), (3, 2, 2), strict=True)]
    )
    misfit = cp.sum_squares(blur_matrix(kernel, b.shape) @ x - b.ravel()) / 2
    assert_optimal(misfit + 0.02 * cp.sum(cp.norm(slopes, axis=0)), x, result)


@pytest.mark.parametrize("shape", [(12,), (6, 7)])
def test_denoise_and_inpaint_are_optimal(shape, rng):
    b, seen = rng.random(shape), rng.random(shape) < 0.6
    assert_tv_optimum(np.eye(b.size), b, 0.1, dr.denoise(b, weight=0.1, **EXACT)[1], neumann=True)
    rows = np.eye(b.size)[seen.ravel()]
    assert_tv_optimum(
        rows, b[seen], 0.1, dr.inpaint(b, seen, prior="tv", weight=0.1, **EXACT)[1], neumann=True
    )
    x, exact = cp.Variable(b.size), dr.inpaint(b, seen, prior="tv", noise=0, rtol=1e-8)
    assert (exact[seen] == b[seen]).all()
    assert_optimal(total_variation(x, shape, neumann=True), x, exact, [rows @ x == b[seen]])


@pytest.mark.parametrize("shape", [(12,), (6, 7)])
def test_the_smooth_prior_is_optimal(shape, rng):
    b, seen, x = rng.random(shape), rng.random(shape) < 0.6, cp.Variable(np.prod(shape))
    result, solution = dr.inpaint(b, seen, weight=0.1, boundary="periodic", **EXACT)
    assert solution.subproblems["s"] == "FFT"
    laplacian = matrix_of(lambda e: ndimage.laplace(e, mode="wrap"), shape)
    scale = b[seen].std() / 0.22
    prior = total_variation(x, shape) / 10 + cp.sum_squares(laplacian @ x) / (2 * scale)
    assert_optimal(cp.sum_squares(x[seen.ravel()] - b[seen]) / 2 + 0.1 * prior, x, result)


def test_an_elastic_net_without_its_l1_term_converges(rng):
    b, seen = torch.tensor(rng.random((1, 1, 12))), torch.tensor(rng.random(12) < 0.6)
    prior = dr.prox.Analysis(dr.ops.Gradient(), dr.prox.ElasticNet(0.0, ridge=0.01))
    x = dr.Reconstruction(dr.ops.Mask(seen), prior, rtol=1e-7, max_iter=500)(b * seen)
    (D,), M = difference_matrices((12,)), np.diag(seen.double())
    close(x.ravel(), np.linalg.solve(M + 0.01 * D.T @ D, M @ b.numpy().ravel()), 1e-4)


def test_denoise_has_the_objective_of_scikit_image(rng):
    b = rng.random((12, 9))
    close(
        dr.denoise(b, weight=0.05, rtol=1e-7),
        restoration.denoise_tv_chambolle(b, 0.05, 0, 5000),
        1e-4,
    )


def test_superresolve_is_optimal(rng):
    b = rng.random((3, 4))
    _, solution = dr.superresolve(
        b, 2, psf=KERNEL, prior="tv", weight=0.02, **{**EXACT, "rtol": 1e-6}
    )
    assert_tv_optimum(framed(KERNEL, solution.s.shape[2:], np.s_[:6:2, :8:2]), b, 0.02, solution)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_superresolve_keeps_the_block_means_in_place(factor, rng):
    b = rng.random((6, 7))
    close(transform.downscale_local_mean(dr.superresolve(b, factor, weight=1e-5), factor), b, 2e-3)


@pytest.mark.filterwarnings("ignore:Radon transform")
def test_ct_is_optimal(rng):
    angles, x = np.arange(0, 180, 30), cp.Variable(81)
    matrix = matrix_of(lambda e: transform.radon(e, angles, preserve_range=True), (9, 9))
    b = (matrix @ rng.random(81)).reshape(9, 6)
    outside = (np.hypot(*np.indices((9, 9)) - 4) > 4).ravel()
    objective = cp.sum_squares(matrix @ x - b.ravel()) / 2 + 0.3 * total_variation(x, (9, 9))
    result, solution = dr.reconstruct_ct(b, weight=0.3, **EXACT)
    assert_optimal(objective, x, result, [x >= 0, x[outside] == 0])
    gradient, support = (m.numpy() for m in solution.x)
    balance = sum(
        D.T @ m.ravel() for D, m in zip(difference_matrices((9, 9)), gradient[0, 0], strict=True)
    )
    close(
        matrix.T @ (matrix @ solution.s.numpy().ravel() - b.ravel()) - balance - support.ravel(),
        solution.certificate.r_s.flatten(),
        1e-9,
    )


@pytest.mark.parametrize("coils", [1, 3])
def test_mri_is_optimal(coils, rng):
    def random(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    lines, maps = (
        np.array([1, 0, 1, 1, 0], bool),
        random(coils, 6, 5) if coils > 1 else np.ones((1, 6, 5)),
    )
    axes, x = (1, 2), cp.Variable(30, complex=True)
    matrix = matrix_of(
        lambda e: lines * fft.fftshift(fft.fft2(fft.ifftshift(maps * e, axes), norm="ortho"), axes),
        (6, 5),
    )
    image = 3 + 0.3 * random(30)  # its echo is in the middle
    kspace = (matrix @ image).reshape(coils, 6, 5) + 0.3 * lines * random(coils, 6, 5)
    result = dr.reconstruct_mri(kspace, lines, maps if coils > 1 else None, weight=0.1, rtol=1e-8)
    parts = [part(D @ x) for D in difference_matrices((6, 5)) for part in (cp.real, cp.imag)]
    assert_optimal(
        cp.sum_squares(matrix @ x - kspace.ravel()) / 2
        + 0.1 * cp.sum(cp.norm(cp.vstack(parts), axis=0)),
        x,
        result,
    )


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_lasso_and_basis_pursuit_are_optimal(kind, rng):
    A, b, x = rng.normal(size=(10, 25)), rng.normal(size=10), cp.Variable(25)
    result, solution = dr.sparse_recover(b, kind(A), weight=0.5, **EXACT)
    assert_optimal(cp.sum_squares(A @ x - b) / 2 + 0.5 * cp.norm1(x), x, result)
    close(A.T @ (A @ result - b), solution.x[0], 1e-6)
    assert solution.x.abs().max() <= 0.5 + 1e-6
    best = optimize.linprog(np.ones(50), A_eq=np.hstack([A, -A]), b_eq=b).fun
    assert abs(dr.sparse_recover(b, kind(A), noise=0, rtol=1e-7)).sum() == pytest.approx(
        best, rel=1e-5
    )


def test_sparse_recovery_is_exact_inside_the_phase_transition_and_copes_with_noise(rng):
    A, truth = rng.normal(size=(100, 400)) / 10, np.zeros(400)
    truth[:18] = rng.choice([-1, 1], 18) * rng.uniform(0.5, 1.5, 18)  # the transition is near 27
    clean, noisy = A @ truth, A @ truth + 0.02 * rng.normal(size=100)
    both, solution = dr.sparse_recover(np.stack([noisy, clean]), A, return_solution=True)
    close(both[1], truth, 1e-4)
    assert np.count_nonzero(both[1]) == 18
    assert solution.weight[1] == 0 < solution.weight[0]
    assert np.linalg.norm(both[0] - truth) < 0.15 * np.linalg.norm(truth)
    close(both[0], dr.sparse_recover(noisy, A), 1e-3)


@pytest.mark.parametrize("sigma", [0.002, 0.02, 0.1])
@pytest.mark.parametrize(
    "kernel",
    [SHAKE, dr.kernels.gaussian(1.5), dr.kernels.disk(3)],
    ids=["motion", "gaussian", "disk"],
)
def test_the_automatic_weight_is_close_to_the_best(kernel, sigma):
    b, truth = photographed(photograph(), kernel, sigma)
    b = b.astype("float32")
    result, solution = dr.deblur(b, kernel, return_solution=True)
    assert solution.noise.item() == pytest.approx(sigma, rel=0.3)
    others = [
        psnr(dr.deblur(b, kernel, weight=factor * solution.weight), truth) for factor in (0.5, 2)
    ]
    assert psnr(result, truth) > max(others) - 0.4
    assert psnr(result, truth) > psnr(b, truth) + 2


@pytest.mark.parametrize("factor", [2, 3])
def test_interpolation_holds_up_on_texture(factor, rng):
    fur = (data.chelsea()[70:166, 150:246, 1] / 255).astype("float32")
    small, seen = transform.downscale_local_mean(fur, factor), rng.random(fur.shape) < 1 / factor
    bicubic = transform.rescale(small, factor, order=3)
    assert psnr(dr.superresolve(small, factor), fur) > psnr(bicubic, fur)
    biharmonic = restoration.inpaint_biharmonic(fur, ~seen)
    assert psnr(dr.inpaint(fur, seen), fur) > psnr(biharmonic, fur) - 0.4
    assert psnr(dr.inpaint(fur, seen, noise=0), fur) > psnr(biharmonic, fur) - 0.1


def test_recipes_beat_their_baselines(rng):
    truth = photograph(96).astype("float32")
    noisy, seen = (
        truth + 0.08 * rng.standard_normal(truth.shape, "float32"),
        rng.random(truth.shape) < 0.5,
    )
    assert psnr(dr.denoise(noisy), truth) > psnr(ndimage.gaussian_filter(noisy, 0.8), truth) + 1
    nearest = truth[tuple(ndimage.distance_transform_edt(~seen, return_indices=True)[1])]
    assert psnr(dr.inpaint(truth * seen, seen), truth) > psnr(nearest, truth)
    small = transform.downscale_local_mean(truth, 2)
    assert psnr(dr.superresolve(small, 2), truth) > psnr(
        transform.rescale(small, 2, order=3), truth
    )
    b, shown = photographed(truth, SHAKE, 0.005)
    spiked = np.where(rng.random(b.shape) < 0.1, rng.random(b.shape), b)
    assert psnr(dr.deblur(spiked, SHAKE, noise="impulse"), shown) > psnr(b, shown) + 3
    assert (
        psnr(dr.deblur(rng.poisson(500 * b.clip(0)), SHAKE, noise="poisson") / 500, shown)
        > psnr(b, shown) + 2
    )
    phantom = transform.resize(data.shepp_logan_phantom(), (64, 64))
    sinogram = transform.radon(phantom, np.arange(0, 180, 9)) + 0.05 * rng.normal(size=(64, 20))
    assert (
        psnr(dr.reconstruct_ct(sinogram), phantom) > psnr(transform.iradon(sinogram), phantom) + 3
    )
    kspace = fft.fftshift(fft.fft2(fft.ifftshift(phantom), norm="ortho")) * (
        rng.random(64) < 0.3 + (abs(np.arange(64) - 32) < 5)
    )
    filled = fft.fftshift(fft.ifft2(fft.ifftshift(kspace), norm="ortho"))
    assert psnr(abs(dr.reconstruct_mri(kspace)), phantom) > psnr(abs(filled), phantom) + 2


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"prior": "tgv"},
        {"prior": "smooth"},
        {"noise": "poisson"},
        # Here β has units, so its grid makes the paths differ; only their ends agree.
        {"noise": "impulse", "rtol": 1e-3},
        {"prior": "convex"},
        {"prior": "learned"},
    ],
)
def test_scaling_the_input_scales_the_output(keywords):
    b = photographed(photograph(48), SHAKE, 0.005)[0].clip(0).astype("float32")
    expected = dr.deblur(b, SHAKE, **keywords)
    for scale in (1e-4, 1e4):
        close(dr.deblur(scale * b, SHAKE, **keywords) / scale, expected, 1e-3)


@pytest.mark.parametrize("prior", ["tv", "convex", "learned"])
@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
@pytest.mark.parametrize("level", [0.0, 0.4, 3e4])
def test_a_constant_image_comes_back(level, boundary, prior):
    flat = np.full((20, 23), level, "float32")
    close(dr.deblur(flat, KERNEL, boundary=boundary, prior=prior), flat, 1e-3 * level + 1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3), (3, 2, 7)])
def test_tiny_images(shape, rng):
    b = rng.random(shape)
    for result in (dr.denoise(b), dr.deblur(b, np.ones([1] * len(shape))), dr.inpaint(b, b >= 0)):
        assert result.shape == shape
        assert abs(result.mean() - b.mean()) < 0.05


def test_every_layout_gives_the_same_picture(rng, device):
    image = rng.integers(0, 256, (14, 16, 3), dtype=np.uint8)
    expected = dr.deblur(image, KERNEL, channel_axis=-1)
    assert (type(expected), expected.dtype) == (np.ndarray, np.float32)
    planes = torch.tensor(image).permute(2, 0, 1).to(device)
    close(dr.deblur(planes, KERNEL).permute(1, 2, 0), expected, 1e-4)
    close(
        dr.deblur(torch.stack([planes / 255, planes.flip(1) / 9]), torch.tensor(KERNEL))[0].permute(
            1, 2, 0
        ),
        expected,
        1e-4,
    )
    close(
        dr.deblur((image.astype(">u2") * 257).astype(">u2"), 16 * KERNEL, channel_axis=2),
        expected,
        1e-4,
    )
    close(
        dr.deblur(image[::-1].copy()[::-1], np.dstack([KERNEL] * 3), channel_axis=-1),
        expected,
        1e-4,
    )
    close(dr.deblur(image, np.pad(KERNEL, 5), channel_axis=-1), expected, 0.02)


@pytest.mark.parametrize(
    "job",
    [
        lambda b, **o: dr.deblur(b, SHAKE, **o),
        dr.denoise,
        lambda b, **o: dr.superresolve(b[:, :150], 2, **o)[::2, ::2],
    ],
)
def test_tiles_match_the_whole_and_leave_no_seam(job):
    b, truth = photographed(photograph(190), SHAKE, 0.02)
    whole, tiled = job(b.astype("float32")), job(b.astype("float32"), tile=110)
    truth = truth[:, : whole.shape[1]]
    assert abs(psnr(whole, truth) - psnr(tiled, truth)) < 0.05
    assert 0 < abs(whole - tiled)[8:-8, 8:-8].max() < 0.02


def test_tiles_share_the_estimates_of_the_whole():
    b = photographed(photograph(160), SHAKE, 0.02)[0]
    whole, tiled = (dr.deblur(b, SHAKE, tile=tile, return_solution=True)[1] for tile in (None, 110))
    assert (tiled.weight, tiled.noise) == (whole.weight, whole.noise)
    assert tiled.converged.tolist() == [[True] * 4]


def test_the_passes_over_a_whole_picture_do_not_grow_with_its_tiles(rng):
    b = torch.tensor(rng.uniform(0.2, 0.8, (1, 1, 200, 200)), dtype=torch.float32)
    counts = []
    for tile in (150, 90):
        with Passes(b.numel()) as passes:
            dr.deblur(b, dr.kernels.gaussian(0.5), tile=tile)
        counts.append(passes.count)
    assert 0 < counts[0] == counts[1]
