"""`dradmm ct` on what scanners write, and on scans that went wrong."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import torch_dradmm as dr
from tests.helpers import close, psnr
from tests.scans import (
    GEOMETRY,
    balls,
    cone_geometry,
    cone_projections,
    discs,
    fan_sinogram,
    parallel_sinogram,
)
from torch_dradmm.cli.main import main
from torch_dradmm.io.scans.angles import read_angles

ANGLES, BEAM = np.arange(-90, 90, 4.5), 20000
LIGHT = np.exp(-0.03 * parallel_sinogram(ANGLES, 32, 16).T)[:, None].repeat(6, 1)


def counted(light):
    return (np.random.default_rng(0).poisson(BEAM * light) + 100).astype("uint16")


def quality(*words):
    assert main(["ct", *words, "-o", "out", "--slices", "2", "--format", "npy"]) == 0
    (path,) = Path("out").glob("*.npy")
    return psnr(np.load(path) / 0.03, discs(32, 16))


def test_a_folder_with_its_flats_and_darks_and_signed_angles_in_its_names():
    Path("scan").mkdir()
    for angle, view in zip(ANGLES, counted(LIGHT), strict=True):
        tifffile.imwrite(f"scan/rock-7_{angle:g}.tif", view)
    for n in range(3):
        tifffile.imwrite(f"scan/rock-7_OpenBeam_{n}.tif", counted(np.ones((6, 32))))
        tifffile.imwrite(f"scan/rock-7_dark_{n}.tif", counted(np.zeros((6, 32))))
    assert quality("scan") > 27


def test_flats_and_darks_at_the_ends_of_a_stack_have_no_angle():
    ones = np.ones((3, 6, 32))
    tifffile.imwrite("a.tif", counted(np.concatenate([0 * ones, ones, LIGHT, ones])))
    assert quality("a.tif", "--flat", "20100", "--dark", "100", "--angles", "-90:90") > 27


@pytest.mark.parametrize("kind", ["tif", "npy", "folder"])
def test_stacks_of_sinograms_of_transmissions(kind):
    sinograms = LIGHT.swapaxes(0, 1).astype("float32")
    np.save("a.npy", sinograms)
    tifffile.imwrite("a.tif", sinograms, imagej=True, truncate=True)
    Path("a.folder").mkdir()
    for row, sinogram in enumerate(sinograms):
        tifffile.imwrite(f"a.folder/s{row}.tif", sinogram)
    assert quality(f"a.{kind}", "--angles", "-90:90") > 27


@pytest.mark.parametrize(
    "text",
    [
        "0\n22.5\n45\n67.5\n",
        "0\r\n22,5\r\n45\r\n67,5\r\n",
        "0, 22.5, 45, 67.5",
        "[0, 22.5, 45, 67.5]",
        "0,0\n1,22.5\n2,45\n3,67.5\n",
        "Proj\tAngle(deg)\n1: 0.0\n2: 22.5\n3: 45.0\n4: 67.5\n",
        "scan 12\nfile;time;Angle [°]\na.tif;3,1;0\nb.tif;3,7;22,5\nc.tif;4,2;45\nd.tif;5;67,5\n",
        "# n theta_rad t\n" + "".join(f"{n} {n * np.pi / 8} {n**2}\n" for n in range(4)),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_angles_in_lists_and_tables(text, encoding):
    Path("angles.csv").write_bytes(text.encode(encoding))
    close(read_angles(Path("angles.csv")), [0, 22.5, 45, 67.5])


@pytest.mark.parametrize(
    ("text", "words"),
    [("0 3.1\n20 3.5\n40 4.2\n", "which column"), ("0\n20\n4o\n60\n80\n", "Line")],
)
def test_an_unclear_table_is_refused(text, words):
    Path("angles.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_angles(Path("angles.csv"))


def nxtomo(light, angles, distances=()):
    ones = np.ones((4, *light.shape[1:]))
    keys = [2] * 4 + [1] * 4 + [0] * len(light) + [3] * 4
    with h5py.File("frames.h5", "w") as file:
        file["data"] = counted(np.concatenate([0 * ones, ones, light, 0.5 * ones]))
    with h5py.File("scan.nxs", "w") as file:
        file["entry0/instrument/detector/data"] = h5py.ExternalLink("frames.h5", "data")
        file["entry0/instrument/detector/image_key"] = keys
        file["entry0/sample/rotation_angle"] = np.pad(np.radians(angles), (8, 4))
        file["entry0/sample/rotation_angle"].attrs["units"] = "rad"
        names = "source/distance", "detector/distance", "detector/x_pixel_size"
        for name, length in zip(names, distances, strict=False):
            file[f"entry0/instrument/{name}"] = length / 1000
            file[f"entry0/instrument/{name}"].attrs["units"] = "m"


def test_an_nxtomo_file_with_lost_views_and_stray_photons(rng, capsys):
    light = LIGHT.copy()
    light[7], light[20:22], light[-4:] = 1, 1e-4, 0
    light[rng.random(light.shape) < 0.004] = 3
    nxtomo(light, ANGLES)
    assert quality("scan.nxs") > 25
    assert "7 of its frames are blank or dark" in capsys.readouterr().err
    light[12:] = 0
    nxtomo(light, ANGLES)
    assert main(["ct", "scan.nxs", "-o", "none"]) == 2
    Path("frames.h5").unlink()
    assert main(["ct", "scan.nxs", "-o", "none"]) == 2
    said = capsys.readouterr().err
    assert "too little to reconstruct" in said
    assert "frames.h5, which is missing" in said


def test_a_files_own_distances_call_for_a_cone_beam():
    angles, to_axis = np.arange(0, 360, 12.0), cone_geometry(20).source_to_axis
    nxtomo(
        np.exp(-0.1 * cone_projections(angles, 20)).transpose(2, 0, 1),
        angles,
        (-to_axis, to_axis, 2),
    )
    assert main(["ct", "scan.nxs", "-o", "out", "--slices", "12:"]) == 0
    found = np.stack([tifffile.imread(path) for path in sorted(Path("out").glob("*.tif"))])
    assert psnr(found / 0.1, balls(20)[12:]) > 32


def test_a_stack_that_is_cut_short_or_too_large_is_refused(capsys):
    tifffile.imwrite("a.tif", counted(LIGHT), imagej=True, truncate=True)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-900])
    np.save("b.npy", np.zeros((2, 1, 20000), "uint8"))
    assert main(["ct", "a.tif", "b.npy", "-o", "out", "--flat", "20000"]) == 1
    said = capsys.readouterr().err
    assert "cut short" in said
    assert "limit of 16,384" in said


def test_the_recipe_masks_what_each_sample_of_a_fan_beam_has_lost(rng):
    angles = np.arange(0, 360, 8.0)
    clean = fan_sinogram(angles, 60, 29.5) + rng.normal(0, 0.02, (60, 45))
    spoiled = np.stack([clean, clean])
    spoiled[0, :, 30:36], spoiled[1, :, 3] = 0, 40
    spoiled[1, 20:22, 17] = -9
    with pytest.warns(dr.ModelWarning, match="6 of 45 views"):
        found = dr.reconstruct_ct(spoiled, angles, geometry=GEOMETRY, center="auto")
    right = psnr(dr.reconstruct_ct(clean, angles, geometry=GEOMETRY), discs(48))
    assert min(psnr(x, discs(48)) for x in found) > right - 2


@pytest.mark.parametrize("text", ["angle\n", "angle\nn/a\n10\n20\n", "file,angle\na,\nb,1\nc,2\n"])
def test_a_table_with_a_missing_angle_is_refused(text, tmp_path):
    (tmp_path / "angles.csv").write_text(text)
    with pytest.raises(ValueError, match=r"breaks the table|where an angle should be"):
        read_angles(tmp_path / "angles.csv")
