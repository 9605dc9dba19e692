"""An argument changes what it names: a value that a call found gives the same result back."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import fft, ndimage
from skimage import data, transform

import torch_dradmm as dr
from tests.helpers import close, night, photograph, psnr
from torch_dradmm.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_dradmm.ModelWarning")
SHAKE, SOFT = dr.kernels.motion(7, 30).numpy(), dr.kernels.gaussian(1.0).numpy()
SCENE = photograph(48)


def noisy(x, sigma=0.02):
    return x + np.random.default_rng(0).normal(0, sigma, x.shape)


def counts(photons, bias=0.0, read_noise=0.0):
    rng = np.random.default_rng(0)
    light = photons * ndimage.convolve(photograph(96), SOFT)
    return 2.0 * rng.poisson(light) + bias + read_noise * rng.standard_normal(light.shape)


def stack():
    bead = np.zeros((10, 14, 14))
    bead[4:6, 5:9, 5:9] = 1
    return noisy(ndimage.gaussian_filter(bead, 0.8), 0.003), dr.kernels.gaussian([0.8] * 3).numpy()


def ringed_sinogram():
    phantom = transform.resize(data.shepp_logan_phantom(), (48, 48))
    sinogram = noisy(transform.radon(phantom, np.arange(0, 180, 6)), 0.05)
    return (sinogram + np.random.default_rng(1).normal(0, 0.3, (48, 1)),)


def flawed_scan():
    """An early echo, and one noisy coil."""
    down, across = np.mgrid[-1:1:32j, -1:1:32j]
    maps = np.stack(
        [np.exp(-((down - y) ** 2) - (across - x) ** 2) for y, x in [(1, 0), (-1, 1), (-1, -1)]]
    )
    image = photograph(32) * (down**2 + across**2 < 0.8) * np.exp(12j * across)
    kspace = fft.fftshift(fft.fft2(fft.ifftshift(maps * image, (1, 2)), norm="ortho"), (1, 2))
    noise = noisy(np.zeros((2, 3, 32, 32)), 0.003) * np.array([1, 8, 1])[:, None, None]
    return kspace + noise[0] + 1j * noise[1], None, maps + 0j


def sensed(sigmas, spread):
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(30, 60)) * np.geomspace(1, spread, 60), np.zeros(60)
    x[[3, 30, 50]] = 2, -1, 1
    return matrix @ x + np.outer(sigmas, rng.normal(size=30)), matrix


LEVELS, CAMERA, POISSON = (
    ("noise", "weight"),
    ("weight", "gain", "read_noise"),
    {"noise": "poisson"},
)
# name: (the recipe, its arguments, its keywords, the values that it finds)
CALLS = {
    **{
        f"night, {prior}": (
            dr.deblur,
            lambda: (night(SHAKE, 72)[0], SHAKE),
            {"prior": prior},
            LEVELS,
        )
        for prior in ("tv", "learned", "convex")
    },
    "periodic": (
        dr.deblur,
        lambda: (noisy(SCENE), SOFT),
        {"boundary": "periodic"},
        (*LEVELS, "psf"),
    ),
    "stars": (
        dr.deblur,
        lambda: (noisy(ndimage.convolve(np.eye(40) * 9, SOFT)), SOFT),
        {"prior": "points"},
        LEVELS,
    ),
    "denoiser": (
        dr.deblur,
        lambda: (night(SHAKE, 72)[0], SHAKE),
        {"prior": lambda v, s: v / (1 + s)},
        LEVELS,
    ),
    "stack": (dr.deblur, stack, {"spacing": (0.3, 0.1, 0.1)}, (*LEVELS, "psf")),
    "impulses": (dr.deblur, lambda: (noisy(SCENE), SOFT), {"noise": "impulse"}, ("weight",)),
    "photons": (dr.deblur, lambda: (counts(3), SOFT), POISSON, CAMERA),
    "camera": (
        dr.deblur,
        lambda: (counts(200, 100, 6), SOFT),
        POISSON | {"background": 100},
        CAMERA,
    ),
    "unstated bias": (dr.denoise, lambda: (counts(200, 100, 3),), POISSON, CAMERA),
    "denoise": (dr.denoise, lambda: (noisy(SCENE),), {"prior": "tgv", "spacing": (2, 2)}, LEVELS),
    "inpaint": (dr.inpaint, lambda: (noisy(SCENE), noisy(0 * SCENE) < 0.01), {}, LEVELS),
    "inpaint counts": (
        dr.inpaint,
        lambda: (counts(99, 9, 1), noisy(np.zeros((96, 96))) < 0.03),
        POISSON,
        CAMERA,
    ),
    "superresolve": (dr.superresolve, lambda: (noisy(SCENE[:24, :24]), 2), {}, LEVELS),
    "CT": (dr.reconstruct_ct, ringed_sinogram, {}, (*LEVELS, "center")),
    "MRI": (dr.reconstruct_mri, flawed_scan, {}, LEVELS),
    "lasso": (dr.sparse_recover, lambda: sensed([0.1], 1), {}, ("weight",)),
    "uneven columns": (dr.sparse_recover, lambda: sensed([0.1], 50), {"noise": 0.1}, ("weight",)),
    "exact and noisy": (dr.sparse_recover, lambda: sensed([0, 0.3], 5), {}, ("weight",)),
}


@pytest.mark.parametrize("name", CALLS)
def test_each_found_value_gives_the_same_result(name):
    recipe, make, keywords, names = CALLS[name]
    arguments = make()
    x, solution = recipe(*arguments, **keywords, return_solution=True)
    found = {key: getattr(solution, key) for key in names}
    for given in [*({key: value} for key, value in found.items()), found][
        : len(found) + (len(found) > 1)
    ]:
        again = recipe(*arguments[: 1 if "psf" in given else None], **keywords, **given)
        close(again, x, 1e-3 * abs(x).max())


def test_a_blind_call_keeps_its_prior_whatever_else_is_given():
    photo = night(dr.kernels.disk(3).numpy(), 96)[0]
    x, solution = dr.deblur(photo, return_solution=True)
    given = {"noise": solution.noise, "weight": solution.weight, "spacing": (2, 2)}
    with pytest.warns(dr.ModelWarning, match="rtol has no effect"):
        close(dr.deblur(photo, nonnegative=True, rtol=1e-3, **given), x, 1e-3 * x.max())
    # A kernel that is given is not doubted, and its tone curve is fitted anew.
    again = dr.deblur(photo, solution.psf, prior="learned", linear=solution.blur[0].linear)
    assert psnr(again.clip(0, 1), x.clip(0, 1)) > 38


@pytest.mark.parametrize("prior", ["tv", "learned", "convex"])
def test_more_weight_smooths_more_in_linear_light(prior):
    photo = night(SHAKE, 72)[0]
    weight = dr.deblur(photo, SHAKE, prior=prior, return_solution=True)[1].weight
    results = [
        dr.deblur(photo, SHAKE, prior=prior, weight=k * weight, linear=True) for k in (0.1, 10)
    ]
    rough, smooth = (abs(np.diff(x.clip(0, 1))).mean() for x in results)
    assert smooth < 0.95 * rough


@pytest.mark.parametrize(
    "option", [{"schedule": "paper", "rtol": 3e-3}, {"beta": 0.1}, {"tol": 1e-4}]
)
def test_a_solver_option_leaves_the_model_alone(option):
    b, psf = stack()
    expected = dr.deblur(b, psf, rtol=1e-4)
    assert psnr(dr.deblur(b, psf, **option), expected) > 45
    assert dr.deblur(b, psf, **option).min() == 0


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_an_rgb_array_needs_no_channel_axis(kind):
    photo = kind(data.chelsea()[80:104, 140:168])
    for recipe, *rest in [
        (dr.deblur, SOFT),
        (dr.denoise,),
        (dr.inpaint, np.eye(24, 28) == 0),
        (dr.superresolve, 2),
    ]:
        close(recipe(photo, *rest), recipe(photo, *rest, channel_axis=-1), 0)


def test_the_command_takes_back_what_it_reported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    photo = night(SHAKE, 72)[0]
    Image.fromarray(photo).save("night.png")
    command = ["deblur", "night.png", "--psf", "motion:7,30", "--depth", "float", "-o"]
    assert main([*command, "found.npy", "--report", "report.jsonl"]) == 0
    report = json.loads((tmp_path / "report.jsonl").read_text())
    given = ["--noise", str(report["noise"]), "--weight", str(report["weight"])]
    assert main([*command, "given.npy", *given]) == 0
    close(np.load("given.npy"), np.load("found.npy"), 1e-3)
    assert main([*command, "textbook.npy", *given, "--no-robust", "--no-linear"]) == 0
    close(
        np.load("textbook.npy"),
        dr.deblur(
            photo, SHAKE, weight=report["weight"], noise=report["noise"], robust=False, linear=False
        ),
        1e-3,
    )
