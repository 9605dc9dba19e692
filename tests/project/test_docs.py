"""The manual's Python examples and commands run, and its links are valid."""

import re
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import torch_dradmm as dr
from tests import microscope_files
from tests.helpers import commands_in, photograph, run_examples
from tests.scans import discs, parallel_sinogram, scanned
from torch_dradmm.cli.arguments import _EXAMPLES, parser
from torch_dradmm.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = sorted(page for place in ("", "weights", "docs") for page in (ROOT / place).glob("*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    run_examples(text)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def write_the_files_that_the_manual_names():
    rng, picture = np.random.default_rng(0), np.uint8(200 * photograph(64)[20:60, 24:] + 20)
    for name in ("photo.jpg", "photo.png", "photos/a.png", "night/a.png", "scan.png", "small.png"):
        Path(name).parent.mkdir(exist_ok=True)
        Image.fromarray(picture).save(name)
    Image.fromarray(np.eye(40, dtype=bool)).save("scratches.png")
    psf, bead = (dr.kernels.gaussian(0.7, ndim=n).numpy() for n in (2, 3))
    tifffile.imwrite("psf.tif", psf)
    tifffile.imwrite("bead.tif", np.pad(bead, 2))
    np.save("grid.npy", np.tile(psf, (2, 2, 1, 1)))
    fits.writeto("star.fits", np.pad(psf, 3))
    fits.writeto("m13.fits", rng.poisson(3e3 * np.pad(psf, 12) + 50).astype("int16"))
    stack = rng.poisson(9e3 * np.pad(bead, [(0, 0), (4, 4), (4, 4)]) + 150).astype("uint16")
    tifffile.imwrite("stack.tif", stack)
    microscope_files.deltavision("stack.dv", np.stack([stack] * 2, 1))
    dr.io.write("stack.ome.tif", dr.io.read("stack.dv"))
    with h5py.File("knee.h5", "w") as file:
        file["kspace"] = np.stack([scanned(discs(12))] * 21).astype("complex64")
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = parallel_sinogram(np.arange(0, 180, 9), 16, 8).T[:, None] / 9
    views = 9e3 * np.exp(-parallel_sinogram(np.arange(0, 360, 18), 16, 8).T[:, None] / 9)
    for name, frames in {"views": views, "flats": 0 * views + 9e3, "darks": 0 * views}.items():
        Path(name).mkdir()
        for number, frame in enumerate(frames):
            tifffile.imwrite(f"{name}/{number}.tif", frame.astype("uint16"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.host
def test_the_commands_of_the_manual_and_the_help_run(tmp_path, monkeypatch, capsys):
    """Training takes hours, and `check` needs a GPU, so those are only parsed."""
    monkeypatch.chdir(tmp_path)
    write_the_files_that_the_manual_names()
    Path("run").mkdir()
    shutil.copy(ROOT / "weights/learned.safetensors", "run")
    commands = [x for page in PAGES for x in commands_in(page.read_text(encoding="utf-8"))]
    commands += [[name, *shlex.split(x)] for name, own in _EXAMPLES.items() for x in own]
    inputs = set(Path().iterdir())
    for words in dict.fromkeys(map(tuple, commands)):
        options = parser().parse_args(words)
        if options.command not in ("train", "check"):
            assert main(words) == 0, capsys.readouterr().err
            assert Path(options.output).exists()
        for path in set(Path().iterdir()) - inputs:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
