"""`dradmm mri` on what ISMRMRD's documentation allows, and on scans that went wrong."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import torch_dradmm as dr
from tests.helpers import close, psnr
from tests.mri_files import header, readout, write
from tests.scans import coils, discs, scanned, spokes, transformed
from torch_dradmm.cli.main import main

BODY, MAPS, SQUARE = discs(24), coils(4, 24), (24, 24, 1)
KSPACE = scanned(MAPS * BODY)


def images(*flags):
    assert main(["mri", "scan.h5", "-o", "out", "--format", "npy", *flags]) == 0
    return {path.stem: np.load(path) for path in sorted(Path("out").glob("*.npy"))}


def mode(name, more=""):
    return f"<parallelImaging><calibrationMode>{name}</calibrationMode>{more}</parallelImaging>"


def test_a_separate_reference_with_its_own_numbers_serves_every_repetition():
    other = scanned(MAPS * (BODY > 0))[:, 4:20, 4:20]
    lines = [readout(other[:, y], y, ["PARALLEL_CALIBRATION"]) for y in range(16)]
    lines += [readout(n * KSPACE[:, y], y, repetition=n) for n in (1, 2) for y in range(0, 24, 2)]
    write(header(SQUARE, SQUARE, more=mode("separate")), lines)
    found = images()
    assert min(psnr(found[f"scan_00000_repetition{n}"] / n, BODY) for n in (1, 2)) > 30


def test_interleaved_cardiac_phases_share_their_maps():
    lines = [readout(KSPACE[:, y], y, phase=y % 2) for y in range(24)]
    across = "<interleavingDimension>phase</interleavingDimension>"
    write(header(SQUARE, SQUARE, more=mode("interleaved", across)), lines)
    assert [psnr(x, BODY) > 30 for x in images().values()] == [True, True]


def test_reversed_partial_echoes_and_slices_in_any_order():
    lines, kspace = [], scanned(BODY)[None, :, 3:]
    for counter, place in enumerate([8.0, -4.0, 2.0]):
        for y in range(24):
            own = {"position": place, "center": 9, "slice": counter}
            lines += [readout((9 + place) * kspace[:, y], y, **own)]
            lines += [readout((9 + place) * kspace[:, y, ::-1], y, ["REVERSE"], contrast=1, **own)]
    write(header(SQUARE, SQUARE), lines)
    found = images("--report", "r.jsonl", "--slices", "1:", "--complex")
    assert list(found) == [f"scan_0000{n}_echo{echo}" for n in (1, 2) for echo in (0, 1)]
    for x, level in zip(found.values(), (11, 11, 17, 17), strict=True):
        assert psnr(x[..., 0] / level, BODY) > 30
    records = map(json.loads, Path("r.jsonl").read_text().splitlines())
    assert [(x["position"], x["echo"]) for x in records] == [(2, 0), (2, 1), (8, 0), (8, 1)]


@pytest.mark.parametrize(("unit", "turned"), [(2 * np.pi, False), (100, False), (2, True)])
def test_stacks_of_stars_in_radians_cycles_a_metre_and_turned_from_plane_to_plane(unit, turned):
    volume = discs(16) * np.array([1.0, 1, 2, 2])[:, None, None]
    planes = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(volume, 0), axis=0, norm="ortho"), 0)
    lines = []
    for z, plane in enumerate(planes):
        points = spokes(40, 16)[z % 2 * turned :: 2]
        for y, (values, at) in enumerate(zip(transformed(plane, points), points, strict=True)):
            lines += [readout(values[None], y, (), unit * at[:, ::-1], kspace_encode_step_2=z)]
    write(header((32, 20, 4), (16, 16, 4), "radial", "", [(320, 160, 20), (160, 160, 20)]), lines)
    assert psnr(np.reshape(list(images().values()), volume.shape) / 2, volume / 2) > 26


def test_a_fastmri_slice_gets_the_pixels_of_its_header():
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = scanned(np.pad(BODY, ((12, 12), (0, 0))))[None, :, 4:20] * (2 / 3) ** 0.5
        file["ismrmrd_header"] = header((48, 16, 1), SQUARE, lengths=[(96, 48, 3), (48, 48, 3)])
    assert main(["mri", "scan.h5", "-o", "out"]) == 0
    picture = dr.io.read("out/scan_00000.tif")
    assert psnr(picture.values, BODY) > 25
    close(picture.voxel_size, (3000, 2000, 2000), 0.01)


def test_maps_are_given_and_a_coil_of_noise_is_left_out(rng, capsys):
    kspace = KSPACE * (np.arange(4) != 1)[:, None, None] + rng.normal(0, 2e-3, (4, 24, 24, 2)) @ [
        1,
        1j,
    ]
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = kspace[None] * (np.arange(24) % 2 == 0)
    assert main(["mri", "scan.h5", "-o", "none"]) == 1
    said = capsys.readouterr().err
    assert re.findall(r"--[\w-]+|\w+=", said) == ["--sensitivities"]
    np.save("maps.npy", MAPS)
    assert psnr(images("--sensitivities", "maps.npy")["scan_00000"], BODY) > 30
    assert "left out: 1 " in capsys.readouterr().err


def test_an_image_with_its_origin_in_the_corner():
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = np.fft.fft2(MAPS * BODY, norm="ortho")[None]
    assert psnr(images()["scan_00000"], BODY) > 30


def test_a_scan_that_ended_early_fails_or_loses_its_empty_spokes(capsys):
    write(header(SQUARE, SQUARE), [readout(KSPACE[:1, y], y) for y in range(9)], "short.h5")
    assert main(["mri", "short.h5", "-o", "none"]) == 1
    assert "too little" in capsys.readouterr().err
    points = spokes(48, 24)[np.arange(48) * 19 % 48]
    pairs = enumerate(zip(transformed(BODY, points), points, strict=True))
    write(
        header(SQUARE, SQUARE, "radial"),
        [readout(x[None] * (y < 30), y, (), at[:, ::-1]) for y, (x, at) in pairs],
    )
    assert main(["mri", "scan.h5", "-o", "out"]) == 0
    assert psnr(tifffile.imread("out/scan_00000.tif"), BODY) > 28


def test_an_enormous_matrix_is_refused(capsys):
    write(header((60000, 60000, 1), SQUARE), [readout(KSPACE[:, 0])])
    assert main(["mri", "scan.h5", "-o", "out"]) == 2
    assert "limit of 4,096" in capsys.readouterr().err


@pytest.mark.parametrize("centered", [True, False])
def test_a_size_with_a_large_prime_factor_is_solved_on_a_faster_grid(centered):
    body = discs(34)
    kspace = (
        scanned(coils(4, 34) * body) if centered else np.fft.fft2(coils(4, 34) * body, norm="ortho")
    )
    x, solution = dr.reconstruct_mri(kspace, None, "auto", centered=centered, return_solution=True)
    assert solution.s.shape[2] > 34
    assert psnr(abs(x), body) > 35
