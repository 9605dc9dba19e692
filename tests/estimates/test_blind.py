"""Finding a photograph's kernel, improving a guess, and doing no harm."""

import json
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage, signal
from skimage import data

import torch_dradmm as dr
from benchmarks.cameras import registered_psnr
from tests.helpers import close, night, photograph, psnr
from torch_dradmm._tone import ToneCurve
from torch_dradmm.cli.batch.psf import load_kernel
from torch_dradmm.cli.main import main
from torch_dradmm.estimates.blur.photographs import PhotoBatch, Photographs
from torch_dradmm.estimates.video import between_bars
from torch_dradmm.io.kernel_files import save_kernel
from torch_dradmm.kernels import batches
from torch_dradmm.models.estimator import fits
from torch_dradmm.recipes.measurement import Source
from torch_dradmm.training.simulation import sensor, streets
from torch_dradmm.training.simulation.shake import camera_shake

pytestmark = pytest.mark.filterwarnings("error::torch_dradmm.ModelWarning")
SHAKE = camera_shake(np.random.default_rng(3), 15)


def taken(kernel, scene=None, quality=None):
    blurred, truth = sensor.exposed(photograph(190) if scene is None else scene, kernel)
    return sensor.stored(
        sensor.with_noise(blurred, np.random.default_rng(0), 0.005), quality
    ), truth


def likeness(a, b):
    a, b = np.asarray(a), np.asarray(b)
    return signal.correlate(a, b).max() / (np.linalg.norm(a) * np.linalg.norm(b))


def found(picture, *psf, **keywords):
    result, solution = dr.deblur(picture, *psf, prior="tv", **keywords, return_solution=True)
    return result, solution.blur[0]


@pytest.mark.parametrize(
    ("kernel", "model", "parameters"),
    [
        (dr.kernels.disk(6.5), "defocus", {"radius": 6.5}),
        (dr.kernels.motion(17, 125), "motion", {"length": 17, "angle": 125}),
    ],
)
def test_a_formula_is_recognised_in_a_jpeg(kernel, model, parameters):
    picture, truth = taken(kernel, quality=90)
    result, blur = found(picture)
    assert (blur.model, blur.verdict, blur.linear) == (model, "trusted", False)
    assert blur.parameters == pytest.approx(parameters, rel=0.04)
    assert psnr(result, truth) > psnr(dr.deblur(picture, kernel), truth) - 0.7


def test_shake_is_undone_despite_clipped_lights():
    picture, truth = taken(SHAKE, sensor.with_lights(photograph(190), 0.003))
    result, solution = dr.deblur(picture, prior="tv", return_solution=True)
    assert likeness(solution.psf[0, 0], SHAKE) > 0.7
    assert registered_psnr(result, truth) > registered_psnr(picture / 255, truth) + 4
    assert "for the estimated kernel" in repr(solution)


def test_scattered_missing_pixels_do_not_hide_the_blur():
    picture = taken(dr.kernels.disk(4))[0] / 255
    known = np.random.default_rng(0).random(picture.shape) < 0.95
    kernel = dr.estimate_psf(np.where(known, picture, np.nan), model="defocus", mask=known)
    assert likeness(kernel, dr.kernels.disk(4)) > 0.98


def test_softness_is_a_gaussian():
    picture, truth = taken(dr.kernels.gaussian(1.8))
    result, blur = found(picture)
    assert (blur.model, blur.parameters["sigma"]) == ("gaussian", pytest.approx(1.7, abs=0.4))
    assert psnr(result, truth) > psnr(picture / 255, truth) + 1.5


def test_linear_light_is_kept_where_it_fits():
    scene, kernel = data.astronaut()[20:240, 120:340] / 255, dr.kernels.motion(15, 20)
    light = sensor.exposed(((scene + 0.055) / 1.055) ** 2.4, kernel)[0]
    picture = sensor.stored(1.055 * light ** (1 / 2.4) - 0.055)
    result, blur = found(picture)
    truth = sensor.exposed(scene, kernel)[1]
    assert blur.linear
    plain = dr.deblur(picture, kernel, channel_axis=-1, linear=False)
    assert psnr(result.clip(0, 1), truth) > psnr(plain, truth) + 1


def test_lamps_trails_give_the_kernel_of_a_night_scene():
    picture, truth = night(SHAKE, 160)
    result, blur = found(picture)
    assert (blur.model, blur.linear) == ("shake", True)
    assert likeness(blur.kernel, SHAKE) > 0.8
    assert registered_psnr(result, truth) > registered_psnr(picture / 255, truth) + 3


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_an_estimate_is_a_kernel_like_any_other(kind):
    picture = kind(taken(dr.kernels.disk(3), photograph(130))[0])
    psf = dr.estimate_psf(picture, model="defocus")
    assert type(psf) is type(picture)
    close(dr.deblur(picture, psf), dr.deblur(picture, psf * 1), 0)


@pytest.mark.parametrize("quality", [None, 85])
def test_bars_are_found_and_kept_out_of_the_picture(quality):
    picture, truth = taken(dr.kernels.motion(11, 30), photograph(130))
    bars = (21, 30), (0, 13)
    boxed = sensor.stored(np.pad(picture, bars) / 255, quality)
    boxed[-20:-14, 30:70] = 255  # a subtitle
    inside = np.pad(np.ones(picture.shape, bool), bars)
    assert (between_bars(torch.tensor(boxed / 255)[None, None])[0, 0].numpy() == inside).all()
    result, bare = found(boxed)[0], found(boxed[21:-30, :-13])[0]
    close(result[~inside], boxed[~inside] / 255, 1e-6)
    assert psnr(result[21:-30, :-13], truth) > psnr(bare, truth) - 1


def test_a_bar_may_be_wider_than_a_tile_and_a_hole_is_no_bar():
    picture = taken(dr.kernels.disk(2), photograph(170))[0]
    boxed = np.pad(picture[:64], ((0, 0), (0, 110)))
    assert not dr.deblur(boxed, dr.kernels.disk(2), tile=80)[:, -110:].any()
    known = np.arange(166) > 6
    assert dr.deblur(picture, dr.kernels.disk(2), mask=known & known[:, None])[:6].mean() > 0.3


def test_a_dark_sky_is_no_bar():
    scene = photograph(130)
    scene[:40] = 0
    picture = sensor.stored(sensor.exposed(scene, dr.kernels.disk(3))[0])
    assert between_bars(torch.tensor(picture / 255)[None, None]).all()


def test_an_interlaced_frame_is_restored_from_one_field():
    picture, truth = taken(dr.kernels.motion(7), photograph(120))
    picture[1::2] = np.roll(picture, 7, 1)[1::2]
    with pytest.warns(dr.ModelWarning, match="interlaced"):
        assert psnr(found(picture)[0], truth) > psnr(picture / 255, truth) + 3


def test_a_small_crop_of_text_is_not_called_sharp():
    ink = streets.lettering(np.random.default_rng(4), 70, 210, 9)
    picture, truth = taken(dr.kernels.motion(13), 0.85 - 0.7 * ink)
    with warnings.catch_warnings(action="ignore"):
        result, blur = found(picture)
    assert blur.model != "none"
    assert psnr(result, truth) > psnr(picture / 255, truth)


@pytest.mark.parametrize("seed", range(4))
def test_sharp_text_charts_and_stars_come_back(seed):
    rng = np.random.default_rng(seed)
    picture = sensor.stored(streets.screen(rng, 128, 128) if seed else streets.sky(rng, 128))
    with warnings.catch_warnings(action="ignore"):
        assert psnr(dr.deblur(picture), picture / 255) > 45


def as_photographs(b):
    return Photographs.of(PhotoBatch(b, None, Source().has_eight_bits(b), None))


def test_a_large_picture_is_estimated_from_its_busy_regions():
    values = torch.full((1, 1, 1400, 1600), 0.5)
    values[..., 900:1150, 200:450], values[..., 100:350, 1200:1450] = torch.rand(2, 250, 250)
    view = as_photographs(values).regions(ToneCurve.of(values), 0, 200, 2 * 200**2)
    assert view.values.shape == (1, 2, 200, 200)
    assert (view.values.diff() != 0).float().mean() > 0.9
    assert not torch.equal(*view.values[0])


@given(st.floats(1, 30), st.floats(0, 180))
def test_the_batched_line_is_the_public_one(length, angle):
    move = length * torch.tensor([[[-np.sin(np.radians(angle)), np.cos(np.radians(angle))]]])
    public = batches.framed(dr.kernels.motion(length, angle, dtype=torch.float64), 16)
    assert (batches.lines(move, 33)[0, 0] - public).abs().sum() < 0.04


def test_the_fit_finds_the_kernel_that_made_a_picture():
    sharp, kernel = torch.randn(1, 2, 64, 64), torch.tensor(SHAKE).float()[None, None]
    blurred = torch.tensor(ndimage.convolve(sharp.numpy(), kernel.numpy(), mode="wrap"))
    start = fits.transfer(torch.ones(1, 1, 1, 1), (64, 64))
    fit = fits.least_squares_fit(sharp, blurred, torch.ones(1), start, torch.tensor(1e-7), 15)
    close(fit[0, 1], SHAKE, 1e-4)


@pytest.mark.parametrize("name", ["camera", "brick", "text"])
def test_a_sharp_picture_comes_back(name):
    picture = getattr(data, name)()[:192, 130:322]
    with warnings.catch_warnings(action="ignore"):
        result, blur = found(picture)
    assert name != "camera" or (blur.model, blur.verdict) == ("none", "sharp")
    assert psnr(result, picture / 255) > 50


@pytest.mark.parametrize("shape", [(90, 100), (9, 200)])
def test_a_flat_or_tiny_picture_is_left_alone_with_a_warning(shape):
    picture = np.random.default_rng(0).normal(0.5, 0.01, shape).astype("float32")
    with pytest.warns(dr.ModelWarning, match="too flat or too small"):
        close(dr.deblur(picture), picture, 2e-3)


def test_each_sample_gets_its_own_kernel_at_any_scale(device):
    kernels = dr.kernels.disk(3), dr.kernels.disk(5)
    batch = torch.tensor(np.stack([taken(k)[0][:170, :170] for k in kernels]))[:, None].to(device)
    batch = batch * torch.tensor([1e-6, 300.1], dtype=torch.float64, device=device).view(2, 1, 1, 1)
    result = dr.estimate_psf(batch, 14, "defocus")
    assert (result.shape, result.dtype, result.device) == (
        (2, 1, 14, 14),
        batch.dtype,
        batch.device,
    )
    close(result.sum((2, 3)), 1, 1e-6)
    for kernel, true in zip(result[:, 0].cpu(), kernels, strict=True):
        assert likeness(kernel, true) > 0.98
        close(ndimage.center_of_mass(kernel.numpy()), 7, 1e-3)


def test_a_guess_is_improved_and_a_true_kernel_kept():
    picture, truth = taken(dr.kernels.disk(5))
    assert found(picture, dr.kernels.disk(4), refine_psf=True)[1].parameters == pytest.approx(
        {"radius": 5}, rel=0.03
    )
    picture, truth = taken(SHAKE, photograph(150))
    rough = ndimage.gaussian_filter(SHAKE, 0.6) * np.random.default_rng(0).lognormal(
        0, 0.3, (15, 15)
    )
    with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
        before = psnr(dr.deblur(picture, rough), truth)
    assert psnr(dr.deblur(picture, rough, refine_psf=True), truth) > before + 1
    exact = psnr(dr.deblur(picture, SHAKE), truth)
    assert psnr(dr.deblur(picture, SHAKE, refine_psf=True), truth) > exact - 0.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dr.deblur(np.ones(50)), "give psf"),
        (lambda: dr.deblur(torch.rand(40, 40, requires_grad=True)), "estimate_psf"),
        (lambda: dr.deblur(np.ones(50), np.ones(3), refine_psf=True), "2-D pictures"),
        (lambda: dr.estimate_psf(np.ones((40, 40)), model="zoom"), "'defocus'"),
        (lambda: dr.estimate_psf(np.ones((40, 40)), size=31), "smaller"),
        (lambda: dr.estimate_psf(np.ones((5, 40, 40))), "as a tensor"),
    ],
)
def test_what_cannot_be_estimated_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("suffix", ["npy", "tif", "png", "txt", "csv"])
@pytest.mark.parametrize("kernel", [SHAKE, np.ones((1, 1))])
def test_a_saved_kernel_is_read_back(kernel, suffix, tmp_path):
    path = tmp_path / f"psf.{suffix}"
    save_kernel(kernel[None], path)
    read = load_kernel(str(path), None, False, 10**6)[0][0, 0]
    close(read / read.sum(), kernel, 1e-5)


def test_the_command_finds_saves_and_reports_a_kernel_for_each_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    blurred = taken(dr.kernels.disk(4), photograph(120))[0]
    pictures = {"a.png": blurred, "b.png": np.full_like(blurred, 99)}
    for name, picture in pictures.items():
        Image.fromarray(picture).save(f"in/{name}")
    options = "--plot", "--report", "r.jsonl", "--save-psf", "--prior", "tv"
    assert main(["deblur", "in", "-o", "out", *options]) == 0
    first, second = map(json.loads, (tmp_path / "r.jsonl").read_text().splitlines())
    assert first["blur"]["parameters"]["radius"] == pytest.approx(4, rel=0.03)
    assert (first["blur"]["verdict"], second["blur"]["verdict"]) == ("trusted", "flat")
    assert "too flat" in second["notes"][0]
    assert (tmp_path / "out" / "a.png.plot.png").exists()
    assert main(["deblur", "in/a.png", "--psf", "out/a.png.psf.npy", "-o", "again.png"]) == 0
    close(*(np.array(Image.open(name), float) for name in ("again.png", "out/a.png")), 1)
    for unusable in (["--save-psf", "one.npy"], ["--save-psf", "k.jpg"], ["--refine-psf"]):
        assert main(["deblur", "in", "-o", "other", *unusable]) == 2
    assert main(["deblur", "in/a.png", "-o", "x.png", "--save-psf", "in/a.png"]) == 1
