"""Values, units and images survive a restoration, in every format that has them."""

from pathlib import Path

import nibabel
import numpy as np
import ome_types
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

import torch_dradmm as dr
from tests import microscope_files
from tests.helpers import close, photograph
from torch_dradmm.cli.main import main

pytestmark = pytest.mark.host
STACK = np.random.default_rng(0).integers(100, 900, (5, 2, 8, 10)).astype("uint16")
# suffix ↦ its writer and reader, from that format's own library
FORMATS = {
    "tif": (tifffile.imwrite, tifffile.imread),
    "ome.tif": (tifffile.imwrite, tifffile.imread),
    "npy": (np.save, np.load),
    "fits.gz": (fits.writeto, fits.getdata),
    "nii": (
        lambda name, x: nibabel.Nifti1Image(x.T, np.eye(4)).to_filename(name),
        lambda name: np.asarray(nibabel.load(name).dataobj).T,
    ),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(source, target, *flags):
    return main(["denoise", source, "-o", target, "--weight", "0", "--overwrite", *flags])


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16"])
def test_a_star_that_outgrows_its_type_keeps_its_flux(suffix, dtype):
    (write, read), top = FORMATS[suffix], np.iinfo(dtype).max
    counts = np.full((24, 24), top // 10, dtype)
    write(f"a.{suffix}", counts)
    picture = dr.io.read(f"a.{suffix}")
    values = picture.values / top
    dr.io.write(f"b.{suffix}", values, like=picture)
    assert read(f"b.{suffix}").dtype.name == dtype
    values[3, 3] = 4
    with pytest.warns(UserWarning, match="floats, in the same units"):
        dr.io.write(f"c.{suffix}", values, like=picture)
    close(read(f"c.{suffix}") / top, values, 1e-6)
    assert copy(f"a.{suffix}", "d.npy", "--depth", "float") == 0
    close(np.load("d.npy"), counts, 0.01)


def test_a_photographs_overshoot_keeps_its_type_and_counts_keep_their_size():
    tifffile.imwrite("a.tif", np.uint8(255 * photograph(32)))
    picture = dr.io.read("a.tif")
    dr.io.write("b.tif", 1.03 * picture.values / picture.values.max(), like=picture)
    assert tifffile.imread("b.tif").dtype == "uint8"
    for dtype in ("int16", "int32", "float32"):
        np.save("a.npy", STACK[0, 0].astype(dtype))
        assert copy("a.npy", "c.tif", "--depth", "16") == 0
        close(tifffile.imread("c.tif"), STACK[0, 0], 0)


@pytest.mark.parametrize("suffix", FORMATS)
def test_missing_values_stay_missing_in_any_format(suffix):
    values = np.full((8, 8), 40, "int16")
    values[2:4] = -99
    tifffile.imwrite("marked.tif", values, extratags=[(42113, "s", 0, "-99", True)])
    fits.writeto("marked.fits", (values + 99).astype("uint16"), fits.Header({"BLANK": -32768}))
    FORMATS[suffix][0](f"nan.{suffix}", np.where(values < 0, np.nan, 40))
    for source, level in (("marked.tif", 40), ("marked.fits", 139), (f"nan.{suffix}", 40)):
        assert main(["denoise", source, "-o", f"b.{suffix}", "--weight", "1", "--overwrite"]) == 0
        found = dr.io.read(f"b.{suffix}")
        assert (found.mask == (values > 0)).all()
        close(found.values[found.mask], level, 0.5)


def test_every_science_image_is_restored(rng):
    noisy = [rng.normal(50, 5, shape).astype("float32") for shape in ((9, 9), (8, 12), (9, 9))]
    names = "CHIP1", "CHIP2", "CHIP1_ERR"
    units = [fits.ImageHDU(x, name=name) for x, name in zip(noisy, names, strict=True)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits")
    with tifffile.TiffWriter("a.ome.tif") as file:
        for x, name in zip(noisy[:2], names, strict=False):
            file.write(x, metadata={"Name": name})
    assert main(["denoise", "a.fits", "a.ome.tif", "-o", "out", "--weight", "50"]) == 0
    for number in range(2):
        assert fits.getdata("out/a.fits", names[number]).std() < 1
        assert tifffile.imread("out/a.ome.tif", series=number).std() < 1
        assert dr.io.read("out/a.ome.tif", image=number).name == names[number]
    close(fits.getdata("out/a.fits", 3), noisy[2], 0)
    assert copy("a.fits", "b.npy") == 1


def test_ome_keeps_its_units_through_an_enlargement():
    own = {"axes": "TCYX", "PhysicalSizeX": 80, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.08}
    own |= {"TimeIncrement": 2, "TimeIncrementUnit": "min", "PhysicalSizeZ": 0}
    own["Channel"] = {"EmissionWavelength": [0.46, 0.52], "EmissionWavelengthUnit": ["µm"] * 2}
    tifffile.imwrite("a.ome.tif", STACK[:2], metadata=own)
    assert main(["superresolve", "a.ome.tif", "-o", "b.ome.tif", "--rtol", "0.1"]) == 0
    pixels = ome_types.from_tiff("b.ome.tif").images[0].pixels
    assert (pixels.time_increment, pixels.time_increment_unit.value, pixels.size_x) == (
        2,
        "min",
        20,
    )
    found = dr.io.read("b.ome.tif")
    close([*found.voxel_size, *found.optics["wavelength"]], [0, 0.04, 0.04, 0.46, 0.52])


def test_imagejs_calibration_is_applied_to_floats_and_its_voxels_reach_nifti():
    own = {"axes": "ZYX", "unit": "mm", "cf": 0, "c0": -1000.0, "c1": 2.0, "vunit": "HU"}
    tifffile.imwrite("a.tif", STACK[:, 0], imagej=True, resolution=(2, 2), metadata=own)
    assert copy("a.tif", "b.tif", "--depth", "float") == copy("a.tif", "b.nii") == 0
    close(tifffile.imread("b.tif"), 2.0 * STACK[:, 0] - 1000, 0.05)
    close(nibabel.load("b.nii").header.get_zooms(), (0.5, 0.5, 1))
    assert copy("b.nii", "c.tif") == 0
    close(dr.io.read("c.tif").voxel_size, (1000, 500, 500), 1e-3)


@pytest.mark.parametrize("kind", ["nii", "tif", "fits"])
def test_a_psf_on_finer_pixels_is_resampled_whichever_format_says_so(kind):
    for name, sigma, step in (("psf", 3.0, 0.1), ("picture", 1.5, 0.2)):
        values = dr.kernels.gaussian(sigma).numpy()
        nibabel.Nifti1Image(values, np.diag([step, step, 1, 1])).to_filename(f"{name}.nii")
        tifffile.imwrite(f"{name}.tif", values, resolution=(1e4 / step,) * 2, resolutionunit=3)
        fits.writeto(f"{name}.fits", values, fits.Header({"OVERSAMP": 2} if name == "psf" else {}))
    with pytest.warns(UserWarning, match="resampled"):
        found = dr.io.read_psf(f"psf.{kind}", like=dr.io.read(f"picture.{kind}"))
    close(found / found.sum(), values, 0.003)
    same = dr.io.read_psf(f"psf.{kind}", like=dr.io.read(f"picture.{kind}"), factor=2)
    assert same.shape == (25, 25)


@pytest.mark.parametrize("kind", ["pages", "shaped", "ome", "imagej", "fits"])
@pytest.mark.parametrize("share", [0.3, 0.6, 0.93])
def test_a_file_that_is_cut_short_fails(kind, share):
    path, stack = (
        Path("a.fits" if kind == "fits" else "a.tif"),
        STACK.repeat(4, -1)[:, 0].repeat(4, -2),
    )
    if kind == "fits":
        fits.HDUList(
            [fits.PrimaryHDU(stack), fits.ImageHDU(stack), fits.ImageHDU(stack, name="DQ")]
        ).writeto(path)
    else:
        options = {"pages": {"metadata": None, "compression": "zlib"}, "shaped": {"truncate": True}}
        tifffile.imwrite(
            path, stack, **options.get(kind, {kind: True, "metadata": {"axes": "ZYX"}})
        )
    assert dr.io.read(path, image=0).shape == stack.shape
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut short"):
        dr.io.read(path)


@pytest.mark.parametrize("suffix", microscope_files.WRITERS)
def test_a_microscopes_own_file_becomes_an_ome_tiff_with_its_optics(suffix, capsys):
    Path("in").mkdir()
    microscope_files.WRITERS[suffix](f"in/a.{suffix}", STACK)
    Path(f"in/cut.{suffix}").write_bytes(Path(f"in/a.{suffix}").read_bytes()[:1500])
    assert copy("in", "out") == 1
    assert f"cut.{suffix}: It is" in capsys.readouterr().err
    close(tifffile.imread(f"out/a.{suffix}.ome.tif"), STACK, 0)
    found = dr.io.read(f"out/a.{suffix}.ome.tif")
    close(found.voxel_size, microscope_files.VOXEL, 1e-6)
    close(
        [found.optics["numerical_aperture"], *found.optics["wavelength"]], [1.35, 0.46, 0.52], 1e-6
    )


def test_each_image_of_a_leica_file_is_kept():
    microscope_files.leica("a.lif", STACK, images=3)
    assert copy("a.lif", "b.ome.tif") == 0
    close(
        [tifffile.imread("b.ome.tif", series=n) for n in range(3)], [STACK + n for n in range(3)], 0
    )


def test_the_depth_of_a_watery_sample_shapes_the_psf():
    tifffile.imwrite("a.tif", ndimage.gaussian_filter(STACK[:, 0], 1))
    optics = "--numerical-aperture 1.4 --wavelength 520 --voxel-size .3,.1,.1 --sample-index 1.33"
    command = f"deblur a.tif --psf widefield {optics} --sample-depth 20 -o b.tif --save-psf k.npy"
    assert main([*command.split(), "--rtol", "0.1"]) == 0
    found = np.load("k.npy")
    right = dr.kernels.widefield(
        1.4, 0.52, (0.3, 0.1, 0.1), sample_index=1.33, depth=20, shape=found.shape
    )
    close(found, right, 1e-6)
