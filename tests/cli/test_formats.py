"""The other files that people have, with their metadata. Each is checked by its own library."""

import importlib.util
import json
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
from PIL import Image, PngImagePlugin

import torch_dradmm as dr
from tests.cli.test_files import PROFILE, copied, pixels, smooth
from tests.helpers import close
from torch_dradmm.cli.main import main

XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">a credit</x:xmpmeta>'


def credit(orientation=1):
    exif = Image.Exif()
    exif[315], exif[274] = "an artist", orientation
    return exif


@pytest.mark.parametrize(("name", "error"), [("a.webp", 0), ("a.avif", 8), ("a.jfif", 16)])
def test_modern_formats_keep_pixels_and_metadata(name, error):
    Image.fromarray(smooth(3)).save(name, exif=credit(6), xmp=XMP, icc_profile=PROFILE)
    result = Image.open(copied(Path(name)))
    assert result.format == Image.open(name).format
    close(np.asarray(result, int), np.rot90(np.asarray(Image.open(name), int), -1), error)
    assert (result.info["xmp"], result.info["icc_profile"]) == (XMP, PROFILE)
    assert (result.getexif()[315], result.getexif().get(274, 1)) == ("an artist", 1)


def test_a_deep_avif_keeps_its_levels():
    levels = (4 * smooth(3).astype("uint16") + 3)[..., [0, 0, 0]]
    Path("a.avif").write_bytes(imagecodecs.avif_encode(levels, 100, bitspersample=10))
    close(tifffile.imread(copied(Path("a.avif"), "b.tif")) / 65535, levels / 1023, 2e-5)


def test_heic():
    file = pillow_heif.from_bytes("RGB", (32, 24), smooth(3).tobytes())
    file.save("a.heic", quality=90, exif=credit().tobytes(), xmp=XMP)
    before, after = (pillow_heif.open_heif(path) for path in ("a.heic", copied(Path("a.heic"))))
    close(np.asarray(after, int), np.asarray(before, int), 8)
    assert after.info["xmp"] == XMP
    assert b"an artist" in after.info["exif"]


def test_a_still_gif_becomes_a_png_and_an_animation_is_refused(capsys):
    Path("in").mkdir()
    frames = [Image.fromarray(smooth(3)[::sign]) for sign in (1, -1)]
    frames[0].save("in/a.gif")
    frames[0].save("in/b.gif", save_all=True, append_images=frames[1:])
    assert main(["denoise", "in", "-o", "out", "--weight", "0"]) == 1
    assert "animation" in capsys.readouterr().err
    close(
        np.asarray(Image.open("out/a.gif.png")),
        np.asarray(Image.open("in/a.gif").convert("RGB")),
        0,
    )


def test_raw_is_restored_in_linear_light(capsys):
    mosaic = np.repeat([[400, 1600]], 32, 1).repeat(64, 0).astype("uint16")
    identity = [x for value in np.eye(3, dtype=int).ravel() for x in (int(value), 1)]
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50706, "B", 4, (1, 4, 0, 0))]
    tags += [(50708, "s", 0, "a camera"), (50717, "H", 1, 4000), (50721, "2i", 9, identity)]
    tags += [(50728, "2I", 3, (1, 1) * 3)]
    tifffile.imwrite("a.dng", mosaic, photometric="cfa", extratags=tags, metadata=None)
    light = tifffile.imread(copied(Path("a.dng"), "b.tif"))[32, [16, 48], 1] / 65535
    close(light, [0.1, 0.4], 0.005)
    shown = np.asarray(Image.open(copied(Path("a.dng"), "b.jpg")))[32, [16, 48], 1] / 255
    close(shown, 1.055 * light ** (1 / 2.4) - 0.055, 0.01)
    assert "RAW file's metadata" in capsys.readouterr().err


def test_fits_keeps_its_header_tables_and_sky_positions():
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 3.0, "CRPIX2": 5.0}
    header = fits.Header({"OBJECT": "M 13", "CDELT1": -0.01, "CDELT2": 0.01, **sky})
    counts, table = pixels((9, 11), "uint16"), fits.BinTableHDU(np.array([(7,)], [("n", "i4")]))
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(counts, header), table]).writeto("a.fits")
    with fits.open(copied(Path("a.fits"))) as file:
        close(file[1].data, counts, 0)
        assert (file[1].header["OBJECT"], file[2].data["n"][0]) == ("M 13", 7)
    assert main(["superresolve", "a.fits", "-o", "b.fits"]) == 0
    finer = wcs.WCS(fits.getheader("b.fits", 1)).wcs_pix2world([[8.5, 4.5]], 0)
    close(finer, wcs.WCS(header).wcs_pix2world([[4, 2]], 0))

    frame, psf = pixels((12, 14), "float32"), np.array([[0, 1, 0], [1, 5, 3], [0, 0, 0.0]])
    frame[3, 4] = np.nan
    fits.writeto("c.fit", frame)
    fits.writeto("psf.fits", psf)
    assert main(["deblur", "c.fit", "--psf", "psf.fits", "--noise", "0.1", "-o", "d.fit"]) == 0
    expected = dr.deblur(frame, psf, noise=0.1, mask=np.isfinite(frame))
    close(fits.getdata("d.fit"), np.where(np.isnan(frame), np.nan, expected), 1e-5)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_keeps_its_affine_and_uses_its_spacing(name):
    volume, affine = pixels((7, 8, 6), "float32"), np.diag([-1.0, 1, 3, 1]) + 5 * np.eye(4, k=3)
    nibabel.save(nibabel.Nifti1Image(volume, affine), name)
    assert main(["denoise", name, "--weight", "0.1", "-o", "out"]) == 0
    result = nibabel.load(Path("out", name))
    close(result.affine, affine)
    close(result.get_fdata().T, dr.denoise(volume.T, weight=0.1, spacing=(3, 1, 1)), 1e-5)


def test_a_missing_extra_names_its_command(monkeypatch, capsys):
    fits.writeto("a.fits", pixels((5, 5), "float32"))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert main(["denoise", "a.fits", "-o", "b.tif"]) == 1
    assert main(["denoise", "a.fits", "-o", "b.heic"]) == 2
    said = capsys.readouterr().err
    assert "pip install astropy" in said
    assert "pip install pillow-heif" in said


def packed_tiff(levels, bits, photometric=1, palette=()):
    rows = np.packbits((levels[..., None] >> np.arange(bits)[::-1] & 1).reshape(len(levels), -1), 1)
    tags = {256: levels.shape[1], 257: len(levels), 258: bits, 259: 1, 262: photometric}
    tags |= {273: 200, 278: len(levels), 279: rows.size}
    entries = [struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items()]
    entries += [struct.pack("<HHII", 320, 3, len(palette), 150)] * bool(palette)
    start = b"II*\0\x08\0\0\0" + struct.pack("<H", len(entries)) + b"".join(entries)
    start = start.ljust(150, b"\0") + struct.pack(f"<{len(palette)}H", *palette)
    Path("a.tif").write_bytes(start.ljust(200, b"\0") + rows.tobytes())


@pytest.mark.parametrize("bits", [1, 2, 4, 10, 12, 14])
def test_a_tiff_of_any_depth_keeps_its_brightness(bits):
    levels = np.random.default_rng(0).integers(0, 2**bits, (6, 8))
    packed_tiff(levels, bits)
    result = tifffile.imread(copied(Path("a.tif")))
    close(result / np.iinfo(result.dtype).max, levels / (2**bits - 1), 2e-5)


def test_counts_are_those_of_the_files_own_depth():
    packed_tiff(np.full((8, 8), 1140), 12)
    assert (
        main(["denoise", "a.tif", "--noise", "poisson", "--background", "140", "-o", "b.tif"]) == 0
    )
    close(tifffile.imread("b.tif") / 65535 * 4095, np.full((8, 8), 1000), 3)


def test_a_palette_of_one_bit():
    packed_tiff(np.eye(8, dtype=int), 1, 3, (0, 65535, 0, 0, 65535, 0))
    expected = np.asarray(Image.open("a.tif").convert("RGB"), int) * 257
    close(tifffile.imread(copied(Path("a.tif"))), expected, 0)


@pytest.mark.parametrize("size", [(1, 1), (1, 5), (5, 1), (1, 3)])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_a_png_of_one_line(size, mode):
    image = Image.fromarray(pixels((*size, 4))).convert(mode)
    image.save("a.png")
    result = Image.open(copied(Path("a.png")))
    assert (result.mode, result.size, result.tobytes()) == (mode, image.size, image.tobytes())


def test_a_mask_with_zero_as_white_is_used_as_it_is_shown(capsys):
    ramp, known = np.tile(np.arange(16, dtype="uint8") * 8, (16, 1)), np.eye(16) == 0
    Image.fromarray(np.where(known, ramp, 255).astype("uint8")).save("a.png")
    tifffile.imwrite("m.tif", np.where(known, 0, 255).astype("uint8"), photometric="miniswhite")
    assert main(["inpaint", "a.png", "--mask", "m.tif", "-o", "b.png"]) == 0
    close(np.asarray(Image.open("b.png"), int), ramp, 6)
    assert "0 as white" in capsys.readouterr().err


def test_a_part_of_a_multi_file_ome_tiff_is_refused_by_name(capsys):
    xml = '<?xml version="1.0"?><OME><BinaryOnly MetadataFile="all.companion.ome"/></OME>'
    tifffile.imwrite("part.ome.tif", pixels((5, 6)), description=xml, metadata=None, ome=False)
    assert main(["denoise", ".", "-o", "out"]) == 1
    said = capsys.readouterr().err
    assert "multi-file OME-TIFF, with all.companion.ome" in said


@pytest.mark.parametrize("suffix", ["tif", "png", "jpg", "webp", "avif", "gif", "bmp"])
def test_no_damage_gives_a_bare_error(suffix, capsys):
    Image.fromarray(smooth(3)[:8, :8]).save(f"whole.{suffix}")
    content, rng = np.fromfile(f"whole.{suffix}", "uint8"), np.random.default_rng(0)
    for index in range(12):
        spoiled = content.copy()
        spoiled[rng.integers(4, min(len(content), 160), 3)] = rng.integers(0, 256, 3)
        spoiled[: len(content) // (1 + index % 3 // 2)].tofile(f"{index}.{suffix}")
    assert main(["denoise", ".", "-o", "out", "--weight", "0", "--max-pixels", "9999"]) == 1
    assert "Error:" not in capsys.readouterr().err


def test_microscopes_keep_their_names_and_luts():
    stack, luts = pixels((2, 6, 7)), [pixels((3, 256)), pixels((3, 256))[::-1].copy()]
    tifffile.imwrite(
        "a.ome.tif", stack, metadata={"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    )
    tifffile.imwrite("b.tif", stack, imagej=True, metadata={"axes": "CYX", "LUTs": luts})
    tifffile.imwrite("c.tif", stack[0], imagej=True, colormap=luts[0].astype("uint16") * 256)
    with tifffile.TiffFile(copied(Path("a.ome.tif"))) as file:
        channels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"]
        assert [channel["Name"] for channel in channels] == ["DAPI", "GFP"]
    with tifffile.TiffFile(copied(Path("b.tif"))) as file:
        close(file.imagej_metadata["LUTs"], luts, 0)
    with tifffile.TiffFile(copied(Path("c.tif"))) as file:
        close(file.pages[0].colormap // 256, luts[0], 0)
        close(file.asarray(), stack[0], 0)


def test_a_geotiff_stays_in_its_place():
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (1, 2, 0, 5e5, 4e6, 0))]
    tifffile.imwrite("a.tif", pixels((6, 7)), extratags=tags)
    assert main(["superresolve", "a.tif", "-o", "b.tif"]) == 0
    with tifffile.TiffFile("b.tif") as file:
        found = [file.pages[0].tags[code].value for code in (33550, 33922)]
    assert found == [(15, 15, 0), (2, 4, 0, 5e5, 4e6, 0)]


def test_metadata_is_kept_or_its_loss_is_said(capsys):
    image, text = Image.fromarray(smooth(3)), PngImagePlugin.PngInfo()
    text.add_text("Title", "a title")
    image.save("a.png", pnginfo=text)
    iptc = b"Photoshop 3.0\x008BIM\x04\x04\0\0\0\0\0\x08\x1c\x02\x50\0\x03who"
    segment = b"\xff\xed" + (len(iptc) + 2).to_bytes(2) + iptc
    image.save("b.jpg", exif=credit(), xmp=XMP, extra=segment, comment="a comment")
    assert Image.open(copied(Path("a.png"))).text == {"Title": "a title"}
    content = copied(Path("b.jpg")).read_bytes()
    assert all(part in content for part in (iptc, XMP, b"an artist", b"a comment"))
    assert "warning" not in capsys.readouterr().err

    as_tiff = copied(Path("b.jpg"), "b.tif")
    assert "does not keep IPTC, the comment" in capsys.readouterr().err
    back = Image.open(copied(as_tiff, "c.png"))
    assert (back.getexif()[315], back.info["xmp"]) == ("an artist", XMP)
    copied(Path("a.png"), "a.jpg", "--report", "r.jsonl")
    assert json.loads(Path("r.jsonl").read_text())["notes"] == [
        "The jpg file does not keep the PNG text."
    ]

    image.save("stereo.jpg", "MPO", save_all=True, append_images=[image])
    copied(Path("stereo.jpg"))
    assert "first of its 2 pictures" in capsys.readouterr().err
