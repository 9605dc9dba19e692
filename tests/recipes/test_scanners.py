"""CT and MRI as scanners deliver them, against scikit-image and NumPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, transform

import torch_dradmm as dr
from tests.helpers import close, psnr
from torch_dradmm.estimates.coil_maps import coil_maps
from torch_dradmm.estimates.noise.scanners import coarse_noise
from torch_dradmm.ops.scanners.fourier_radon import FourierRadon
from torch_dradmm.recipes.physics import sinograms

PHANTOM = np.pad(transform.resize(data.shepp_logan_phantom(), (40, 40)), 8)
HALF, WHOLE = np.arange(45) * 4.0, np.arange(46) * 360 / 46
pytestmark = pytest.mark.filterwarnings("error::torch_dradmm.ModelWarning")


def scan(angles, shift=0.0, sigma=0.03):
    moved = ndimage.shift(transform.radon(PHANTOM, angles), (shift, 0))
    return (moved + np.random.default_rng(0).normal(0, sigma, moved.shape)).astype("float32")


@pytest.mark.parametrize("size", [55, 56])
def test_the_fourier_projector_is_scikit_images(size):
    x, radon = torch.tensor(PHANTOM[None, None, :size, :size]), FourierRadon(WHOLE + 1)
    expected = transform.radon(PHANTOM[:size, :size], WHOLE + 1)
    assert np.linalg.norm(radon(x)[0, 0].numpy() - expected) < 0.01 * np.linalg.norm(expected)
    assert dr.ops.check_adjoint(radon, x.expand(2, 3, -1, -1)) < 1e-10


def test_a_large_slice_needs_no_matrix(monkeypatch):
    expected = dr.reconstruct_ct(scan(HALF), HALF)
    monkeypatch.setattr(sinograms, "_LARGEST", 0)
    monkeypatch.setattr(sinograms, "Radon", None)
    assert psnr(dr.reconstruct_ct(scan(HALF), HALF), PHANTOM) > psnr(expected, PHANTOM) - 1.5


@pytest.mark.parametrize("angles", [HALF, WHOLE], ids=["180", "360"])
@pytest.mark.parametrize("window", [slice(None), slice(14, 42)], ids=["whole", "cut"])
@pytest.mark.parametrize("shift", [-3.3, 2.5])
def test_the_axis_is_found_to_half_a_pixel(angles, window, shift):
    b = scan(angles, shift)[window]
    _, found = dr.reconstruct_ct(b, angles, center="auto", unroll=1, return_solution=True)
    assert found.center.item() == pytest.approx(len(b) // 2 + shift, abs=0.5)


def test_a_known_axis_and_dead_pixels_cost_little_and_unknown_ones_are_said():
    b, alive = scan(HALF, 3.4), np.arange(56) != 35
    b[35] = np.nan
    assert psnr(dr.reconstruct_ct(b, HALF, center=31.4, mask=alive), PHANTOM) > 29
    with pytest.warns(dr.ModelWarning, match="Check the axis"):
        dr.reconstruct_ct(scan(HALF, 3.4), HALF)
    with pytest.raises(ValueError, match="not an offset"):
        dr.reconstruct_ct(scan(HALF), HALF, center=-3)
    with pytest.warns(dr.ModelWarning, match="radians"):
        dr.reconstruct_ct(scan(HALF), np.radians(HALF), unroll=1)


def test_a_sample_wider_than_the_detector_beats_padded_back_projection():
    b, truth = scan(HALF)[16:40], PHANTOM[16:40, 16:40]
    inside = np.hypot(*np.mgrid[-12:12, -12:12]) < 10
    padded = transform.iradon(np.pad(b, [(16, 16), (0, 0)], "edge"), HALF)[16:40, 16:40]
    assert psnr(dr.reconstruct_ct(b, HALF)[inside], truth[inside]) > psnr(
        padded[inside], truth[inside]
    )


def test_noise_that_a_scintillator_has_blurred_is_measured():
    white = np.random.default_rng(0).normal(0, 0.3, (56, 120))
    angles, noise = np.arange(120) * 1.5, ndimage.gaussian_filter1d(white, 0.7, 0)
    b = torch.tensor(transform.radon(PHANTOM, angles) + noise)[None, None]
    found = coarse_noise(b, torch.ones(1, 56, dtype=torch.bool), torch.tensor(angles))
    assert found.item() == pytest.approx(0.3, rel=0.25)


def coils(shape=(56, 55)):
    """The maps, the image, and its k-space with every second line and a full middle."""
    y, x = np.mgrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
    places = np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None]
    maps = np.exp(-(abs(x + 1j * y - places) ** 2) / 2 + 1j * (places * (x - 1j * y)).imag)
    maps, image = maps / np.linalg.norm(maps, axis=0), PHANTOM[:, : shape[1]]
    full = np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(maps * image, (1, 2)), norm="ortho"), (1, 2)
    )
    full = full + np.random.default_rng(0).normal(0, 0.003, (*full.shape, 2)) @ [1, 1j]
    lines = np.arange(shape[0])[:, None]
    return maps, image, full * ((lines % 2 == 0) | (abs(lines - shape[0] // 2) < 9))


def test_coil_maps_are_found_up_to_a_phase():
    maps, image, kspace = coils()
    found = coil_maps(torch.tensor(kspace), torch.tensor(kspace != 0))[0].numpy()
    assert abs((found.conj() * maps).sum(0))[image > 0.05].min() > 0.99
    known, estimated = (dr.reconstruct_mri(kspace, sensitivities=x) for x in (maps, "auto"))
    assert psnr(abs(estimated), image) > max(psnr(abs(known), image) - 1, 40)
    corner = np.fft.ifftshift(kspace, (1, 2))
    moved = dr.reconstruct_mri(corner, sensitivities="auto", centered=False)
    close(abs(np.fft.fftshift(moved)), abs(estimated), 1e-3)


def test_the_quick_form_of_a_scan_has_the_same_optimum():
    maps, _, kspace = coils()
    maps, kspace = maps[:3, :8, :7] * np.linspace(0, 2, 7), kspace[:3, 20:36:2, 24:31]
    kspace[:, 1] = 0
    operator = dr.ops.MaskedFourier(kspace[0] != 0, maps)
    plain = dr.Reconstruction(operator, dr.prox.TV(0.05), rtol=1e-6).solve(
        torch.tensor(kspace[None])
    )
    x, quick = dr.reconstruct_mri(kspace, None, maps, weight=0.05, rtol=1e-6, return_solution=True)
    assert quick.subproblems["s"] == "FFT" != plain.subproblems["s"]
    close(x, plain.s[0, 0], 1e-3)


def test_coils_last_are_taken_or_named():
    maps, _, kspace = coils()
    last, maps_last = np.moveaxis(kspace, 0, -1), np.moveaxis(maps, 0, -1)
    expected = dr.reconstruct_mri(kspace, sensitivities=maps, unroll=3)
    close(dr.reconstruct_mri(last, last != 0, maps_last, coil_axis=-1, unroll=3), expected)
    close(
        dr.reconstruct_mri(last[None], kspace[0] != 0, maps_last, coil_axis=3, unroll=3)[0, 0],
        expected,
    )
    with pytest.warns(dr.ModelWarning, match="coil_axis=-1"):
        dr.reconstruct_mri(last, sensitivities=maps_last, unroll=1)
    with pytest.raises(ValueError, match="coil_axis=-1"):
        dr.reconstruct_mri(last, sensitivities="auto")
    with pytest.raises(ValueError, match="looks like coil maps"):
        dr.reconstruct_mri(kspace, maps)
    with pytest.raises(ValueError, match="fully sampled middle"):
        dr.reconstruct_mri(kspace * (np.arange(55) % 2), sensitivities="auto")
