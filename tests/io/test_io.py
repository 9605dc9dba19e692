"""Files from Python, and one rule for all formats: a copy looks the same in another reader."""

import io
import os
import shutil
import struct
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy import wcs
from astropy.io import fits
from PIL import Image
from scipy import ndimage
from skimage import data

import torch_dradmm as dr
from tests.helpers import close, photograph, psnr
from torch_dradmm.cli.main import main

pytestmark = pytest.mark.host
RGB = data.astronaut()[60:100, 190:238]
GREY, DEEP, DISK = RGB[..., 1], RGB.astype("uint16") * 256 + 77, dr.kernels.disk(2)
ALPHA = np.uint8(255 * (22 - np.hypot(*np.mgrid[-20:20, -24:24])).clip(0, 4) / 4)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pillow_heif.register_heif_opener()


def copy(source, target, *flags):
    assert main(["denoise", source, "-o", target, "--weight", "0", "--quiet", *flags]) == 0


def by_pillow(path):
    with Image.open(path) as file:
        return np.array(file.convert("RGBA")) / 255


def photo(kind=None, values=RGB):
    return lambda name: Image.fromarray(values).save(name, kind)


def stored(content):
    return lambda name: Path(name).write_bytes(content())


# name ↦ (its writer, a reader of the copy, what that should see, to within)
FORMATS = {
    **{
        f"a.{x}": (photo(), by_pillow, None, 0)
        for x in ("png", "bmp", "webp", "gif", "tga", "ppm", "jp2")
    },
    **{f"a.{x}": (photo(), by_pillow, None, 0.008) for x in ("jpg", "avif", "heic")},
    "a.HIF": (photo("HEIF"), by_pillow, None, 0.008),
    "alpha.png": (photo(values=np.dstack([RGB, ALPHA])), by_pillow, None, 0),
    "deep.ppm": (
        stored(lambda: b"P6 48 40\n# note\n65535\n" + DEEP.astype(">u2").tobytes()),
        imagecodecs.imread,
        DEEP,
        0,
    ),
    "deep.jp2": (stored(lambda: imagecodecs.jpeg2k_encode(DEEP)), imagecodecs.imread, DEEP, 0),
    "deep.avif": (
        stored(lambda: imagecodecs.avif_encode(DEEP >> 6, bitspersample=10)),
        imagecodecs.imread,
        DEEP >> 6,
        5,
    ),
    "a.btf": (lambda name: tifffile.imwrite(name, DEEP, bigtiff=True), tifffile.imread, DEEP, 0),
    "a.npy": (lambda name: np.save(name, GREY / 7), np.load, GREY / 7, 1e-4),
    "a.fits.gz": (lambda name: fits.writeto(name, DEEP[..., 0]), fits.getdata, DEEP[..., 0], 0),
    "a.fits.fz": (lambda name: fits.CompImageHDU(GREY).writeto(name), fits.getdata, GREY, 0),
    "a.nii": (
        lambda name: nibabel.Nifti1Image(GREY, np.eye(4)).to_filename(name),
        lambda name: nibabel.load(name).get_fdata(),
        GREY,
        0,
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_copy_looks_the_same_and_a_damaged_file_is_named(name, capsys):
    write, look, expected, tolerance = FORMATS[name]
    os.mkdir("in")
    write(source := Path("in", name))
    content = source.read_bytes()
    Path("in", f"cut_{name}").write_bytes(content[: len(content) // 3])
    assert main(["denoise", "in", "-o", "out", "--weight", "0"]) == 1
    assert f"cut_{name}: " in capsys.readouterr().err
    (target,) = Path("out").glob("[!.]*")
    expected = look(source) if expected is None else expected
    assert abs(look(target) - expected.astype(float)).mean() <= tolerance
    assert source.read_bytes() == content
    with pytest.raises(ValueError, match=f"cut_{name}"):
        dr.io.read(Path("in", f"cut_{name}"))


def stack(name):
    values = ndimage.gaussian_filter(
        np.stack([np.roll(DEEP, z, 0) for z in range(6)]), (1, 1, 1, 0)
    )
    own = {"axes": "TZCYX", "spacing": 0.5, "unit": "um"}
    tifffile.imwrite(
        name,
        np.stack([values, values[::-1]]).transpose(0, 1, 4, 2, 3)[:, :, :2, :20, :20],
        imagej=True,
        resolution=(5, 5),
        metadata=own,
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("write", "flags", "recipe"),
    [
        (
            photo(values=np.dstack([RGB, ALPHA])),
            "deblur --psf disk:2",
            lambda x: dr.deblur(x, DISK),
        ),
        (photo(), "deblur", dr.deblur),
        (photo(values=np.dstack([GREY, ALPHA])), "superresolve", lambda x: dr.superresolve(x, 2)),
        (stack, "denoise --noise 900", lambda x: dr.denoise(x, noise=900)),
        (stack, "deblur --psf psf.npy", lambda x: dr.deblur(x, "psf.npy")),
    ],
)
def test_a_script_gives_what_the_command_does(write, flags, recipe):
    write("a.tif")
    np.save("psf.npy", dr.kernels.gaussian([0.6, 1, 1]))
    assert main([*flags.split(), "a.tif", "-o", "b.tif"]) == 0
    picture = dr.io.read("a.tif")
    dr.io.write("c.tif", recipe(picture), like=picture)
    close(tifffile.imread("c.tif").astype(float), tifffile.imread("b.tif"), 1)


def test_recipes_take_paths_and_pil_images():
    image, right = Image.fromarray(RGB), dr.denoise(RGB, channel_axis=-1)
    image.save("a.png")
    for given in (image, "a.png", Path("a.png")):
        close(dr.denoise(given), right, 1e-6)
    palette = image.quantize(64)
    close(dr.denoise(palette), dr.denoise(palette.convert("RGB")), 1e-6)
    image.putalpha(Image.fromarray(ALPHA))
    close(dr.denoise(image)[..., 3], ALPHA / 255, 1e-6)
    with pytest.raises(ValueError, match="channel_axis"):
        dr.superresolve(RGB[..., :1], 2)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        dr.deblur("nowhere.png")


def test_write_says_what_it_cannot_do():
    with pytest.warns(UserWarning, match="were clipped"):
        dr.io.write("a.png", 3 * photograph(16))
    with pytest.raises(ValueError, match="NaN"):
        dr.io.write("b.png", np.full((4, 4), np.nan))
    with pytest.raises(ValueError, match=r"not that of like, \(16, 16\)"):
        dr.io.write("b.png", np.ones((16, 20)), like=dr.io.read("a.png"))
    assert os.listdir() == ["a.png"]


@pytest.mark.parametrize("premultiplied", [False, True])
def test_hidden_colours_do_not_ring_and_alpha_is_enlarged_smoothly(premultiplied):
    blurred = ndimage.convolve(RGB / 255, DISK[..., None]) * (ALPHA > 0)[..., None]
    colours = np.rint(blurred * (ALPHA[..., None] if premultiplied else 255)).astype("uint8")
    tifffile.imwrite("a.tif", np.dstack([colours, ALPHA]), extrasamples=[2 - premultiplied])
    assert main(["deblur", "a.tif", "--psf", "disk:2", "--noise", "2", "-o", "b.png"]) == 0
    assert psnr(by_pillow("b.png")[ALPHA > 0, :3], RGB[ALPHA > 0] / 255) > 2 + psnr(
        blurred[ALPHA > 0], RGB[ALPHA > 0] / 255
    )
    copy("a.tif", "c.tif")
    close(tifffile.imread("c.tif"), tifffile.imread("a.tif"), 0)
    assert main(["superresolve", "a.tif", "-o", "d.png", "--weight", "0.01", "--rtol", "0.1"]) == 0
    close(
        by_pillow("d.png")[..., 3],
        ndimage.zoom(ALPHA / 255, 2, grid_mode=True, mode="nearest"),
        0.05,
    )


def test_an_avif_is_cropped_before_it_is_turned():
    file, exif = io.BytesIO(), Image.Exif()
    exif[274] = 6
    Image.fromarray(RGB).save(
        file, "AVIF", quality=100, subsampling="4:4:4", exif=exif, icc_profile=bytes(28)
    )
    content = bytearray(file.getvalue())
    first = content.index(b"ipma") + 15  # a crop must be marked as essential
    for at in range(first, first + content[first - 1]):
        content[at] |= 0x80 * (content[at] == 4)
    at = content.index(b"colrprof")  # a box of the same length makes way
    crop = b"clap" + struct.pack(">4IiIiI", 20, 1, 10, 1, -4, 1, 6, 2)
    Path("a.avif").write_bytes(content[:at] + crop + content[at + 36 :])
    close(dr.io.read("a.avif").values.astype(float), np.rot90(RGB[18:28, 10:30], -1), 3)


@pytest.mark.parametrize("suffix", ["avif", "heic", "png", "jpg"])
def test_primaries_and_hdr_curves_are_kept_or_their_loss_is_said(suffix, capsys):
    Path("a.avif").write_bytes(imagecodecs.avif_encode(RGB, primaries=9, transfer=16))
    copy("a.avif", f"b.{suffix}")
    mark = b"cICP\x09\x10" if suffix == "png" else b"nclx\0\x09\0\x10"
    assert (mark in Path(f"b.{suffix}").read_bytes()) == (suffix != "jpg")
    assert ("primaries" in capsys.readouterr().err) == (suffix == "jpg")


def test_a_bayer_mosaic_keeps_its_colours(rng, capsys):
    gains = np.tile([[6000, 4000], [4000, 2000]], (24, 24))[:47, :47]
    clean = gains * (0.5 + ndimage.gaussian_filter(photograph(47), 3))
    fits.writeto("a.fits", np.uint16(rng.normal(clean, 60)), fits.Header({"BAYERPAT": "RGGB"}))
    assert main(["denoise", "a.fits", "-o", "b.fits"]) == 0
    assert np.std(fits.getdata("b.fits") - clean) < 55
    assert main(["deblur", "a.fits", "--psf", "disk:2", "-o", "c.fits"]) == 1
    assert "demosaic" in capsys.readouterr().err


@pytest.mark.parametrize(("dtype", "bias"), [("uint16", 3e4), ("int32", 1e7), ("float32", 1e5)])
def test_a_large_bias_changes_nothing(dtype, bias, rng):
    counts = np.rint(rng.normal(60 * photograph(48) + 20, 2))
    for name, level in (("low", 0), ("high", bias)):
        fits.writeto(f"{name}.fits", (counts + level).astype(dtype))
        assert main(["denoise", f"{name}.fits", "-o", f"{name}_out.fits"]) == 0
    assert np.std(fits.getdata("high_out.fits") - bias - fits.getdata("low_out.fits")) < 0.3


@pytest.mark.filterwarnings("ignore")
def test_enlarging_keeps_each_place_on_the_sky():
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 9.0, "CRVAL2": 20.0}
    cards |= {
        "CRPIX1": 7.0,
        "CRPIX2": 3.0,
        "PC1_1": -1e-3,
        "PC2_2": 1e-3,
        "A_ORDER": 3,
        "B_ORDER": 3,
    }
    fits.writeto("a.fits", photograph(16), fits.Header(cards | {"A_2_1": 1e-4, "B_0_2": 2e-3}))
    assert main(["superresolve", "a.fits", "--factor", "3", "-o", "b.fits", "--rtol", "0.1"]) == 0
    before, after = (wcs.WCS(fits.getheader(name)) for name in ("a.fits", "b.fits"))
    x, y = np.mgrid[0:16:5, 0:16:5]
    close(after.all_pix2world(3 * x + 1, 3 * y + 1, 0), before.all_pix2world(x, y, 0), 1e-9)


def test_a_nifti_keeps_its_stored_type_and_its_spaces():
    image = nibabel.Nifti1Image(RGB[:12, :12].astype("int16"), np.diag([2.0, 2, 3, 1]))
    image.set_qform(image.affine, "scanner")
    image.set_sform(image.affine, "mni")
    image.header.set_slope_inter(2.5, 7)
    image.to_filename("a.nii")
    assert main(["superresolve", "a.nii", "-o", "b.nii", "--rtol", "0.1"]) == 0
    found = nibabel.load("b.nii")
    assert (found.header["qform_code"], found.header["sform_code"]) == (1, 4)
    assert (found.get_data_dtype(), found.dataobj.slope) == ("int16", 2.5)
    close(np.diag(found.get_qform()), [1, 1, 3, 1], 1e-6)


@pytest.mark.parametrize("marker", [np.nan, -9999.0])
def test_missing_values_stay_missing_and_pull_on_nothing(marker):
    values = np.full((20, 20), 5, "float32")
    values[5:9, 5:9] = marker
    tifffile.imwrite("a.tif", values, extratags=[(42113, "s", 0, str(marker), True)])
    assert main(["denoise", "a.tif", "-o", "b.tif", "--weight", "1"]) == 0
    close(tifffile.imread("b.tif"), values, 0.02)


def test_a_raw_files_brightness_does_not_depend_on_the_scene():
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50706, "B", 4, (1, 4, 0, 0))]
    tags += [(50708, "s", 0, "Example"), (50717, "H", 1, 10000), (50728, "2I", 3, [1] * 6)]
    light = np.full((32, 64), 2000, "uint16")
    light[:, 48:] = 8000
    tifffile.imwrite("a.dng", light, photometric="cfa", extratags=tags, metadata=None)
    assert dr.io.read("a.dng").values[16, 16, 1] / 65535 == pytest.approx(0.2, rel=0.01)


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs Chromium")
def test_the_comparison_works_in_a_browser(tmp_path):
    from playwright.sync_api import sync_playwright

    name = "<img src=x onerror=alert(1)>&.png"
    Image.fromarray(ndimage.convolve(RGB, DISK[..., None])).save(name)
    assert main(["deblur", name, "--psf", "disk:2", "-o", "out", "--compare"]) == 0
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page, fetched = browser.new_page(), []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto((tmp_path / "out" / f"{name}.compare.html").as_uri())
        assert page.inner_text("h1") == name
        assert "converged" in page.inner_text("table")
        assert page.get_by_alt_text("the kernel").evaluate("x => x.naturalWidth") == len(DISK)
        for position, shown in (("100", name), ("0", f"out/{name}")):
            page.locator("input").fill(position)
            seen = Image.open(io.BytesIO(page.locator(".view").screenshot())).convert("RGB")
            errors = [
                abs(
                    np.array(Image.open(x).resize(seen.size, Image.Resampling.BILINEAR), float)
                    - seen
                ).mean()
                for x in (shown, name if shown != name else f"out/{name}")
            ]
            assert errors[0] < errors[1]
        assert all(url.startswith(("file:", "data:")) for url in fetched)
        browser.close()
