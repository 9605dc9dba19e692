"""Counts, point sources and measured kernels, against the values that were simulated."""

import cvxpy as cp
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, signal

import torch_dradmm as dr
from tests.helpers import assert_optimal, close, photograph, psnr, total_variation
from torch_dradmm.cli.main import main

SOFT = dr.kernels.gaussian(1.3, dtype=torch.float64).numpy()
EXACT = {"rtol": 1e-7, "max_iter": 50_000}
pytestmark = pytest.mark.filterwarnings("error::torch_dradmm.ModelWarning")


def camera(light, gain=1.0, read_noise=0.0, dark=0.0):
    rng = np.random.default_rng(0)
    return gain * rng.poisson(light.clip(0)) + rng.normal(dark, read_noise, light.shape)


def test_a_background_is_counts_or_a_fraction_and_never_everything(tmp_path):
    scene = 300 * photograph(40)
    b = camera(ndimage.convolve(scene, SOFT), dark=140).astype("uint16")
    counts, fraction = (
        dr.deblur(b, SOFT, noise="poisson", background=x) for x in (140, 140 / 65535)
    )
    close(counts, fraction, 1e-6)
    assert 65535 * counts.mean() == pytest.approx(scene.mean(), rel=0.02)
    close(dr.denoise(b, noise=12), dr.denoise(b, noise=12 / 65535), 1e-7)
    with pytest.raises(ValueError, match="above every value"):
        dr.deblur(b / 65535, SOFT, noise="poisson", background=140)

    tifffile.imwrite(source := tmp_path / "a.tif", b)
    tifffile.imwrite(dark := tmp_path / "dark.tif", np.full_like(b, 140))
    for level in ("140", dark):
        command = f"deblur {source} --psf gaussian:1.3 --noise poisson --background {level}"
        assert main([*command.split(), "--overwrite", "-o", str(tmp_path / "b.tif")]) == 0
        close(tifffile.imread(tmp_path / "b.tif"), 65535 * counts, 1)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "int32"])
def test_sparse_recovery_takes_integers_as_they_are(dtype):
    matrix, x = np.random.default_rng(0).integers(0, 2, (25, 50)), np.zeros(50, int)
    x[[3, 40]] = 2, 7
    close(dr.sparse_recover((matrix @ x).astype(dtype), matrix.astype(dtype)), x, 0.01)


def test_maps_and_read_noise_give_the_stated_objectives():
    rng, x = np.random.default_rng(0), cp.Variable(30)
    b, sigma, sky = rng.poisson(6, (5, 6)) - 2.0, rng.random((5, 6)) + 0.5, rng.random((5, 6))
    prior = 0.3 * total_variation(x, (5, 6), neumann=True)
    fit = cp.sum_squares(cp.multiply(np.sort(sigma, None)[14] / sigma.ravel(), x - b.ravel())) / 2
    assert_optimal(fit + prior, x, dr.denoise(b, noise=sigma, weight=0.3, **EXACT))
    shift = 3.0**2 / 2 - sky.mean()
    mean = x + sky.ravel() + shift
    camera = {"background": sky, "gain": 2, "read_noise": 3}
    textbook = {"robust": False, "nonnegative": False}
    found = dr.denoise(b, noise="poisson", weight=0.3, **camera, **textbook, **EXACT)
    assert_optimal(cp.sum(mean) - (b.ravel() + shift) @ cp.log(mean) + prior, x, found)


def test_tiles_take_their_own_part_of_a_map():
    scene, sky = 200 * photograph(100), np.linspace(0, 400, 100) * np.ones((100, 1))
    found = dr.denoise(camera(scene + sky), noise="poisson", background=sky, tile=80)
    close((found - scene).mean(0), np.zeros(100), 12)


@pytest.mark.parametrize(("gain", "read_noise"), [(1, 0), (2.2, 12), (0.5, 2)])
def test_gain_and_read_noise_are_estimated(gain, read_noise):
    light = 200 * ndimage.gaussian_filter(photograph(190), 2) - 5
    b = camera(light, gain, read_noise, dark=100)
    with pytest.warns(dr.ConvergenceWarning):
        _, found = dr.denoise(b, noise="poisson", background=100, max_iter=1, return_solution=True)
    assert found.gain.item() == pytest.approx(gain, rel=0.2)
    assert found.read_noise.item() == pytest.approx(read_noise, abs=1.5 * gain)


@pytest.mark.parametrize("noise", [None, "poisson"])
def test_a_strong_line_leaves_the_rest_of_a_spectrum_alone(noise):
    place = np.arange(3000)
    b = camera(80 + 60 * np.sin(place / 200) + 200 * np.exp(-((place - 700) ** 2) / 18))
    strong = b + np.round(2e5 * np.exp(-((place - 2600) ** 2) / 18))
    plain, beside = (dr.denoise(x, noise=noise)[:2400] for x in (b, strong))
    assert np.std(plain - beside) < 0.1 * np.std(plain - b[:2400])


def crowded_field():
    rng, stars = np.random.default_rng(1), np.zeros((128, 128))
    psf = (1 + np.hypot(*np.mgrid[-8:9, -8:9]) ** 2 / 2.5) ** -2.5
    stars[tuple(rng.integers(0, 128, (2, 700)))] = np.minimum(8 * rng.random(700) ** -1.2, 1e4)
    sky = 3 + np.linspace(0, 2, 128)
    return (
        ndimage.convolve(stars, psf / psf.sum()) + rng.normal(sky, 0.3, (128, 128)),
        psf,
        stars,
        sky,
    )


def test_faint_stars_keep_their_flux_in_a_crowd():
    b, psf, stars, sky = crowded_field()
    x, solution = dr.deblur(b, psf, prior="points", return_solution=True)
    assert 1 / 1.5 < solution.noise.item() / 0.3 < 1.5
    assert solution.certified
    faint = (stars > 0) & (stars < 11) & (25 * ndimage.uniform_filter(stars, 5) < stars + 1)
    kept = 9 * ndimage.uniform_filter(x - sky, 3)[faint] / stars[faint]
    assert len(kept) > 20
    assert np.median(kept) == pytest.approx(1, abs=0.1)


def test_the_points_prior_thresholds_above_the_sky_and_spares_what_is_sure():
    b = np.full(100, 5.0)
    b[[20, 60, 80]] = 45, 5.5, 2
    x = dr.denoise(b, prior="points", weight=1, noise=2, **EXACT)
    close(x, np.where(b == 45, 45 - 1 / (1 + 40 / 5) ** 2, 5), 1e-3)


def test_stacks_and_counts_are_non_negative_unless_the_caller_has_chosen():
    bead, psf = np.zeros((12, 14, 14)), dr.kernels.gaussian([1.0] * 3).numpy()
    bead[5:7, 6:8, 6:8] = 1
    b = ndimage.gaussian_filter(bead, 0.8) + np.random.default_rng(0).normal(0, 0.003, bead.shape)
    assert dr.deblur(b, dr.kernels.gaussian([0.8] * 3).numpy()).min() == 0
    assert dr.deblur(b, psf, unroll=50, nonnegative=False).min() < -0.01
    assert dr.deblur(b, psf, unroll=50, weight=1e-4).min() == 0
    assert dr.deblur(b - 1, psf, unroll=50).mean() == pytest.approx(-1, abs=0.05)
    assert dr.deblur(camera(200 * b[6]), SOFT, noise="poisson").min() == 0


@pytest.mark.parametrize("prior", ["tv", "tgv"])
def test_an_automatic_weight_takes_the_spacing_in_any_unit(prior, rng):
    b = ndimage.gaussian_filter(rng.random((8, 12, 12)), 1) + rng.normal(0, 0.02, (8, 12, 12))
    pixels, nanometres = (
        dr.denoise(b, prior=prior, spacing=x, unroll=20) for x in ((2, 1, 1), (260, 130, 130))
    )
    np.testing.assert_allclose(nanometres, pixels)
    assert np.std(pixels - b) > 0.01


def test_a_kernel_may_be_deeper_than_the_stack_and_is_padded_for_its_energy():
    scene = ndimage.gaussian_filter(
        np.random.default_rng(0).random((40, 36, 36)) > 0.97, 0.8, output=float
    )
    psf = np.pad(dr.kernels.gaussian([2.0, 1.0, 1.0]).numpy(), [(0, 0), (6, 6), (6, 6)]) + 1e-9
    b = signal.fftconvolve(scene, psf, "same")[16:24, 6:30, 6:30]
    b, truth = b + np.random.default_rng(0).normal(0, 2e-4, b.shape), scene[16:24, 6:30, 6:30]
    x, solution = dr.deblur(b, psf, return_solution=True)
    assert len(psf) > len(b)
    assert psnr(x, truth) > psnr(b, truth) + 2
    assert solution.s.shape[-1] < b.shape[-1] + psf.shape[-1]


@pytest.mark.parametrize("level", ["auto", 140])
def test_one_option_takes_the_dark_level_off_a_kernel(level):
    true = np.pad(SOFT, 8)
    measured = camera(1e5 * true, read_noise=3, dark=140)
    _, solution = dr.deblur(
        photograph(40), measured, psf_background=level, unroll=1, return_solution=True
    )
    found = solution.psf[0, 0].numpy()
    assert abs(np.pad(found, [[(len(true) - n) // 2] * 2 for n in found.shape]) - true).sum() < 0.03


def test_the_cones_of_a_widefield_kernel_are_no_pedestal():
    z, y, x = np.mgrid[-10:11, -10:11, -10:11]
    psf = 2e-3 * (np.hypot(x, y) < 1.5 * abs(z)) + np.exp(-(x**2 + y**2 + z**2) / 2)
    assert dr.deblur(np.ones((8, 8, 8)), psf, unroll=1).shape == (8, 8, 8)
    with pytest.warns(dr.ModelWarning, match="psf_background"):
        dr.deblur(np.ones((8, 8, 8)), psf + 0.02, unroll=1)
