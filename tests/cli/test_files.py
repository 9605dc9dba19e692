"""Picture files through the command. With weight 0, `denoise` must change nothing."""

import json
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

import torch_dradmm as dr
from tests.helpers import close, photograph
from torch_dradmm.cli.main import main

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pixels(shape, dtype="uint8"):
    values = np.random.default_rng(0).random(shape)
    return (values * (np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1)).astype(dtype)


def smooth(channels):
    return np.dstack(
        [np.roll(photograph(32)[:24], 3 * i, 1) * 255 for i in range(channels)]
    ).astype("uint8")


def copied(source, name=None, *extra):
    target = source.parent / "out" / (name or source.name)
    assert main(["denoise", str(source), "-o", str(target), "--weight", "0", *extra]) == 0
    return target


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
def test_png_keeps_depth_and_alpha(tmp_path, dtype, channels):
    array, source = pixels((9, 11, *channels), dtype), tmp_path / "Große Straße 1.PNG"
    source.write_bytes(imagecodecs.png_encode(array))
    result = imagecodecs.png_decode(copied(source).read_bytes())
    assert result.dtype == dtype
    close(result, array, 0)


@pytest.mark.parametrize(
    ("name", "mode", "expected"),
    [
        ("a.png", "P", "RGB"),
        ("a.png", "1", "L"),
        ("a.bmp", "P", "RGB"),
        ("a.bmp", "RGB", "RGB"),
        ("a.bmp", "L", "L"),
    ],
)
def test_palettes_and_bitmaps(tmp_path, name, mode, expected):
    image = Image.fromarray(smooth(3)).convert(mode)
    image.save(tmp_path / name)
    close(np.asarray(Image.open(copied(tmp_path / name))), np.asarray(image.convert(expected)), 0)


def test_a_transparent_palette_entry_becomes_alpha(tmp_path):
    Image.fromarray(smooth(3)).quantize(8).save(tmp_path / "a.png", transparency=2)
    close(
        np.asarray(Image.open(copied(tmp_path / "a.png"))),
        np.asarray(Image.open(tmp_path / "a.png").convert("RGBA")),
        0,
    )


@pytest.mark.parametrize("orientation", range(1, 9))
def test_jpeg_orientation(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112], exif[0x010F] = orientation, "maker"
    Image.fromarray(smooth(3)).save(tmp_path / "a.JPG", exif=exif)
    result = Image.open(copied(tmp_path / "a.JPG", "a.png"))
    close(
        np.asarray(result), np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "a.JPG"))), 0
    )
    assert dict(result.getexif()) == {0x010F: "maker"}


def test_cmyk_stays_where_it_can(tmp_path, capsys):
    Image.frombytes("CMYK", (32, 24), smooth(4).tobytes()).save(tmp_path / "a.jpg", quality=95)
    original = Image.open(tmp_path / "a.jpg")
    for name, mode, tolerance in (("a.jpg", "CMYK", 6), ("a.tif", "CMYK", 0), ("a.png", "RGB", 1)):
        result = Image.open(copied(tmp_path / "a.jpg", name))
        assert result.mode == mode
        close(np.asarray(result, int), np.asarray(original.convert(mode), int), tolerance)
    assert "CMYK became RGB" in capsys.readouterr().err


@pytest.mark.parametrize("source", ["a.png", "a.jpg", "a.tif"])
@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.tif"])
def test_profile_and_resolution_survive(tmp_path, source, target):
    Image.fromarray(smooth(3)).save(tmp_path / source, icc_profile=PROFILE, dpi=(300, 150))
    info = Image.open(copied(tmp_path / source, target)).info
    assert info["icc_profile"] == PROFILE
    close(np.array(info["dpi"], float), [300, 150], 0.1)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((9, 11), "uint16", {"byteorder": ">", "compression": "lzw"}),
        ((9, 11), "int16", {}),
        ((9, 11), "uint8", {"photometric": "miniswhite"}),
        ((9, 11, 4), "uint8", {"photometric": "rgb", "extrasamples": ["unassalpha"]}),
        ((3, 9, 11), "float32", {"photometric": "rgb", "planarconfig": "separate"}),
        ((6, 9, 11), "float64", {}),
        ((2, 5, 2, 9, 11), "uint16", {"imagej": True, "metadata": {"axes": "TZCYX"}}),
        ((2, 5, 9, 11), "float32", {"ome": True, "metadata": {"axes": "CZYX"}}),
    ],
)
def test_tiff_keeps_values_type_and_axes(tmp_path, shape, dtype, options):
    array, source = pixels(shape, dtype), tmp_path / "a.tiff"
    tifffile.imwrite(source, array, **options)
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(copied(source)) as after:
        assert after.series[0].axes == before.series[0].axes.replace("Q", "Z")
        assert after.pages[0].photometric == before.pages[0].photometric
        assert after.asarray().dtype == dtype
        close(after.asarray(), array, 1e-5)


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_a_stack_is_deblurred_with_its_own_spacing(tmp_path, flavour):
    stack, source, target = pixels((8, 12, 12), "float32"), tmp_path / "a.tif", tmp_path / "b.tif"
    sizes = (
        {"spacing": 0.6, "unit": "um"}
        if flavour == "imagej"
        else {"PhysicalSizeZ": 0.6, "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.2}
    )
    tifffile.imwrite(
        source, stack, resolution=(5, 5), metadata={"axes": "ZYX", **sizes}, **{flavour: True}
    )
    assert main(["deblur", str(source), "--psf", "gaussian:0.6,1,1", "-o", str(target)]) == 0
    with tifffile.TiffFile(target) as file:
        close(
            file.asarray(),
            dr.deblur(stack, dr.kernels.gaussian([0.6, 1, 1]), spacing=(3, 1, 1)),
            1e-4,
        )
        assert file.pages[0].resolution == (5, 5)
        assert (
            file.imagej_metadata["spacing"] == 0.6
            if flavour == "imagej"
            else 'PhysicalSizeZ="0.6"' in file.ome_metadata
        )


def test_a_flat_kernel_deblurs_a_stack_slice_by_slice(tmp_path):
    stack = pixels((5, 12, 12), "float32")
    np.save(tmp_path / "a.npy", stack)
    assert (
        main(["deblur", str(tmp_path / "a.npy"), "--psf", "disk:2", "-o", str(tmp_path / "b.npy")])
        == 0
    )
    close(np.load(tmp_path / "b.npy")[3], dr.deblur(stack[3], dr.kernels.disk(2)), 1e-4)


@pytest.mark.parametrize("shape", [(30,), (9, 11), (9, 11, 3), (5, 9, 11, 2)])
def test_npy(tmp_path, shape):
    np.save(tmp_path / "a.npy", 1e3 * pixels(shape, "float64"))
    close(np.load(copied(tmp_path / "a.npy")), np.load(tmp_path / "a.npy"), 1e-4)


def test_linear_light(tmp_path):
    array, source, target = smooth(3), tmp_path / "a.png", tmp_path / "b.png"
    Image.fromarray(array).save(source)
    assert main(["denoise", str(source), "--linear", "--noise", "0.02", "-o", str(target)]) == 0
    light = np.where(array > 10, ((array / 255 + 0.055) / 1.055) ** 2.4, array / 255 / 12.92)
    clean = dr.denoise(light, noise=0.02).clip(0, 1)
    expected = np.where(clean > 0.0031308, 1.055 * clean ** (1 / 2.4) - 0.055, 12.92 * clean)
    close(np.asarray(Image.open(target)), 255 * expected, 1)


def test_clipping_is_reported_and_avoidable(tmp_path, capsys):
    Image.fromarray(pixels((16, 16))).save(tmp_path / "a.png")
    command = ["deblur", str(tmp_path / "a.png"), "--psf", "disk:1", "--noise", "0.01"]
    assert main([*command, "-o", str(tmp_path / "b.tif"), "--depth", "float"]) == 0
    assert "clipped" not in capsys.readouterr().err
    assert (
        main([*command, "-o", str(tmp_path / "b.png"), "--report", str(tmp_path / "r.jsonl")]) == 0
    )
    assert "clipped" in capsys.readouterr().err
    levels = np.round(tifffile.imread(tmp_path / "b.tif") * 255)
    assert (
        json.loads((tmp_path / "r.jsonl").read_text())["clipped"]
        == ((levels < 0) | (levels > 255)).sum()
    )


def test_inpaint_and_superresolve(tmp_path):
    array, holes = smooth(4), pixels((24, 32)) > 200
    Image.fromarray(array).save(tmp_path / "a.png", dpi=(100, 100))
    Image.fromarray(holes).save(tmp_path / "holes.png")
    source, target = str(tmp_path / "a.png"), tmp_path / "b.png"
    assert (
        main(
            [
                "inpaint",
                source,
                "--mask",
                str(tmp_path / "holes.png"),
                "--invert-mask",
                "-o",
                str(target),
            ]
        )
        == 0
    )
    close(
        np.asarray(Image.open(target))[..., :3],
        255 * dr.inpaint(array[..., :3], ~holes, channel_axis=-1),
        0.51,
    )
    assert main(["superresolve", source, "--factor", "3", "-o", str(target), "--overwrite"]) == 0
    with Image.open(target) as large:
        assert (large.size, large.mode, round(large.info["dpi"][0])) == ((96, 72), "RGBA", 300)


def test_the_pixel_limit_is_checked_from_the_header(tmp_path, capsys):
    content = bytearray(imagecodecs.png_encode(pixels((4, 4))))
    content[16:24] = struct.pack(">II", 60_000, 60_000)
    content[29:33] = zlib.crc32(content[12:29]).to_bytes(4)
    (tmp_path / "huge.png").write_bytes(content)
    assert main(["denoise", str(tmp_path / "huge.png"), "-o", str(tmp_path / "b.png")]) == 1
    assert "3,600,000,000 pixels" in capsys.readouterr().err
    tifffile.imwrite(tmp_path / "a.tif", pixels((10, 10)))
    assert (
        main(
            [
                "denoise",
                str(tmp_path / "a.tif"),
                "-o",
                str(tmp_path / "b.png"),
                "--max-pixels",
                "99",
            ]
        )
        == 1
    )
    assert "--max-pixels" in capsys.readouterr().err


def test_no_pickle_is_loaded(tmp_path, capsys):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "loaded").touch, ()

    np.save(tmp_path / "a.npy", np.array([[Marker()] * 2] * 2))
    np.savez(tmp_path / "k.npz", k=np.array([Marker()] * 2))
    assert main(["denoise", str(tmp_path / "a.npy"), "-o", str(tmp_path / "b.npy")]) == 1
    assert (
        main(
            [
                "deblur",
                str(tmp_path / "a.npy"),
                "--psf",
                str(tmp_path / "k.npz"),
                "-o",
                str(tmp_path / "b.npy"),
            ]
        )
        == 2
    )
    assert "never loaded" in capsys.readouterr().err
    assert not (tmp_path / "loaded").exists()
