"""The shipped priors and their files."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file
from scipy import ndimage
from skimage import data

import torch_dradmm as dr
from tests.helpers import (
    assert_optimal,
    close,
    matrix_of,
    photograph,
    photographed,
    psnr,
    randn,
)
from torch_dradmm.models import highlights as lights
from torch_dradmm.models import weights
from torch_dradmm.models.conditions import Conditions
from torch_dradmm.models.frame import Frame
from torch_dradmm.models.weights import load_model, shipped_path
from torch_dradmm.recipes.priors import trained
from torch_dradmm.training.simulation import sensor
from torch_dradmm.training.simulation.patches import PHOTOGRAPHS

SHAKE = dr.kernels.motion(9, 30).numpy()


@pytest.mark.parametrize("sigma", [0.002, 0.02, 0.1])
def test_the_learned_prior_beats_tv(sigma):
    b, truth = photographed(photograph(), SHAKE, sigma)
    tv, (learned, solution) = (
        dr.deblur(b, SHAKE),
        dr.deblur(b.astype("float32"), SHAKE, prior="learned", return_solution=True),
    )
    assert psnr(learned, truth) > psnr(tv, truth) + 0.5
    assert not solution.certified


@pytest.mark.parametrize(("prior", "margin"), [("convex", 0.3), ("learned", 1.0)])
def test_colour(prior, margin, device):
    cat = data.chelsea()[80:160, 130:210] / 255
    blurred, truth = (
        np.stack(x)
        for x in zip(
            *(photographed(plane, SHAKE, 0) for plane in cat.transpose(2, 0, 1)), strict=True
        )
    )
    b = (torch.tensor(blurred).float() + 0.02 * torch.randn(blurred.shape)).to(device)
    assert (
        psnr(dr.deblur(b, SHAKE, prior=prior).cpu(), truth)
        > psnr(dr.deblur(b, SHAKE).cpu(), truth) + margin
    )


def test_the_convex_prior_is_certified_and_optimal():
    b, model = 0.1 * randn(1, 1, 6, 6), load_model(shipped_path("convex"))
    conditions = Conditions(*torch.tensor([[0.05], [1], [1]], dtype=torch.float64))
    frame = Frame(b, b - 9, b + 9, b.new_ones(1, 1, 1, 1), conditions, b.new_zeros(1, 4))
    prior = model.prior(frame, b.flip(2))
    solution = dr.Reconstruction(dr.ops.Identity(), prior, rtol=1e-7).solve(b)
    assert solution.certified
    x = cp.Variable(36)
    objective = cp.sum_squares(x - b.numpy().ravel()) / 2
    parts = prior.filters[:, 0], prior.weight[0, 0].flatten(1), prior.delta.flatten()
    for taps, weight, delta in zip(*(part.numpy() for part in parts), strict=True):
        response = matrix_of(partial(ndimage.correlate, weights=taps, mode="wrap"), (6, 6)) @ x
        objective += weight @ cp.huber(response, delta) / (2 * delta)
    assert_optimal(objective, x, solution.s)


CAMERAS = {
    "jpeg": lambda x: sensor.stored(x, 80),
    "grain": lambda x: sensor.with_noise(x, np.random.default_rng(0), 0.01, grain=0.8),
    "strays": lambda x: sensor.with_outliers(x, np.random.default_rng(0), 0.003),
    "lights": sensor.stored,
}


@pytest.mark.parametrize("fault", CAMERAS)
def test_the_trained_priors_beat_tv_on_what_cameras_deliver(fault):
    scene = sensor.with_lights(photograph(), gain=4 if fault == "lights" else 1)
    light, truth = photographed(scene.astype("float32"), SHAKE, 0.004)
    b = CAMERAS[fault](light)
    tv, *others = (
        psnr(dr.deblur(b, SHAKE, prior=prior).clip(0, 1), truth.clip(0, 1))
        for prior in ("tv", "convex", "learned")
    )
    assert min(others) > tv


def test_clipped_lights_are_finished_near_them_and_nowhere_else(monkeypatch):
    scene = 0.6 * photograph(96)
    lit = scene.copy()
    lit[30:36, 28:33], lit[40:43, 38:44] = 5, 3
    (light, truth), (dull, _) = (photographed(x, SHAKE, 0.004) for x in (lit, scene))
    b = torch.tensor(np.stack([sensor.stored(light), sensor.stored(dull)]) / 255)[:, None]
    finished = dr.deblur(b, SHAKE, prior="learned").clamp(0, 1)
    monkeypatch.setattr(trained, "refine_highlights", lambda frame, x: x)
    raw = dr.deblur(b, SHAKE, prior="learned").clamp(0, 1)
    assert psnr(finished[0, 0], truth.clip(0, 1)) > psnr(raw[0, 0], truth.clip(0, 1)) + 0.5
    assert torch.equal(finished[0, :, 65:], raw[0, :, 65:])
    assert torch.equal(finished[1], raw[1])


def test_only_lights_far_above_white_get_the_longer_finish(monkeypatch):
    lamp, sky = 0.6 * photograph(96), 0.6 * photograph(96)
    lamp[30:40, 28:38], sky[:20] = 8, 1.1
    (light, truth), (mild, _) = (photographed(x, SHAKE, 0.004) for x in (lamp, sky))
    b = torch.tensor(np.stack([sensor.stored(light), sensor.stored(mild)]) / 255)[:, None]
    longer = dr.deblur(b, SHAKE, prior="learned").clamp(0, 1)
    monkeypatch.setattr(lights, "_MORE_ROUNDS", 0)
    short = dr.deblur(b, SHAKE, prior="learned").clamp(0, 1)
    assert psnr(longer[0, 0], truth.clip(0, 1)) > psnr(short[0, 0], truth.clip(0, 1)) + 0.2
    assert torch.equal(longer[1], short[1])


def test_lights_are_finished_in_windows_as_they_would_be_in_the_whole(monkeypatch):
    scene = 0.6 * photograph(224)
    scene[10:15, 100:105] = scene[150:156, 160:165] = 5
    light, truth = photographed(scene, SHAKE, 0.004)
    grids, solved = [], lights._solved
    monkeypatch.setattr(lights, "_solved", lambda f, *x: grids.append(f.b.numel()) or solved(f, *x))
    local = dr.deblur(sensor.stored(light), SHAKE, prior="learned").clip(0, 1)
    monkeypatch.setattr(lights, "_windows", lambda *_: None)
    whole = dr.deblur(sensor.stored(light), SHAKE, prior="learned").clip(0, 1)
    assert len(grids) == 3
    assert sum(grids[:2]) < 0.5 * grids[2]
    assert psnr(local, truth.clip(0, 1)) > psnr(whole, truth.clip(0, 1)) - 0.1


@pytest.mark.parametrize("prior", ["convex", "learned"])
def test_grey_stored_as_rgb_comes_back_as_that_grey(prior):
    b, truth = photographed(photograph(72), SHAKE, 0.01)
    colour = dr.deblur(np.dstack([b] * 3), SHAKE, prior=prior, channel_axis=-1)
    assert np.ptp(colour, axis=2).max() < 1e-3
    assert psnr(colour[..., 0], truth) > psnr(dr.deblur(b, SHAKE, prior=prior), truth) - 0.5


@pytest.mark.parametrize("prior", ["convex", "learned"])
def test_bright_stars_leave_the_sky_quiet(prior):
    rng, stars, psf = np.random.default_rng(1), np.zeros((96, 96)), dr.kernels.gaussian(1.3).numpy()
    stars[tuple(rng.integers(0, 96, (2, 30)))] = np.geomspace(20, 3e4, 30)
    b = ndimage.convolve(stars, psf) + rng.normal(4, 0.6, stars.shape)
    sky = ndimage.maximum_filter(b, 7) < 8
    assert dr.deblur(b, psf, prior=prior)[sky].std() < 1.5 * b[sky].std()


def test_the_learned_prior_commutes_with_scale_and_batching():
    b = torch.tensor(photographed(photograph(48), SHAKE, 0.01)[0])
    alone = dr.deblur(b, SHAKE, prior="learned")
    pair = torch.stack([1000 * b + 50, (2 * b).clamp(max=1)])[:, None]
    close((dr.deblur(pair, SHAKE, prior="learned")[0, 0] - 50) / 1000, alone, 1e-4)
    close(dr.deblur(b.float(), SHAKE, prior="learned"), alone, 0.02)  # in bfloat16, if there is any


def test_the_module_is_the_recipe_trains_and_saves_what_a_recipe_takes(tmp_path):
    b, truth = (torch.tensor(x)[None, None] for x in photographed(photograph(40), SHAKE, 0.02))
    net = dr.LearnedDeblurrer()
    before = net(b, SHAKE)
    close(before, dr.deblur(b, SHAKE, prior="learned"), 1e-5)
    (before - truth).square().mean().backward()
    torch.optim.Adam(net.parameters(), 1e-5).step()
    after = net(b, SHAKE).detach()
    assert psnr(after, truth) > psnr(before.detach(), truth)
    close(dr.LearnedDeblurrer()(b, SHAKE), before.detach(), 0)  # the shipped weights are untouched
    net.save(path := tmp_path / "mine.safetensors")
    for prior in (path, net):
        close(dr.deblur(b, SHAKE, prior=prior), after, 1e-5)
    with pytest.raises(ValueError, match="convex"):
        dr.LearnedDeblurrer(shipped_path("convex"))


def test_checkpointing_gives_the_networks_the_same_gradient():
    b = torch.rand(1, 3, 12, 12, requires_grad=True)
    plain, saved = (
        torch.autograd.grad(dr.denoise(b, prior="learned", backward=how).square().sum(), b)[0]
        for how in ("unrolled", "checkpoint")
    )
    close(saved, plain, 1e-4)


def test_a_lack_of_memory_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    (path := tmp_path / "w.safetensors").write_bytes(shipped_path("learned").read_bytes())
    monkeypatch.setattr(weights, "fitted_to", full)
    with pytest.raises(torch.OutOfMemoryError):
        load_model(path)


def test_gradients_flow_through_the_learned_prior():
    b = torch.rand(1, 1, 16, 16, requires_grad=True)
    dr.deblur(b, dr.kernels.disk(1), prior="learned").square().sum().backward()
    assert b.grad.isfinite().all()
    assert b.grad.abs().min() > 0


def test_the_gradient_of_the_learned_prior_is_that_of_its_result():
    b = torch.tensor(photographed(photograph(32), SHAKE, 0.02)[0]).requires_grad_()
    way, step = randn(*b.shape), 1e-7

    def loss(b):
        return dr.deblur(b, SHAKE, prior="learned").square().sum()

    loss(b).backward()
    ahead, behind = (loss(b.detach() + sign * step * way) for sign in (1, -1))
    assert 2 * step * float((b.grad * way).sum() / (ahead - behind)) == pytest.approx(1, rel=1e-3)


def test_the_shipped_files_are_small_and_describe_themselves():
    paths = list(shipped_path("learned").parent.glob("*.safetensors"))
    assert 0 < sum(path.stat().st_size for path in paths) < 20e6
    for path in paths:
        with safe_open(path, "pt") as file:
            assert file.metadata().keys() == {"format_version", "model", "architecture", "sha256"}
    assert not {"camera", "chelsea", "cat"} & PHOTOGRAPHS.keys()


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "foreign", "newer"])
def test_a_damaged_file_gets_a_clear_error(tmp_path, damage):
    path, content = tmp_path / "w.safetensors", shipped_path("convex").read_bytes()
    path.write_bytes(
        {"cut": content[:-9], "flipped": content[:-1] + bytes([content[-1] ^ 1])}.get(damage, b"")
    )
    if damage in ("foreign", "newer"):
        save_file(
            {"x": torch.ones(1)}, path, {"format_version": "3"} if damage == "newer" else None
        )
    with pytest.raises(ValueError, match="upgrade" if damage == "newer" else "damaged"):
        dr.denoise(np.ones((8, 8)), prior=path)
