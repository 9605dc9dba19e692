"""Defocus by depth and moving subjects, which get a map in place of one kernel."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import torch_dradmm as dr
from tests.helpers import close, psnr
from torch_dradmm.estimates.blur import local_blurs, mapping
from torch_dradmm.estimates.blur.finding import Finding
from torch_dradmm.training.simulation.sensor import stored, with_noise

SCENE = data.camera()[70:230, 130:354] / 255
SUBJECT, SHARP = np.s_[:, :96], np.s_[:, 150:]


def partly_blurred(kernel, rng):
    cover = (np.arange(SCENE.shape[1]) < 112) * np.ones_like(SCENE)
    subject, veil = (ndimage.convolve(x, kernel) for x in (cover * SCENE, cover))
    return stored(with_noise(subject + (1 - veil) * SCENE, rng, 0.003))


def test_a_part_out_of_focus_is_restored_and_the_sharp_part_is_untouched(rng):
    photo = partly_blurred(dr.kernels.disk(3), rng)
    x, solution = dr.deblur(photo, return_solution=True)
    (blur,) = solution.blur
    assert blur.model == "map"
    assert not solution.certified
    assert psnr(x[SUBJECT], SCENE[SUBJECT]) > psnr(photo[SUBJECT] / 255, SCENE[SUBJECT]) + 1.5
    assert psnr(x[SHARP], photo[SHARP] / 255) > 45
    assert blur.parameters["size"] == pytest.approx(6, rel=0.3)
    close(solution.psf_grid.sum((-2, -1)), torch.ones(solution.psf_grid.shape[:3]), 1e-4)


@pytest.mark.parametrize(("near", "far", "share", "least"), [(4, 4, 1, 9), (2, 5, 0.65, 2.4)])
def test_one_disk_shares_the_result_with_the_map_only_in_a_scene_with_depth(
    near, far, share, least
):
    depth, radii = np.linspace(0, 4, SCENE.shape[1]), np.linspace(near, far, 5)
    layers = [
        (1 - abs(depth - index)).clip(0) * ndimage.convolve(SCENE, dr.kernels.disk(radius))
        for index, radius in enumerate(radii)
    ]
    photo = stored(with_noise(sum(layers), np.random.default_rng(0), 0.003))
    x, solution = dr.deblur(photo, return_solution=True)
    assert solution.blur[0].model == "defocus"
    assert solution.blur[0].strength == pytest.approx(share, abs=0.15 * (far > near))
    assert psnr(x, SCENE) > psnr(photo / 255, SCENE) + least  # on the ramp, one disk gains 2.05


def test_a_moving_subject_gets_its_length_and_direction(rng):
    photo = torch.tensor(partly_blurred(dr.kernels.motion(13, 45), rng) / 255).float()
    unknown = Finding("none", {}, "sharp", False, torch.ones(1, 1))
    size, angle = mapping.mapped(photo[None]).finding(unknown).map
    assert size[size > 0].median() == pytest.approx(13, rel=0.3)
    assert angle.nanmedian() == pytest.approx(45, abs=12)
    assert (size[:, 40:] == 0).float().mean() > 0.9


def test_a_sharp_picture_gets_no_map():
    assert mapping.mapped(torch.tensor(SCENE).float()[None]) is None


def test_tiles_leave_no_seam(rng, monkeypatch):
    photo = torch.tensor(partly_blurred(dr.kernels.disk(3), rng) / 255).float()[None]
    whole = mapping.mapped(photo).picture
    monkeypatch.setattr(mapping, "_TILE", 128)
    assert psnr(mapping.mapped(photo).picture.numpy(), whole.numpy()) > 42


def test_a_soft_patch_in_a_sharp_picture_is_left_as_it_was_meant(rng, monkeypatch):
    monkeypatch.setattr(local_blurs, "_WORTH", (0, 1e-9))  # however little it would change
    scene = SCENE.copy()
    scene[:80, :64] = ndimage.convolve(scene, dr.kernels.disk(3))[:80, :64]
    photo = stored(with_noise(scene, rng, 0.003))
    assert mapping.mapped(torch.tensor(photo / 255).float()[None]) is not None
    close(dr.deblur(photo), photo / 255, 1e-6)
