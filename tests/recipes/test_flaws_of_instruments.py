"""What real scanners and photon counters do, and ideal ones do not."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torch_dradmm as dr
from tests.helpers import close, photograph, psnr
from tests.scans import coils, discs, parallel_sinogram, scanned

pytestmark = pytest.mark.filterwarnings("error::torch_dradmm.ModelWarning")
HALF, FULL, PSF = (
    np.arange(0, 180, 4.0),
    np.arange(0, 360, 6.0),
    dr.kernels.gaussian(1.5).double().numpy(),
)


@pytest.mark.parametrize("side", [slice(19, None), slice(None, 30)])
def test_a_half_acquisition_gives_the_whole_field(side, rng):
    sinogram = (parallel_sinogram(FULL, 48, 24) + rng.normal(0, 0.03, (48, 60)))[side]
    x = dr.reconstruct_ct(sinogram, FULL, center=24 - (side.start or 0))
    first = len(x) // 2 - 22
    assert psnr(x[first : first + 44, first : first + 44], discs(48, 24)[2:46, 2:46]) > 30


@pytest.mark.parametrize("axis", [23.5, 24])
def test_the_axis_of_an_even_detector_may_lie_between_its_middle_pixels(axis, rng):
    sinogram = parallel_sinogram(HALF, 48, axis) + rng.normal(0, 0.03, (48, 45))
    x, solution = dr.reconstruct_ct(sinogram, HALF, return_solution=True)
    assert solution.center.item() == axis
    assert psnr(x, discs(48, 24)) > 33


def test_uneven_detector_pixels_draw_no_rings(rng):
    sinogram = (
        parallel_sinogram(HALF, 64, 32) + rng.normal(0, 0.1, (64, 45)) + rng.normal(0, 0.6, (64, 1))
    )
    x, solution = dr.reconstruct_ct(sinogram, HALF, center=32, return_solution=True)
    ringed = dr.Reconstruction(
        dr.ops.Radon(HALF), [dr.prox.TV(solution.weight.item()), dr.prox.NonNegative()], rtol=1e-2
    )(torch.tensor(sinogram)[None, None])[0, 0]
    assert psnr(x, discs(64, 32)) > max(psnr(ringed, discs(64, 32)) + 5, 27)


def undersampled(images, rng, noise=0.003):
    lines = np.arange(images.shape[1])[:, None]
    kspace = scanned(images) + noise * (rng.normal(size=(*images.shape, 2)) @ [1, 1j])
    return kspace * ((lines % 2 == 0) | (abs(lines - len(lines) // 2) < 10))


@pytest.mark.parametrize("maps", [None, "auto", "given"])
def test_an_echo_off_the_middle_only_winds_the_phase(maps, rng):
    own = coils(1 if maps is None else 4, 48)
    kspace, maps = undersampled(own * discs(48), rng), own if maps == "given" else maps
    centred, early = (
        dr.reconstruct_mri(np.roll(kspace, n, 2), sensitivities=maps) for n in (0, -9)
    )
    wound = np.exp(-2j * np.pi * 9 * (np.arange(48) - 24) / 48) if not isinstance(maps, str) else 1
    close(early, centred * wound, 1e-3)


def test_k_space_with_its_peak_in_the_corner_is_pointed_out():
    with pytest.warns(dr.ModelWarning, match="centered=False"):
        dr.reconstruct_mri(np.fft.ifftshift(scanned(discs(32))))


def test_a_body_that_folds_over_leaves_no_ghost(rng):
    wide = coils(6, 72) * discs(72)
    folded = wide[:, 14:58].copy()
    folded[:, :14] += wide[:, 58:]
    folded[:, -14:] += wide[:, :14]
    kspace, truth = undersampled(folded, rng), np.linalg.norm(folded, axis=0)
    x = dr.reconstruct_mri(kspace, sensitivities="auto")
    assert psnr(abs(x), truth) > 30


def test_a_noisy_coil_counts_for_less(rng):
    maps, levels = coils(6, 48), np.array([1, 1, 30, 1, 1, 1])[:, None, None] * 0.01
    kspace = undersampled(maps * discs(48), rng, levels)
    whitened = dr.reconstruct_mri(kspace * 0.01 / levels, sensitivities=maps * 0.01 / levels)
    x = dr.reconstruct_mri(kspace, sensitivities=maps)
    assert psnr(abs(x), discs(48)) > psnr(abs(whitened), discs(48)) - 1


@pytest.mark.parametrize("prior", ["tv", "points"])
def test_a_few_photons_are_all_kept(prior, rng):
    counts = rng.poisson(ndimage.convolve(0.1 * discs(64), PSF)).astype(float)
    assert dr.deblur(counts, PSF, noise="poisson", prior=prior).sum() == pytest.approx(
        counts.sum(), rel=0.05
    )


def test_a_fine_pattern_above_the_noise_is_sharpened_and_not_erased(rng):
    wave = np.cos(2 * np.pi * np.add.outer(0.13 * np.arange(64), 0.15 * np.arange(64)))
    counts = rng.poisson(ndimage.convolve(300 * (1 + 0.9 * wave), PSF)).astype(float)
    for noise in (None, "poisson"):
        x = dr.deblur(counts, PSF, noise=noise)
        assert 2 * (x * wave)[12:52, 12:52].mean() / 300 > 0.45


def test_the_gain_is_reported_in_counts(rng):
    photons = rng.poisson(ndimage.convolve(500 * photograph(80), PSF))
    counts = (3 * photons + rng.normal(100, 3, photons.shape)).round().astype("uint16")
    _, solution = dr.deblur(counts, PSF, noise="poisson", background=100, return_solution=True)
    assert solution.gain.item() == pytest.approx(3, rel=0.3)


def test_photon_noise_is_not_blamed_on_the_kernel(rng):
    scene = 5 + 3000.0 * (ndimage.gaussian_filter(rng.normal(size=(96, 96)), 4) > 0.08)
    with pytest.warns(dr.ModelWarning, match='^The noise grows.*"poisson"'):
        dr.deblur(rng.poisson(ndimage.convolve(scene, PSF)).astype(float), PSF)


def test_a_star_keeps_its_flux_and_a_hot_pixel_does_not(rng):
    stars = np.zeros((64, 64))
    stars[20, 20], stars[45, 40] = 3e4, 1e6
    picture = rng.poisson(ndimage.convolve(200 + stars, PSF)).astype(float)
    picture[20, 50] += 3e4
    flux = 169 * ndimage.uniform_filter(dr.deblur(picture, PSF) - 200, 13)
    close(flux[[20, 45, 20], [20, 40, 50]] / [3e4, 1e6, 3e4], [1, 1, 0], 0.15)


def test_a_wavelet_is_no_blur():
    q = np.linspace(-4, 4, 17) ** 2
    with pytest.raises(ValueError, match="sums to nearly zero"):
        dr.deblur(np.ones(40), (1 - q) * np.exp(-q / 2))
