"""How the trained priors see that a kernel errs, and what they make of it."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from scipy import ndimage

import torch_dradmm as dr
from tests.helpers import close, photograph, photographed, psnr
from torch_dradmm.models import weights
from torch_dradmm.models.conditions import Conditions
from torch_dradmm.models.frame import Frame
from torch_dradmm.models.misfit import misfit_maps
from torch_dradmm.training.simulation.cameras import centred, mistaken, random_blur
from torch_dradmm.training.simulation.shake import camera_shake

SHAKE, SIGMA = camera_shake(np.random.default_rng(3), 17), 0.005


def uneven(kernel):
    kernel = kernel * np.random.default_rng(0).lognormal(0, 0.5, kernel.shape)
    return kernel / kernel.sum()


def power(b, scene, kernel, seen=1.0):
    """The maps of `(C, H, W)` as ratios to the noise's power, without their floor."""
    b, scene, kernel = torch.tensor(b)[None], torch.tensor(scene)[None], torch.tensor(kernel)
    limit, kernel = torch.ones_like(b) * seen, kernel[None, None]
    conditions = Conditions.of(b.new_full((1,), SIGMA), b.new_ones(1), kernel)
    frame = Frame(b, -limit, limit, kernel, conditions, b.new_zeros(1, 4))
    return misfit_maps(frame, scene)[0].exp().numpy() - 0.1


@pytest.mark.parametrize("channels", [1, 3])
def test_the_misfit_is_the_local_power_over_the_noise(channels, rng):
    scene = np.stack(channels * [np.tile(photograph(192), (2, 3))])
    noise = SIGMA * rng.standard_normal(scene.shape)
    noise[..., 288:] *= 2
    found = power(ndimage.convolve(scene, SHAKE[None], mode="wrap") + noise, scene, SHAKE)
    assert found[..., 50:238].mean((1, 2)) == pytest.approx(1, rel=0.25)
    assert found[..., 338:-50].mean((1, 2)) == pytest.approx(4, rel=0.25)


def test_pixels_that_were_not_seen_have_no_misfit(rng):
    scene = photograph(64)[None]
    close(power(rng.random(scene.shape), scene, SHAKE, seen=0.0), np.ones((3, 64, 64)), 1e-9)


def test_a_wrong_kernel_shows_even_after_its_own_restoration(rng):
    b = ndimage.convolve(photograph(160), SHAKE, mode="wrap") + rng.normal(0, SIGMA, (160, 160))
    right, wrong = (
        power(b[None], dr.deblur(b, k, noise=SIGMA, boundary="periodic")[None], k)[:2].mean()
        for k in (SHAKE, uneven(SHAKE))
    )
    assert wrong > 1.5 * right


@pytest.mark.filterwarnings("ignore::torch_dradmm.ModelWarning")
@pytest.mark.parametrize("prior", ["convex", "learned"])
def test_with_a_wrong_kernel_the_trained_priors_beat_tv(prior):
    b, truth = photographed(photograph(160), SHAKE, SIGMA)
    tv, trained = (dr.deblur(b.astype("float32"), uneven(SHAKE), prior=p) for p in ("tv", prior))
    assert psnr(trained, truth) > psnr(tv, truth) + 0.3


@given(st.integers(0, 2**32))
def test_a_mistaken_kernel_is_still_a_kernel(seed):
    rng = np.random.default_rng(seed)
    for kernel in mistaken(rng, random_blur(rng)):
        assert kernel.shape == centred(SHAKE).shape
        assert kernel.min() >= 0
        assert kernel.sum() == pytest.approx(1)


@pytest.mark.parametrize("prior", ["convex", "learned"])
def test_a_file_without_a_response_to_the_misfit_ignores_it(prior, tmp_path):
    shipped = weights.shipped_path(prior)
    full = load_file(shipped)
    tensors = {name: x for name, x in full.items() if not name.endswith("misfit")}
    with safe_open(shipped, "pt") as file:
        metadata = file.metadata() | {"sha256": weights._digest(tensors)}
    save_file(tensors, path := tmp_path / "w.safetensors", metadata)
    assert len(tensors) < len(full)
    for name, value in weights.load_model(path).state_dict().items():
        close(value, tensors.get(name, 0 * value).float(), 0)
