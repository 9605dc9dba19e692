"""`dradmm ct`, `dradmm mri` and a microscope's optics, from the raw file to the picture."""

import json

import h5py
import ismrmrd
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import torch_dradmm as dr
from tests.helpers import close, psnr
from tests.mri_files import header
from tests.scans import coils, discs, fan_sinogram, parallel_sinogram, scanned, spokes, transformed
from torch_dradmm.cli.main import main
from torch_dradmm.cli.ranks import Ranks
from torch_dradmm.cli.scans import slices

ANGLES = np.arange(0, 180, 5.0)


def counts(sinogram, rows, rng):
    """Projections, flats and darks. Later rows are denser, and one pixel is dead."""
    beam = rng.uniform(2e4, 3e4, (rows, len(sinogram)))
    beam[:, 7] = 0
    light = beam * np.exp(-sinogram.T[:, None] * 0.02 * np.arange(1, rows + 1)[:, None])
    frames = light, np.stack([beam] * 9), np.zeros((3, *beam.shape))
    return [(rng.poisson(x) + 100).astype("uint16") for x in frames]


def data_exchange(rng, angles=ANGLES, unit="deg"):
    with h5py.File("scan.h5", "w") as file:
        parts = counts(parallel_sinogram(ANGLES, 40, 21.3), 3, rng)
        for name, x in zip(
            ("data", "data_white", "data_dark", "theta"), (*parts, angles), strict=True
        ):
            file[f"exchange/{name}"] = x
        file["exchange/theta"].attrs["units"] = unit


def test_a_data_exchange_file_becomes_slices_that_can_be_resumed(rng, capsys):
    data_exchange(rng, np.radians(ANGLES), "rad")
    command = ["ct", "scan.h5", "-o", "out", "--report", "report.jsonl"]
    assert main([*command, "--slices", "1"]) == main([*command, "--resume"]) == 0
    assert "2 restored, 1 skipped" in capsys.readouterr().err
    for row in range(3):
        assert (
            psnr(tifffile.imread(f"out/scan_{row:05}.tif") / (0.02 * (row + 1)), discs(40, 20)) > 27
        )
    with open("report.jsonl") as file:
        records = list(map(json.loads, file))
    assert [each["input"] for each in records] == ["scan.h5#0", "scan.h5#1", "scan.h5#2"]
    close([each["center"] for each in records], 21.3, 0.2)


def test_each_rank_takes_its_own_slices(rng, tmp_path, monkeypatch):
    data_exchange(rng)
    monkeypatch.setattr(Ranks, "add_up", lambda self, numbers: [2 * n for n in numbers])
    whole = slices.reconstruct_scans
    monkeypatch.setattr(
        slices, "reconstruct_scans", lambda o, ranks: whole(o, Ranks(1, 2, ranks.device))
    )
    assert main(["ct", "scan.h5", "-o", "out"]) == 0
    assert [path.name for path in (tmp_path / "out").glob("[!.]*")] == ["scan_00001.tif"]


def test_a_folder_of_fan_beam_projections(rng, tmp_path):
    views, flats, darks = counts(fan_sinogram(np.arange(0, 360, 10.0), 60, 30.4), 2, rng)
    (tmp_path / "views").mkdir()
    for number, view in enumerate(views):
        tifffile.imwrite(f"views/p{number}.tif", view)
    tifffile.imwrite("flat.tif", flats)
    tifffile.imwrite("dark.tif", darks[0])
    flags = "--source-to-axis 60 --source-to-detector 105 --detector-pixel 0.9 --image-pixel 0.5"
    assert (
        main(
            f"ct views -o out --flat flat.tif --dark dark.tif --slices 1 --size 48 {flags}".split()
        )
        == 0
    )
    assert psnr(tifffile.imread("out/views_00001.tif") / 0.04, discs(48)) > 27


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "in degrees"),
        ("--angles 0:90:10", "36 views"),
        ("--flat flats/", "no file or folder flats"),
        ("--source-to-axis 3", "--detector-pixel"),
    ],
)
def test_what_cannot_be_right_is_refused_at_once(flags, words, rng, capsys):
    data_exchange(rng, np.radians(ANGLES))
    assert main(f"ct scan.h5 -o out {flags}".split()) == 2
    assert words in capsys.readouterr().err


def write_ismrmrd(xml, lines):
    with ismrmrd.Dataset("scan.h5") as file:
        file.write_xml_header(xml)
        for values, trajectory, counters in lines:
            line = ismrmrd.Acquisition.from_array(values.astype("complex64"), trajectory)
            if counters is None:
                line.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
            for name, value in (counters or {}).items():
                setattr(line.idx, name, value)
            file.append_acquisition(line)


def test_a_fastmri_file_is_cropped_and_a_damaged_one_is_named(tmp_path, capsys):
    images = np.pad(coils(4, 32) * discs(32), ((0, 0), (16, 16), (0, 0)))
    sampled = (np.arange(32) % 2 == 0) | (abs(np.arange(32) - 16) < 8)
    with h5py.File("knee.h5", "w") as file:
        file["kspace"] = np.stack([1e-5 * scanned(images) * sampled] * 2).astype("complex64")
        file["ismrmrd_header"], file["mask"] = header((64, 32, 1), (32, 32, 1)), sampled
    (tmp_path / "bad.h5").write_bytes((tmp_path / "knee.h5").read_bytes()[:999])
    assert main(["mri", "bad.h5", "knee.h5", "-o", "out"]) == 1
    assert "bad.h5" in capsys.readouterr().err
    assert psnr(1e5 * tifffile.imread("out/knee_00001.tif"), discs(32)) > 28


@pytest.mark.parametrize("kind", ["slices", "volume", "radial"])
def test_ismrmrd_files(kind, rng):
    images, noise = coils(3, 24) * discs(24), (rng.normal(size=(3, 400, 2)) @ [1, 1j], None, None)
    if kind == "slices":
        kspace = scanned(np.pad(images, ((0, 0), (0, 0), (12, 12))))
        lines = [(kspace[:, y], None, {"kspace_encode_step_1": y}) for y in range(24)]
        write_ismrmrd(header((48, 24, 1), (24, 24, 1)), [noise, *lines])
    elif kind == "volume":
        kspace = scanned(images)[..., None] * [0, 2**0.5]  # the same slice twice
        steps = [f"kspace_encode_step_{axis}" for axis in (2, 1)]
        lines = [
            (kspace[:, *at], None, dict(zip(steps, at, strict=True))) for at in np.ndindex(24, 24)
        ]
        write_ismrmrd(header((2, 24, 24), (2, 24, 24)), lines)
    else:
        points = spokes(24, 24)
        pairs = zip(transformed(images, points).swapaxes(0, 1), points, strict=True)
        lines = [(y, 24 * at[:, ::-1].astype("float32"), {}) for y, at in pairs]
        write_ismrmrd(header((48, 24, 1), (24, 24, 1), "radial"), lines)
    assert main(["mri", "scan.h5", "-o", "out", "--slices", "0", "--format", "npy"]) == 0
    assert psnr(np.load("out/scan_00000.npy"), discs(24)) > 26


def stack(rng):
    cells = np.zeros((7, 24, 24))
    cells[2:5, 6:11, 5:18] = cells[3, 16:19, 8:20] = 0.8
    psf = dr.kernels.widefield(1.2, 0.5, (0.4, 0.1, 0.1), immersion_index=1.333, shape=(13, 23, 23))
    return cells, (
        ndimage.convolve(cells, psf, mode="constant") + rng.normal(0, 0.002, cells.shape)
    ).astype("float32")


@pytest.mark.parametrize("source", ["ome", "imagej", "flags"])
def test_the_optics_come_from_the_file_or_from_flags(source, rng, capsys):
    (cells, values), flags = stack(rng), ""
    if source == "ome":
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
            '<Instrument ID="I"><Objective ID="O" LensNA="1.2" Immersion="Water"/></Instrument>'
            '<Image ID="M"><Pixels ID="P" DimensionOrder="XYZCT" Type="float" SizeX="24" SizeY="24"'
            ' SizeZ="7" SizeC="1" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1"'
            ' PhysicalSizeZ="400" PhysicalSizeZUnit="nm"><Channel ID="C" SamplesPerPixel="1"'
            ' EmissionWavelength="500"/><TiffData PlaneCount="7"/></Pixels></Image></OME>'
        )
        tifffile.imwrite("a.tif", values, description=xml, metadata=None)
    elif source == "imagej":
        info = "Objective LensNA = 1.2\nRefractiveIndex #1 = 1.333\nEmissionWavelength #1 = 500.0"
        own = {"axes": "ZYX", "spacing": 0.4, "unit": "um", "Info": info}
        tifffile.imwrite("a.tif", values, imagej=True, resolution=(10, 10), metadata=own)
    else:
        tifffile.imwrite("a.tif", values)
        assert (
            main(["deblur", "a.tif", "--psf", "widefield", "--wavelength", "500", "-o", "b.tif"])
            == 1
        )
        assert (
            "--numerical-aperture and --immersion-index and --voxel-size" in capsys.readouterr().err
        )
        flags = "--numerical-aperture 1.2 --wavelength 500 --immersion-index 1.333"
        flags += " --voxel-size .4,.1,.1"
    assert main(f"deblur a.tif --psf widefield -o b.tif {flags}".split()) == 0
    assert psnr(tifffile.imread("b.tif"), cells) > psnr(values, cells) + 8


@pytest.mark.parametrize("steps", [(0.1, 0.05), (0.4, 0.13)])
def test_a_psf_with_other_pixels_is_resampled(steps):
    def save(name, z, xy):
        psf = dr.kernels.gaussian([0.6 / z, 0.25 / xy, 0.25 / xy]).numpy()
        own = {"axes": "ZYX", "spacing": z, "unit": "um"}
        tifffile.imwrite(name, psf, imagej=True, resolution=(1 / xy,) * 2, metadata=own)
        return psf

    save("psf.tif", *steps)
    right = save("stack.tif", 0.3, 0.1)
    with pytest.warns(UserWarning, match=f"resampled from {steps[0]} to 0.3 µm along z"):
        found = dr.io.read_psf("psf.tif", like=dr.io.read("stack.tif"))
    middle = [
        x[tuple(slice(n // 2 - 4, n // 2 + 5) for n in x.shape)] / x.max() for x in (found, right)
    ]
    close(*middle, 0.03)
