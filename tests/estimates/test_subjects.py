"""Subjects that move before a still background."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data, draw

import torch_dradmm as dr
from tests.helpers import close, psnr
from torch_dradmm.estimates.blur import local_blurs, subjects
from torch_dradmm.estimates.blur.finding import Finding
from torch_dradmm.models.subjects import displaced
from torch_dradmm.training.simulation.passers_by import busy_shot
from torch_dradmm.training.simulation.patches import Patches
from torch_dradmm.training.simulation.sensor import stored, with_noise

STILL = np.s_[:, 230:]


def passing(kernel, rng):
    """A photograph of a figure that moves by `kernel`, and its truth."""
    scene, cover = data.chelsea()[20:244, 100:420] / 255, np.zeros((224, 320, 1))
    for place, radii in (((50, 84), (17, 15)), ((125, 80), (62, 30))):
        cover[draw.ellipse(*place, *radii)] = 1
    coat = cover * np.array([0.1, 0.12, 0.25]) * (0.5 + data.camera()[288:, :320, None] / 255)
    trail, veil = (ndimage.convolve(x, np.asarray(kernel)[..., None]) for x in (coat, cover))
    return stored(with_noise(trail + (1 - veil) * scene, rng, 0.003)), coat + (1 - cover) * scene


def as_values(photo):
    return torch.tensor(photo / 255).float().permute(2, 0, 1)


def test_a_subject_is_restored_and_the_still_part_is_untouched(rng):
    photo, truth = passing(dr.kernels.motion(25), rng)
    x, solution = dr.deblur(photo, return_solution=True)
    assert solution.blur[0].model == "map"
    assert not solution.certified
    assert psnr(x, truth) > psnr(photo / 255, truth) + 0.8
    close(x[STILL], photo[STILL] / 255, 1e-6)
    close(solution.psf_grid.sum((-2, -1)), torch.ones(solution.psf_grid.shape[:3]), 1e-4)


@pytest.mark.parametrize("side", [1, -1])
def test_a_subject_that_a_flash_froze_is_put_where_it_was_frozen(rng, side):
    kernel = np.concatenate([np.zeros(24), [0.4], np.full(24, 0.6 / 24)])[None, ::side]
    photo, truth = passing(kernel, rng)
    x = subjects.stilled(as_values(photo)).picture.permute(1, 2, 0).numpy()
    assert psnr(x, truth) > psnr(photo / 255, truth) + 2


@pytest.mark.parametrize(("angle", "grey"), [(0, True), (60, False), (120, False)])
def test_the_map_has_roughly_the_length_and_direction(rng, monkeypatch, angle, grey):
    monkeypatch.setattr(local_blurs, "_WORTH", (0, 1e-9))
    values = as_values(passing(dr.kernels.motion(21, angle), rng)[0])
    found = subjects.stilled(values.mean(0, keepdim=True) if grey else values)
    sizes, angles = found.finding(Finding("none", {}, "sharp", False, torch.ones(1, 1))).map
    assert sizes[sizes > 0].median() == pytest.approx(21, rel=0.4)
    assert ((angles - angle + 90) % 180 - 90).abs().nanmedian() < 35


def test_a_still_subject_and_a_soft_background_are_no_motion(rng):
    assert subjects.stilled(as_values(passing(np.ones((1, 1)), rng)[0])) is None
    assert subjects.stilled(as_values(data.chelsea())) is None


@settings(max_examples=10)
@given(st.floats(-4, 4), st.floats(-4, 4))
def test_displacing_agrees_with_scipy(right, down):
    x = torch.rand(1, 1, 9, 12, dtype=torch.float64)
    offsets = x.new_tensor([right, down]).view(1, 2, 1, 1).expand(1, 2, 9, 12)
    expected = ndimage.shift(x[0, 0].numpy(), (-down, -right), order=1, mode="nearest")
    close(displaced(x, offsets)[0, 0], expected, 1e-9)


def test_a_simulated_shot_differs_from_its_truth_where_something_moves():
    patches = Patches([as_values(data.coffee())], 1, 0)
    shots = [busy_shot(np.random.default_rng(seed), patches, 64) for seed in range(20)]
    errors = torch.stack([(shot.picture - shot.truth).square() for shot in shots])
    moving = torch.stack([shot.moving for shot in shots])
    assert (errors * moving).sum() > 0.9 * errors.sum() > 0
