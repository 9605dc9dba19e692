"""Choosing the blur place by place: layers, verdicts, regions, colours and large pictures."""

import io
import json
import re
import warnings
from base64 import b64decode

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import linalg, ndimage
from skimage import data

import torch_dradmm as dr
from benchmarks.cameras import registered_psnr
from tests.helpers import close, psnr
from torch_dradmm._tensors import widened
from torch_dradmm._tone import ToneCurve
from torch_dradmm.cli.main import main
from torch_dradmm.estimates.blur import estimation, formulas
from torch_dradmm.estimates.blur.finding import Finding, Proposal
from torch_dradmm.estimates.blur.overlay import overlays
from torch_dradmm.estimates.blur.photographs import PhotoBatch, Photographs
from torch_dradmm.estimates.blur.spectrum import TileSpectra
from torch_dradmm.estimates.blur.survey import Survey
from torch_dradmm.kernels import batches
from torch_dradmm.recipes.pipeline.false_colour import without_false_colour
from torch_dradmm.training import scoring
from torch_dradmm.training.simulation import sensor
from torch_dradmm.training.simulation.shake import camera_shake

SCENE = data.camera()[60:250, 130:400] / 255
WIDE = data.astronaut()[40:280, 20:460].mean(2) / 255
LEFT, RIGHT = np.s_[:, :120], np.s_[:, 150:]


def halves(left, right, scene=SCENE):
    """A photograph whose halves have these kernels; None is no blur."""
    own, other = (
        scene if k is None else ndimage.convolve(scene**2.2, k) ** 0.4545 for k in (left, right)
    )
    picture = np.where(np.arange(scene.shape[1]) < scene.shape[1] // 2, own, other)
    return sensor.stored(sensor.with_noise(picture, np.random.default_rng(0), 0.004))


def found(picture, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, solution = dr.deblur(picture, **keywords, return_solution=True)
    return result, solution.blur[0], " ".join(str(each.message) for each in caught)


def gain(result, picture, part, scene=SCENE):
    return psnr(result[part], scene[part]) - psnr(picture[part] / 255, scene[part])


def test_only_the_half_that_is_out_of_focus_is_restored():
    picture = halves(None, dr.kernels.disk(4))
    result, blur, _ = found(picture)
    assert gain(result, picture, RIGHT) > 2
    assert psnr(result[LEFT], picture[LEFT] / 255) > 45
    assert blur.restored[:, 38:].mean() > 5 * blur.restored[:, :30].mean()


def test_two_blurs_get_a_kernel_each():
    picture = halves(dr.kernels.motion(13, 80), dr.kernels.disk(4), WIDE)
    result, blur, _ = found(picture)
    assert blur.others
    assert min(gain(result, picture, part, WIDE) for part in (np.s_[:, :190], np.s_[:, 250:])) > 1.5


DISK, LINE, WHITE, YELLOW = dr.kernels.disk(4), dr.kernels.motion(15, 70), (255,) * 3, (250, 220, 0)


def captioned(kernel, ink, gamma=2.2):
    scene = data.chelsea()[60:230, 100:340] / 255
    blurred = ndimage.convolve(scene**gamma, kernel[..., None]) ** (1 / gamma)
    sheet = Image.new("1", (240, 170))
    ImageDraw.Draw(sheet).text((30, 20), "Summer 1998, Bath", 1, ImageFont.load_default(20))
    letters = np.array(sheet)
    picture = np.where(letters[..., None], np.uint8(ink), sensor.stored(blurred))
    return scene, blurred, letters, picture


def with_impulses(picture, share):
    draws = np.random.default_rng(0).random((*picture.shape[:2], 1))
    return np.where(draws < share, np.uint8(255) * (draws < share / 2), picture)


@pytest.mark.parametrize(
    ("kernel", "ink", "given", "stored"),
    [
        (DISK, WHITE, {}, np.asarray),
        (LINE, YELLOW, {}, np.asarray),
        (DISK, YELLOW, {"psf": DISK}, np.asarray),
        (DISK, WHITE, {"psf": DISK, "unroll": 40}, np.asarray),
        (LINE, WHITE, {"psf": LINE}, lambda x: x * np.uint16(257)),
        (DISK, WHITE, {"psf": DISK, "linear": True}, lambda x: x / 255 - 1e-4),
        (LINE, WHITE, {"psf": dr.ops.VaryingBlur(LINE.expand(2, 2, -1, -1))}, np.asarray),
        (DISK, WHITE, {"psf": dr.kernels.disk(4.4), "refine_psf": True}, np.asarray),
    ],
)
def test_a_caption_stays_and_its_surroundings_are_restored(kernel, ink, given, stored):
    scene, blurred, letters, picture = captioned(kernel, ink)
    with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
        result = dr.deblur(stored(picture), **given, prior="tv", channel_axis=-1)
    near = ndimage.binary_dilation(letters, iterations=10) & ~ndimage.binary_dilation(letters)
    assert np.mean(abs(result - picture / 255)[letters] < 0.01) > 0.97
    assert psnr(result[near], scene[near]) > psnr(blurred[near], scene[near]) + 0.5


@pytest.mark.parametrize(
    ("share", "given"),
    [
        (0, {"psf": LINE, "noise": "impulse"}),
        (0.05, {"psf": LINE, "noise": "impulse"}),
        (0.05, {"noise": "impulse"}),
        (0.02, {"psf": LINE}),
        (0, {"psf": LINE, "noise": "poisson"}),
    ],
)
def test_a_caption_is_told_from_impulses(share, given):
    scene, blurred, letters, picture = captioned(LINE, WHITE, gamma=1)
    with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
        result = dr.deblur(with_impulses(picture, share), **given)
    assert np.mean(result[letters] > 0.99) > 0.93
    assert psnr(result[70:], scene[70:]) > psnr(blurred[70:], scene[70:]) + 2


def test_a_caption_is_enlarged_with_its_picture():
    scene, blurred, letters, picture = captioned(DISK, WHITE, gamma=1)
    result = dr.superresolve(picture, 2, psf=dr.kernels.disk(8), prior="tv")[::2, ::2]
    assert np.mean(abs(result[letters] - 1) < 0.01) > 0.97
    assert psnr(result[~letters], scene[~letters]) > psnr(blurred[~letters], scene[~letters]) + 2


@pytest.mark.parametrize("share", [0.01, 0.03, 0.1, 0.2, 0.3, None])
def test_noise_is_no_caption(share):
    page = np.pad(data.camera()[100:200, 150:350], 60)
    picture = ndimage.convolve(page / 255, LINE)[..., None]
    counts = np.random.default_rng(0).poisson(20 * picture) / 20
    noisy = counts if share is None else with_impulses(sensor.stored(picture), share) / 255
    b = torch.tensor(noisy).float()[None, None, ..., 0]
    photos = PhotoBatch(b, None, torch.tensor([share is not None]), False)
    assert overlays(photos, LINE[None, None, None], ToneCurve.of(b)) is None


@pytest.mark.parametrize("kernel", [dr.kernels.gaussian(0.8), LINE, dr.kernels.disk(2.5)])
def test_print_that_was_blurred_with_its_scene_is_no_caption(kernel):
    page = np.pad(data.page()[:60], 80, constant_values=230) / 255
    b = torch.tensor(sensor.stored(ndimage.convolve(page, kernel)) / 255).float()[None, None]
    photos = PhotoBatch(b, None, torch.tensor([True]), False)
    assert overlays(photos, kernel[None, None, None], ToneCurve.of(b)) is None


def test_two_shakes_are_found_as_two_and_not_as_their_blend():
    scene = data.astronaut()[30:270, :480].mean(2) / 255
    kernels = [dr.kernels.motion(17, angle) for angle in (20, 115)]
    picture = halves(*kernels, scene)
    result, blur, _ = found(picture, prior="tv")
    assert blur.others
    assert (
        min(gain(result, picture, part, scene) for part in (np.s_[:, :200], np.s_[:, 280:])) > 1.5
    )


@pytest.mark.parametrize("radius", [3.9, 4.8])
def test_the_disk_of_a_part_gets_its_own_radius(radius):
    blur = found(halves(None, dr.kernels.disk(radius), WIDE), prior="tv", unroll=1)[1]
    assert blur.parameters["radius"] == pytest.approx(radius, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_clouds_are_not_taken_for_a_defocus(seed):
    rng = np.random.default_rng(seed)
    octaves = (
        ndimage.gaussian_filter(rng.normal(size=(200, 200)), n) * n**2 for n in (2, 4, 8, 16)
    )
    scene = 0.6 + 0.015 * sum(octaves)
    blurred = ndimage.convolve(scene, camera_shake(rng, 11))
    picture = sensor.stored(sensor.with_noise(blurred, rng, 0.004), 85)
    assert registered_psnr(found(picture)[0], scene) > registered_psnr(picture / 255, scene) - 0.5


def test_a_grainy_shake_gains():
    rng, scene = np.random.default_rng(1), data.coffee()[60:280, 120:380].mean(2) / 255
    grain = ndimage.gaussian_filter(rng.normal(0, 0.1, scene.shape), 0.7)
    picture = sensor.stored(ndimage.convolve(scene**2.2, LINE) ** 0.4545 + grain)
    assert gain(found(picture)[0], picture, np.s_[:], scene) > 2


@pytest.mark.parametrize("angle", [0, 35, 90, 140])
def test_the_blur_map_reads_a_short_motion(angle):
    values = torch.tensor(halves(*[dr.kernels.motion(9, angle)] * 2) / 255).float()[None, None]
    survey = Survey(Photographs(values, None, torch.tensor([True])), ToneCurve.of(values, 2.2))
    line = formulas.line_with(survey.commonest(survey.detail, 0.3)).parameters
    assert abs((line["angle"] - angle + 90) % 180 - 90) < 15
    assert 5.5 < line["length"] < 14


@pytest.mark.parametrize("seed", range(3))
def test_the_log_moments_are_those_of_scipys_matrix_logarithm(seed):
    kernel = camera_shake(np.random.default_rng(seed), 15)
    covariance = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), ddof=0)
    (down, mixed), (_, across) = linalg.logm(np.eye(2) + covariance / batches.SLIGHTEST)
    expected = [[(down + across) / 2, (down - across) / 2, mixed]]
    close(batches.log_moments(torch.tensor(kernel)[None, None]), expected, 1e-6)


@pytest.mark.parametrize("reach", [0, 1, 4, 7, 30])
def test_a_mask_is_widened_as_by_scipy(reach):
    mask = np.random.default_rng(reach).random((23, 90)) < 0.003
    mask[0, 1] = mask[-1, -1] = True
    expected = ndimage.maximum_filter(mask, 2 * reach + 1, mode="constant")
    assert (widened(torch.tensor(mask)[None, None], reach)[0, 0].numpy() == expected).all()


def test_a_picture_that_stays_blurred_says_so():
    zooms = [ndimage.zoom(SCENE, k, order=1)[:190, :270] for k in np.linspace(1, 1.25, 30)]
    picture = sensor.stored(np.mean(zooms, 0))
    _, blur, said = found(picture, prior="tv")
    assert blur.verdict in ("partial", "blurred")
    assert blur.strength < 0.8
    assert "still blurred" in said or f"{blur.strength:.0%}" in said


@pytest.mark.parametrize("as_mask", [False, True])
def test_a_region_gets_its_own_kernel_and_the_rest_stays(as_mask):
    picture = halves(dr.kernels.motion(13, 80), dr.kernels.disk(4))
    inside = np.zeros((190, 270), bool)
    inside[:, 140:] = True
    result, blur, _ = found(picture, region=inside if as_mask else np.s_[:, 140:], prior="tv")
    assert blur.parameters == pytest.approx({"radius": 4}, rel=0.15)
    assert gain(result, picture, RIGHT) > 2
    close(result[~inside], picture[~inside] / 255, 1e-6)


def test_strength_blends_with_the_input_within_a_region():
    picture, kernel = ndimage.convolve(SCENE[:48, :48], dr.kernels.disk(2)), dr.kernels.disk(2)
    whole = dr.deblur(picture, kernel)
    close(dr.deblur(picture, kernel, strength=0.3), 0.7 * picture + 0.3 * whole, 1e-6)
    part = dr.deblur(picture, kernel, strength=0.5, region=np.s_[8:40, :30])
    close(part[12:36, :26], (picture + whole)[12:36, :26] / 2, 1e-6)
    close(part[:, 30:], picture[:, 30:], 0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"strength": 1.5}, "from 0"),
        ({"strength": -1}, "strength"),
        ({"region": np.s_[60:, :]}, "empty"),
        ({"region": np.ones((9, 9), bool)}, r"\(48, 48\)"),
    ],
)
def test_a_bad_region_or_strength_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        dr.deblur(SCENE[:48, :48], dr.kernels.disk(2), **keywords)


def test_the_command_restores_a_region_and_its_page_shows_where(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    picture = halves(None, dr.kernels.disk(4))
    Image.fromarray(picture).save("a.png")
    options = "--region", "140,0,130,190", "--compare", "--report", "r.jsonl", "--prior", "tv"
    assert main(["deblur", "a.png", "-o", "b.png", *options]) == 0
    result = np.array(Image.open("b.png"))
    close(result[:, :140], picture[:, :140], 0)
    assert gain(result / 255, picture, RIGHT) > 2
    assert json.loads((tmp_path / "r.jsonl").read_text())["blur"]["strength"] > 0.5
    page = next(tmp_path.glob("*.html")).read_text()
    encoded = re.search(r'where it was restored" src="[^,]*,([^"]*)"', page)[1]
    tinted = np.array(Image.open(io.BytesIO(b64decode(encoded))), float)
    blueness = tinted[..., 2] - tinted[..., 0]
    assert blueness[:, 38:].mean() > 20 > 10 * abs(blueness[:, :24]).max()


@pytest.mark.parametrize(("model", "sky"), [("shake", 1.0), ("defocus", 0.8)])
def test_a_colour_that_the_picture_lacks_is_taken_out_and_its_own_stay(model, sky):
    b = torch.full((1, 3, 40, 80), 0.4)
    b[..., :10, :], b[:, 0, 20:, 60:] = sky, 0.9
    x = b.clone()
    x[:, 1, 12:14, :30] = 0.7
    finding = Finding(model, {}, "trusted", True, torch.ones(9, 9) / 81)
    cleaned = without_false_colour(x, b, [finding])
    assert np.ptp(cleaned[0, :, 12:14, :30].numpy(), axis=0).max() < 0.05
    close(cleaned.mean(1), x.mean(1), 1e-6)
    close(cleaned[..., 40:], b[..., 40:], 1e-6)


def test_a_blur_beyond_the_largest_kernel_is_undone_at_a_smaller_size(monkeypatch):
    monkeypatch.setattr(estimation, "LARGEST", 27)
    kernel = torch.tensor(camera_shake(np.random.default_rng(3), 17))[None, None]
    kernel = batches.resampled(kernel, 2, 35)[0, 0].numpy()
    blurred, truth = sensor.exposed(data.camera()[:, :421] / 255, kernel)
    picture = sensor.stored(sensor.with_noise(blurred, np.random.default_rng(0), 0.004))
    result, blur, _ = found(picture, prior="tv")
    assert blur.parameters["size"] > 27
    assert registered_psnr(result, truth) > registered_psnr(picture / 255, truth) + 3


def test_the_label_of_a_typical_scene_ranks_kernels_as_real_solves_do():
    true = batches.framed(dr.kernels.disk(4).float()[None, None], 9)
    tried = [dr.kernels.disk(4), dr.kernels.disk(3), dr.kernels.motion(15)]
    kernels = torch.cat([batches.framed(k.float()[None, None], 9) for k in tried])
    labels = scoring._typical_ratios(kernels, torch.zeros(3, 2), true, [0.003])[:, 0]
    picture, truth = sensor.photographed(SCENE[:100, :100], tried[0], 0.005)
    with warnings.catch_warnings(action="ignore"):
        errors = [np.mean((dr.deblur(picture, k, noise=0.01) - truth) ** 2) for k in tried]
    assert labels.argsort().tolist() == np.argsort(errors).tolist()
    assert labels[0] < 1 < labels[2]


def test_the_scorers_loss_is_least_at_the_mean_of_the_ratios():
    ratios, forecasts = torch.tensor([0.5, 0.5, 0.5, 2.5]), torch.linspace(0.4, 2, 161)
    losses = scoring._deviance(forecasts.log()[:, None] - ratios.log()).mean(1)
    assert forecasts[losses.argmin()] == pytest.approx(1, abs=0.011)


def test_the_spectra_of_tiles_show_where_a_kernel_fits():
    kernels = dr.kernels.motion(13, 80), dr.kernels.disk(4)
    values = torch.tensor(halves(*kernels, data.gravel()[:200] / 255) / 255).float()[None, None]
    photograph = Photographs(values, values >= 0, torch.tensor([True]))
    tiles = TileSpectra(photograph, ToneCurve.of(values, 2.2))
    line, disk = (tiles.dips(Proposal("", {}, k.float()[None, None]), (1, 4))[0] for k in kernels)
    assert min(line[0], disk[3]) > 0 > max(line[3], disk[0])
