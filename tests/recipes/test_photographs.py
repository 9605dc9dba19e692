"""What cameras and instruments do to a picture, and what the recipes make of it."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage
from skimage import data, transform

import torch_dradmm as dr
from tests.helpers import (
    assert_optimal,
    blur_matrix,
    close,
    difference_matrices,
    photograph,
    photographed,
    psnr,
    total_variation,
)
from torch_dradmm.ops.space import Space
from torch_dradmm.recipes.physics.borders import PredictedFrame
from torch_dradmm.training.simulation import sensor
from torch_dradmm.training.simulation.shake import camera_shake

SHAKE = dr.kernels.motion(9, 30).numpy()
SOFT = dr.kernels.gaussian(1.5).double().numpy()


def used(recipe, *arguments, **keywords):
    """The noise and the weight that a recipe chooses."""
    solution = recipe(*arguments, **keywords, unroll=1, return_solution=True)[1]
    return solution.noise.item(), solution.weight.item()


def with_lights(size=96):
    scene = 0.5 * photograph(size)
    scene[20:24, 30:33] = scene[60:63, 55:61] = 12
    b, truth = photographed(scene, SHAKE, 0.005)
    return b.clip(0, 1).astype("float32"), truth.clip(0, 1)


CAMERAS = {
    "jpeg": lambda x, rng: sensor.stored(sensor.with_noise(x, rng, 0.005), 80),
    "denoised": lambda x, rng: sensor.denoised(sensor.with_noise(x, rng, 0.015), 0.015),
    "shot noise": lambda x, rng: rng.poisson(3000 * x.clip(0)) / 3000,
}


@pytest.mark.parametrize("camera", CAMERAS)
def test_the_noise_of_a_camera_is_set_nearly_as_well_as_by_search(camera, rng):
    kernel = camera_shake(rng, 13)
    clean, truth = photographed(photograph(160), kernel, 0)
    b = CAMERAS[camera](clean, rng)
    b = b if b.dtype == np.uint8 else b.astype("float32")
    with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
        best = max(psnr(dr.deblur(b, kernel, noise=s), truth) for s in (0.004, 0.007, 0.012, 0.02))
    assert psnr(dr.deblur(b, kernel), truth) > best - 0.5


def test_white_noise_in_colour_is_measured(rng):
    scene = data.astronaut()[40:200, 140:300] / 255
    b = ndimage.convolve(scene, SHAKE[..., None]) + 0.02 * rng.standard_normal(scene.shape)
    assert used(dr.deblur, b, SHAKE, channel_axis=-1)[0] == pytest.approx(0.02, rel=0.12)


def padded(mode):
    return lambda b: (np.pad(b, 60, mode), {})


def starry(b):
    b = b.copy()
    b[8:30, 8:30] += 3000 * np.pad(SOFT, 6)[:22, :22]
    return b, {}


DISTRACTIONS = {
    "empty channels": lambda b: (np.dstack([0 * b, b, 0 * b]), {"channel_axis": -1}),
    "zeros": padded("constant"),
    "repeated edges": padded("edge"),
    "a clipped half": lambda b: (np.hstack([b, np.full_like(b, b.max())]), {}),
    "a star": starry,
    "stray pixels": lambda b: (sensor.with_outliers(b, np.random.default_rng(0), 0.002), {}),
}


@pytest.mark.parametrize("distraction", DISTRACTIONS)
@pytest.mark.parametrize("recipe", [dr.denoise, dr.deblur], ids=["denoise", "deblur"])
def test_what_carries_no_information_does_not_sway_the_choices(recipe, distraction):
    b = photographed(photograph(), SOFT, 0.03)[0]
    kernel = [SOFT] * (recipe is dr.deblur)
    changed, keywords = DISTRACTIONS[distraction](b)
    noise, weight = used(recipe, changed, *kernel, **keywords)
    assert noise == pytest.approx(0.03, rel=0.15)
    assert weight == pytest.approx(used(recipe, b, *kernel)[1], rel=0.35)


def test_the_scanners_ignore_padding_and_dead_coils(rng):
    phantom = transform.resize(data.shepp_logan_phantom(), (64, 64))
    error = rng.normal(size=(64, 64, 2)) @ [1, 1j] * 0.05 / 2**0.5
    kspace = fft.fftshift(fft.fft2(fft.ifftshift(phantom), norm="ortho")) + error
    plain = used(dr.reconstruct_mri, kspace)[0]
    wide = used(dr.reconstruct_mri, np.pad(kspace, 32), np.ones((128, 128), bool))[0]
    coils, maps = np.stack([kspace, 0 * kspace]), np.stack([np.ones((64, 64)), np.zeros((64, 64))])
    dead = used(dr.reconstruct_mri, coils, np.ones((64, 64), bool), maps)[0]
    assert 0.045 < plain < 0.065
    assert (wide, dead) == pytest.approx((plain, plain), rel=0.05)
    sinogram = transform.radon(phantom, np.arange(0, 180, 4)) + 0.5 * rng.normal(size=(64, 45))
    expected = used(dr.reconstruct_ct, sinogram)
    assert expected[0] == pytest.approx(0.5, rel=0.3)
    assert used(dr.reconstruct_ct, np.pad(sinogram, [(40, 40), (0, 0)])) == pytest.approx(
        expected, rel=0.1
    )


def test_zero_counts_around_a_specimen_do_not_hide_its_noise(rng):
    counts = rng.poisson(100 * photographed(photograph(), SOFT, 0)[0]) * 1.0
    alone, framed = (
        used(dr.deblur, b, SOFT, noise="poisson") for b in (counts, np.pad(counts, 70))
    )
    assert framed == pytest.approx(alone, rel=0.3)


@given(st.floats(1e-7, 10), st.sampled_from([0, 1e6]))
def test_a_given_noise_is_never_overruled(noise, star):
    b = photograph(24).copy()
    b[3:9, 3:9] += star
    assert used(dr.denoise, b, noise=noise)[0] == noise
    assert used(dr.deblur, b, SHAKE, noise=noise)[0] == noise


def test_the_robust_fidelity_is_optimal(rng):
    kernel, b, x = np.ones((2, 2)) / 4, (1.4 * rng.random((6, 7))).clip(0, 1), cp.Variable(42)
    fidelity = dr.prox.RobustLeastSquares(delta=0.1, white=1.0)
    layer = dr.Reconstruction(dr.ops.Blur(kernel), dr.prox.TV(0.02), fidelity=fidelity, rtol=1e-8)
    residual, clipped = blur_matrix(kernel, b.shape) @ x - b.ravel(), b.ravel() == 1
    parts = residual[~clipped], cp.neg(residual[clipped])
    loss = sum(cp.sum(cp.huber(part, 0.1)) / 2 for part in parts)
    assert clipped.any()
    assert_optimal(loss + 0.02 * total_variation(x, b.shape), x, layer(torch.tensor(b)[None, None]))


@pytest.mark.filterwarnings("ignore::torch_dradmm.ModelWarning")
@pytest.mark.parametrize("prior", ["tv", "convex", "learned"])
@pytest.mark.parametrize("fault", ["lights", "strays"])
def test_clipped_and_stray_pixels_leave_no_ripples(fault, prior, rng):
    b, truth = with_lights(80) if fault == "lights" else photographed(photograph(80), SHAKE, 0.005)
    if fault == "strays":
        b = np.where(rng.random(b.shape) < 0.004, rng.random(b.shape), b).astype("float32")
    plain, robust = (
        psnr(dr.deblur(b, SHAKE, prior=prior, robust=choice).clip(0, 1), truth)
        for choice in (False, None)
    )
    assert robust > plain + 3


@pytest.mark.parametrize(
    ("white", "stored"),
    [(1, sensor.stored), (4095 / 65535, lambda b: np.rint(4095 * b).astype("u2")), (37.5, None)],
    ids=["8 bits", "12 bits in 16", "floats"],
)
def test_the_white_level_is_found(white, stored):
    b, truth = with_lights()
    result = dr.deblur(white * b if stored is None else stored(b), SHAKE) / white
    expected = dr.deblur(b, SHAKE)
    assert psnr(result.clip(0, 1), truth) > psnr(expected.clip(0, 1), truth) - 0.7
    assert result.max() > 4  # only a model that may exceed the white level gets there


def test_lights_that_the_kernel_misses_spread_no_ripples(monkeypatch):
    scene = np.full((150, 150), 0.2) + 0.2 * photograph(150)
    lights = np.zeros_like(scene, bool)
    lights[30::45, 30::45] = lights[31::45, 30::45] = True
    scene[lights] = 15
    b, truth = photographed(scene, SHAKE, 0.003)
    b = b.clip(0, 1).astype("float32")
    guess = dr.kernels.motion(11, 38)
    away = ~ndimage.binary_dilation(truth > 1, iterations=6)
    with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
        result = dr.deblur(b, guess)
        monkeypatch.setattr("torch_dradmm.recipes.pipeline.trial_solve._MOST", 1)
        trusting = dr.deblur(b, guess)
    assert psnr(result[away], truth[away]) > psnr(trusting[away], truth[away]) + 0.5


def test_the_textbook_objective_is_one_call_away():
    b = sensor.stored(with_lights(40)[0])
    options = {"boundary": "periodic", "rtol": 1e-5}
    layer = dr.Reconstruction(dr.ops.Blur(SHAKE), dr.prox.TV(0.002), rtol=1e-5)
    expected = layer(torch.tensor(b / 255).float()[None, None])[0, 0]
    with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
        x = dr.deblur(b, SHAKE, weight=0.002, robust=False, linear=False, **options)
    close(x, expected, 1e-3)


@pytest.mark.parametrize(
    "recipe",
    [
        lambda b, **o: dr.deblur(b, SHAKE, **o),
        lambda b, **o: dr.superresolve(b, 2, **o),
        dr.denoise,
        dr.inpaint,
        dr.reconstruct_ct,
    ],
)
def test_a_masked_array_is_its_mask_and_nan_asks_for_one(recipe, rng):
    b, bad = photographed(photograph(32), SHAKE, 0.02)[0], rng.random((24, 24)) < 0.05
    b = b[:24, :24]
    masked = np.ma.masked_array(np.where(bad, -999, b), bad)
    close(recipe(masked, unroll=5), recipe(b, mask=~bad, unroll=5), 0)
    with pytest.raises((TypeError, ValueError), match="mask="):
        recipe(np.where(bad, np.nan, b))


def test_a_stack_with_a_flat_kernel_is_restored_slice_by_slice(rng):
    stack = np.stack([photographed(photograph(40), SHAKE, s)[0] for s in (0.01, 0.05)])
    close(dr.deblur(stack, SHAKE), np.stack([dr.deblur(b, SHAKE) for b in stack]), 1e-6)
    colour = np.stack([stack, stack / 2, stack[::-1]], -1)
    expected = dr.deblur(colour[1], SHAKE, channel_axis=-1)
    close(dr.deblur(colour, SHAKE, channel_axis=-1)[1], expected, 1e-6)


@pytest.mark.parametrize("prior", ["smooth", "tv", "tgv", "wavelet", "convex", "learned"])
def test_no_edge_leaks_into_the_opposite_one(prior):
    scene = np.where(np.arange(96)[:, None] < 64, 0.9, 0.1) * np.ones(48)
    known = np.ones(scene.shape, bool)
    known[:6, 10:38] = False
    options = {"prior": prior} | ({"rtol": 0.02} if prior == "wavelet" else {})  # it is slow here
    close(dr.inpaint(scene * known, known, noise=0.01, **options)[:6].mean(1), 0.9, 0.04)
    denoised = dr.denoise(scene, noise=0.05, **options)
    deblurred = dr.deblur(ndimage.convolve(scene, SOFT), SOFT, noise=0.02, robust=False, **options)
    for result in denoised, deblurred:
        close(result[[0, -1]], result[[8, -9]], 0.02)


def bead(rng, dark):
    wide = np.pad(SOFT, 9)
    return rng.poisson(3000 * wide / wide.max()) + rng.normal(dark, 2, wide.shape)


@pytest.mark.parametrize(
    ("flawed", "remedy"),
    [
        (lambda _: np.fft.ifftshift(np.pad(SOFT, 4)), "fftshift"),
        (lambda _: np.pad(SOFT, [(0, 20), (0, 0)]), r"np.roll\(psf, \(10, 0\)"),
        (lambda rng: bead(rng, 100), r"pedestal of (99|100).*psf_background"),
    ],
)
def test_a_flawed_kernel_gets_its_remedy(flawed, remedy, rng):
    with pytest.warns(dr.ModelWarning, match=remedy):
        dr.deblur(photograph(48), flawed(rng), unroll=1)


def test_ordinary_kernels_draw_no_warning(rng):
    ring = np.pad(dr.kernels.disk(6), 0) - 0.2 * np.pad(dr.kernels.disk(3), 3)
    kernels = [
        SOFT,
        SHAKE,
        np.ones((5, 5)),
        np.ones((1, 8)),
        dr.kernels.disk(5),
        bead(rng, 0),
        ring,
    ]
    for kernel in kernels:
        with warnings.catch_warnings(action="error"):
            result = dr.deblur(
                photographed(photograph(100), kernel / kernel.sum(), 0.01)[0], kernel
            )
        assert np.isfinite(result).all()


def test_a_wrong_kernel_is_named_with_its_sample():
    wide = dr.kernels.disk(6).numpy()
    right, wrong = (photographed(photograph(140), k, 0.003)[0][:120, :120] for k in (wide, SHAKE))
    with pytest.warns(dr.ModelWarning, match=r"kernel is probably wrong.*sample 1; 1 of 2"):
        dr.deblur(np.stack([right, wrong]).astype("float32"), wide)


def test_a_sample_that_is_cut_short_does_not_excuse_another():
    wide = dr.kernels.disk(6).numpy()
    slow, wrong = (
        photographed(photograph(140), kernel, sigma)[0][:120, :120]
        for kernel, sigma in ((wide, 1e-4), (SHAKE, 0.003))
    )
    with pytest.warns(dr.ConvergenceWarning), pytest.warns(dr.ModelWarning, match="sample 1; 1 of"):
        dr.deblur(np.stack([slow, wrong]).astype("float32"), wide, max_iter=150)


def test_a_run_that_is_cut_short_does_not_blame_the_kernel():
    blurred = photographed(photograph(140), SHAKE, 0.002)[0]
    with pytest.warns(dr.ConvergenceWarning) as caught:
        dr.deblur(blurred, SHAKE, max_iter=1)
    assert [each.category for each in caught] == [dr.ConvergenceWarning]


def test_the_predicted_border_is_the_gaussian_conditional_mean():
    kernel, b = np.random.default_rng(0).random((3, 3)), photograph(6)
    kernel, shape = kernel / kernel.sum(), (9, 6)
    blur, rough = blur_matrix(kernel, shape), sum(D.T @ D for D in difference_matrices(shape))
    surprise = np.eye(54) - blur @ np.linalg.solve(blur.T @ blur + 0.1 * rough, blur.T)
    expected = -np.linalg.solve(surprise[36:, 36:], surprise[36:, :36] @ b.ravel())
    frame = PredictedFrame(
        [(0, 3), (0, 0)], torch.tensor(kernel)[None, None], torch.tensor([0.1]).double()
    )
    found = frame._bind(Space.of(torch.zeros(1, 1, *shape).double())).extend(
        torch.tensor(b)[None, None]
    )
    close(found[0, 0], np.vstack([b, expected.reshape(3, 6)]), 1e-3)
