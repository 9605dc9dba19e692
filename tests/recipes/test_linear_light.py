"""The camera's model: blur in light, behind a tone curve, with noise that follows it."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import data

import torch_dradmm as dr
from tests.helpers import assert_optimal, close, night, photograph, psnr, total_variation
from torch_dradmm._tone import ToneCurve, to_linear
from torch_dradmm.cli.main import main
from torch_dradmm.estimates.blur.given import tone_curve
from torch_dradmm.estimates.blur.photographs import PhotoBatch
from torch_dradmm.training.simulation import sensor
from torch_dradmm.training.simulation.shake import camera_shake

pytestmark = pytest.mark.filterwarnings("error::torch_dradmm.ModelWarning")
SHAKE = camera_shake(np.random.default_rng(3), 15)


@given(st.floats(1, 3), st.floats(0, 2))
def test_a_curve_has_its_inverse_and_its_slope(gamma, contrast):
    values = torch.linspace(-0.2, 1.6, 40, dtype=torch.float64)[None].requires_grad_()
    tone = ToneCurve.of(values, gamma, contrast)
    close(tone.to_values(tone.to_light(values)), values, 1e-8)
    close(tone.slope(values), (tone.to_light(values + 1e-7) - tone.to_light(values)) / 1e-7, 1e-4)


def test_linear_and_srgb_are_among_the_curves():
    values = torch.linspace(0, 1, 50)[None]
    close(ToneCurve.of(values).to_light(values), values, 1e-3)
    close(ToneCurve.of(values, 2.4).to_light(values), to_linear(values), 2e-3)


@pytest.mark.parametrize("kernel", [SHAKE, dr.kernels.disk(3).numpy()])
def test_each_samples_curve_is_told_from_none(kernel, rng):
    blurred = [ndimage.convolve(photograph() ** g, kernel) ** (1 / g) for g in (1, 2.2)]
    b = torch.tensor(np.stack([sensor.stored(sensor.with_noise(x, rng, 0.005)) for x in blurred]))
    photos = PhotoBatch(b[:, None] / 255, None, torch.tensor([True, True]), None)
    tone = tone_curve(photos, torch.tensor(kernel)[None, None])
    assert tone.gamma[0] == 1
    assert 1.9 < tone.gamma[1] < 2.8


@pytest.mark.parametrize("prior", ["tv", "tgv", "wavelet", "convex", "learned"])
def test_a_night_scene_gains_from_its_light(prior):
    picture, truth = night(SHAKE, 96)
    result, solution = dr.deblur(picture, SHAKE, prior=prior, return_solution=True)
    assert result.min() >= 0
    assert psnr(result.clip(0, 1), truth) > psnr(picture / 255, truth) + 5
    assert solution.certified == (prior != "learned")
    assert solution.converged or not solution.certified
    assert 0.003 < solution.noise < 0.02  # that of the values


def test_tiles_masks_and_the_command_take_the_same_light(tmp_path):
    picture, truth = night(SHAKE, 150)
    whole = dr.deblur(picture, SHAKE, linear=True).clip(0, 1)
    known = np.random.default_rng(0).random(picture.shape) < 0.97
    for keywords in ({"tile": 120}, {"mask": known}):
        result = dr.deblur(picture, SHAKE, linear=True, **keywords).clip(0, 1)
        assert psnr(result, truth) > psnr(whole, truth) - 1.5
    Image.fromarray(picture).save(source := tmp_path / "a.png")
    np.save(psf := tmp_path / "psf.npy", SHAKE)
    assert main(f"deblur {source} --psf {psf} --linear -o {tmp_path / 'b.png'}".split()) == 0
    close(np.array(Image.open(tmp_path / "b.png")) / 255, whole, 0.01)


def test_a_gradient_passes_through_the_light():
    b = torch.tensor(0.1 + 0.8 * photograph(24)).requires_grad_()
    way, kernel = torch.randn_like(b), dr.kernels.disk(1.5)

    def loss(b):
        return dr.deblur(b, kernel, linear=True, unroll=8, beta=0.05).square().sum()

    loss(b).backward()
    ahead, behind = (loss(b.detach() + step * way) for step in (1e-7, -1e-7))
    assert float((b.grad * way).sum()) == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-2)


def test_a_noise_map_with_the_robust_loss_is_optimal(rng):
    shape, sigma = (9, 10), rng.uniform(0.01, 0.08, (9, 10))
    b = photograph(10)[:9] + sigma * rng.normal(size=shape)
    b[3, 4] = -3
    keywords = {"noise": sigma, "robust": True, "weight": 0.02, "boundary": "periodic"}
    result, solution = dr.deblur(b, np.ones((1, 1)), rtol=1e-7, return_solution=True, **keywords)
    x, level = cp.Variable(b.size), solution.noise.item()
    misfit = cp.sum(cp.huber(cp.multiply(level / sigma.ravel(), x - b.ravel()), 6 * level)) / 2
    assert_optimal(misfit + 0.02 * total_variation(x, shape), x, torch.tensor(result))


@pytest.mark.parametrize("contrast", [1, 0.3])
def test_denoise_removes_the_coarse_grain_of_a_camera(contrast, rng):
    clean = 0.5 + contrast * (data.astronaut()[30:158, 160:288] / 255 - 0.5)
    photo = sensor.stored(sensor.with_noise(clean, rng, 0.03, grain=0.8), 92)
    best = max(
        psnr(dr.denoise(photo, channel_axis=-1, noise=s), clean) for s in (0.03, 0.045, 0.07)
    )
    assert psnr(dr.denoise(photo, channel_axis=-1), clean) > best - 0.7


def test_denoise_does_not_take_texture_for_grain():
    gravel = data.gravel()[:192, :192]
    assert psnr(dr.denoise(gravel), gravel / 255) > 36
