"""One pipeline restores every measurement, also with parts from outside the package."""

import dataclasses
import json
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import torch_dradmm as dr
from tests.helpers import close
from torch_dradmm import ops, prox
from torch_dradmm._diagnostics import collecting
from torch_dradmm.cli.main import main
from torch_dradmm.recipes.noise.base import NoiseModel
from torch_dradmm.recipes.priors.base import Prior
from torch_dradmm.training.scores import psnr

SCENE = torch.tensor(data.camera()[60:188, 180:308] / 255, dtype=torch.float32)[None, None]
KERNEL = dr.kernels.motion(7, 30)


def noisy(x, sigma=0.01):
    return x + sigma * torch.randn_like(x)


class DoubleExposure(ops.LinearOperator):
    """The scene and a fainter copy of it, upside down. Autograd gives its adjoint."""

    samplewise = True

    def forward(self, x):
        return 0.75 * x + 0.25 * x.flip(-2)


class AnisotropicTV(Prior):
    def terms(self, data, weight, b):
        return [prox.TV(0.8 * weight, kind="anisotropic")]


def huber(noise):
    return prox.Huber(weight=1.5 * float(noise), delta=1.5 * float(noise))


@dataclasses.dataclass(frozen=True)
class HeavyTails(NoiseModel):
    def fidelity(self, data, split):
        return huber(data.scene.noise)


def test_an_operator_a_prior_and_a_noise_model_from_outside_restore_together():
    tails = torch.distributions.StudentT(2.0).sample(SCENE.shape)
    b = DoubleExposure()(SCENE) + 0.01 * tails
    parts = {"prior": AnisotropicTV(), "noise": HeavyTails()}
    x, solution = dr.deblur(b, DoubleExposure(), return_solution=True, **parts)
    assert solution.converged.all()
    assert 0.01 < solution.noise < 0.03
    assert psnr(x, SCENE) > max(
        psnr(b, SCENE) + 10, psnr(dr.deblur(b, DoubleExposure(), robust=False), SCENE)
    )
    fidelity = huber(solution.noise)
    tv = prox.TV(0.8 * solution.weight, kind="anisotropic")
    layer = dr.Reconstruction(DoubleExposure(), tv, fidelity=fidelity, rtol=1e-4)
    assert psnr(x, layer(b)) > 50


@pytest.mark.parametrize(
    "operator",
    [
        ops.Crop(4) @ ops.Blur(KERNEL),
        ops.Mask(np.random.default_rng(0).random((128, 128)) > 0.3) @ ops.Blur(KERNEL),
        ops.Downsample(2) @ ops.Blur(dr.kernels.gaussian(1.0)),
        ops.Blur(5 * KERNEL.numpy().astype(float)).float(),
    ],
    ids=["cropped", "masked", "decimated", "amplified"],
)
def test_any_operator_gets_its_noise_and_nearly_the_best_weight(operator):
    clean = operator(SCENE)
    sigma = 0.01 * float(clean.max())
    b = noisy(clean, sigma) * (clean != 0)
    with warnings.catch_warnings(action="error"):
        x, solution = dr.deblur(b, operator, return_solution=True)
    assert 0.75 < solution.noise / sigma < 1.5
    inner = ..., slice(8, -8), slice(8, -8)
    others = [dr.Reconstruction(operator, prox.TV(f * solution.weight))(b) for f in (0.3, 3)]
    assert psnr(x[inner], SCENE[inner]) > max(psnr(o[inner], SCENE[inner]) for o in others) - 0.3


def test_a_lone_blur_stands_for_its_kernel():
    b = noisy(ops.Blur(KERNEL)(SCENE))[0, 0].numpy()
    close(dr.deblur(b, ops.Blur(KERNEL)), dr.deblur(b, KERNEL), 1e-6)


def test_an_operator_takes_the_precision_of_the_image_and_passes_gradients():
    b = noisy(SCENE[..., :24, :24])
    assert dr.deblur(b.double(), ops.Crop(4) @ ops.Blur(KERNEL)).dtype == torch.float64
    kernel = torch.nn.Parameter(KERNEL.clone())
    dr.deblur(b, ops.Crop(4) @ ops.Blur(kernel)).square().sum().backward()
    assert kernel.grad.abs().max() > 0


@pytest.mark.parametrize(
    ("operator", "keywords", "message"),
    [
        (ops.Identity(), {"tile": 100}, "need a kernel"),
        (ops.Identity(), {"prior": "learned"}, "for pictures with a kernel"),
        (ops.Gradient().H, {}, "use Reconstruction"),
        (ops.Identity() - ops.Identity(), {}, "measures nothing"),
    ],
)
def test_what_an_operator_cannot_do_is_refused(operator, keywords, message):
    with pytest.raises(ValueError, match=message):
        dr.deblur(SCENE, operator, **keywords)


def test_a_recipe_returns_a_solution():
    assert isinstance(dr.denoise(SCENE, return_solution=True)[1], dr.Solution)


def wrongly_blurred():
    return noisy(ops.Blur(dr.kernels.motion(15, 90))(SCENE), 0.003)


def test_a_warning_carries_the_diagnostics_of_its_samples():
    wrong = dr.kernels.disk(7)
    b = torch.cat([noisy(ops.Blur(wrong)(SCENE), 0.003), wrongly_blurred()])
    with pytest.warns(dr.ModelWarning, match="sample 1; 1 of 2") as caught:
        dr.deblur(b, wrong)
    (found,) = caught[0].message.diagnostics
    assert (found.kind, found.sample, caught[0].filename) == ("misfit", 1, __file__)
    assert "orientation" in found.remedy


def test_collecting_silences_only_its_own_thread():
    def warned():
        dr.reconstruct_ct(torch.zeros(8, 6), np.linspace(0, 3, 6))

    def here_and_in_a_thread():
        warned()
        (thread := threading.Thread(target=warned)).start()
        thread.join()

    with pytest.warns(dr.ModelWarning) as caught, collecting() as found:
        here_and_in_a_thread()
    assert ([each.kind for each in found], len(caught)) == (["angles"], 1)


def test_the_report_holds_the_diagnostics(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", wrongly_blurred()[0, 0])
    assert main(["deblur", "a.npy", "--psf", "disk:7", "-o", "b.npy", "--report", "r.jsonl"]) == 0
    (found,) = json.loads(Path("r.jsonl").read_text())["diagnostics"]
    assert found["kind"] == "misfit"
    assert f"{found['finding']} {found['remedy']}" in capsys.readouterr().err


@pytest.mark.parametrize("noise", ["poisson", "impulse", 0.01])
def test_where_no_kernel_wins_the_picture_is_only_denoised(noise, rng, monkeypatch):
    monkeypatch.setattr("torch_dradmm.estimates.blur.choice._WORTH", 99)
    b = rng.poisson(3000 * ndimage.convolve(SCENE[0, 0].numpy(), KERNEL)) / 3000
    with pytest.warns(dr.ModelWarning, match="still blurred"):
        x, solution = dr.deblur(b, noise=noise, return_solution=True)
    assert (solution.blur[0].verdict, solution.blur[0].strength) == ("blurred", 0)
    close(x, b if noise == 0.01 else dr.denoise(b, noise=noise), 1e-6)
