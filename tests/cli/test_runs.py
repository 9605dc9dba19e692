"""Runs over many files: nothing is lost, whatever happens."""

import errno
import json
import subprocess
import sys
import weakref
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torch_dradmm as dr
from tests.helpers import LOOPBACK, TORCHRUN, close, photograph, photographed, run
from torch_dradmm.cli.batch import budget, output, pictures, restorer
from torch_dradmm.cli.main import main
from torch_dradmm.training.simulation.sensor import stored

ROOT = Path(__file__).parents[2]
NAMES = ["a.jpg", "a.png", "b.png", "c.png", "sub/a.png", "wide.png"]


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index, name in enumerate(NAMES):
        path = Path("photos", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        picture = photograph()[8 * index :][:20, 40 : 70 if name == "wide.png" else 60]
        Image.fromarray((picture * 200 + 20).astype("uint8")).save(path)
    return ["deblur", "photos", "--psf", "disk:1", "--noise", "0.01"]


def files(folder):
    return sorted(
        path.relative_to(folder).as_posix()
        for path in Path(folder).rglob("*")
        if path.is_file() and path.name != ".dradmm"
    )


def records(path="r.jsonl"):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_help_and_version_need_no_torch():
    for arguments in (["--help"], ["deblur", "--help"], ["--version"]):
        result = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "torch_dradmm", *arguments],
            capture_output=True,
            text=True,
        )
        assert ("dradmm deblur" if "--help" in arguments else dr.__version__) in result.stdout
        assert not {"torch", "numpy"} & {
            line.split("|")[-1].strip() for line in result.stderr.splitlines()
        }


def test_a_folder_with_its_report_and_plots(photos):
    assert main([*photos, "-o", "out", "--format", "png", "--report", "r.jsonl"]) == 0
    assert files("out") == ["a.jpg.png", *NAMES[1:]]
    expected, solution = dr.deblur(
        np.asarray(Image.open("photos/b.png")), dr.kernels.disk(1), noise=0.01, return_solution=True
    )
    close(np.asarray(Image.open("out/b.png")), 255 * expected.clip(0, 1), 0.51)
    record = records()[2]
    assert record.keys() == {
        "format_version",
        "input",
        "output",
        "status",
        "noise",
        "weight",
        "iterations",
        "residual",
        "tolerance",
        "certificate",
        "tiles",
        "clipped",
        "notes",
        "diagnostics",
        "settings",
    }
    assert (record["format_version"], record["status"], record["certificate"]) == (
        1,
        "converged",
        "whole picture",
    )
    assert (record["iterations"], record["settings"]["psf"]) == (
        solution.iterations.item(),
        "disk:1",
    )
    assert record["weight"] == pytest.approx(solution.weight.item(), rel=1e-4)
    assert main(["denoise", "photos/**/a.p*", "-o", "globbed", "--plot"]) == 0
    assert files("globbed") == ["a.png", "a.png.plot.png", "sub/a.png", "sub/a.png.plot.png"]


def test_inputs_and_outputs_are_not_overwritten(photos, capsys):
    before = Path("photos/b.png").read_bytes()
    Path("link").symlink_to("photos")
    assert main([*photos, "-o", "link", "--overwrite"]) == 1
    assert main([*photos, "-o", "out", "--overwrite", "--report", "photos/b.png"]) == 2
    assert Path("photos/b.png").read_bytes() == before
    assert "never overwritten" in capsys.readouterr().err
    Path("out").mkdir()
    Path("out/b.png").write_text("mine")
    assert main([*photos, "-o", "out"]) == 1
    assert Path("out/b.png").read_text() == "mine"
    assert "5 restored, 1 failed" in capsys.readouterr().err
    assert main([*photos, "-o", "out", "--overwrite"]) == 0
    assert Image.open("out/b.png").size == (20, 20)


def test_results_inside_the_input_folder_are_not_read_again(photos):
    for _ in range(2):
        assert main([*photos, "-o", "photos/done", "--resume"]) == 0
    assert files("photos/done") == NAMES


def test_bad_files_stop_nothing(photos, capsys):
    Path("photos/cut.png").write_bytes(Path("photos/b.png").read_bytes()[:120])
    Path("photos/empty.tif").touch()
    np.save("photos/nan.npy", np.full((20, 20), np.nan))
    np.save("photos/ok.npy", np.zeros((20, 20)))
    assert main([*photos[:2], "missing.png", *photos[2:], "-o", "out", "--report", "r.jsonl"]) == 1
    assert files("out/photos") == sorted([*NAMES, "ok.npy"])
    lines = [line for line in capsys.readouterr().err.splitlines() if "warning" not in line]
    assert lines[4:] == ["7 restored, 4 failed"]
    assert sum(record["status"] == "failed" and bool(record["error"]) for record in records()) == 4


def test_not_converging_is_said(photos, capsys):
    assert main([*photos, "-o", "out", "--max-iter", "2"]) == 1
    assert "6 not converged" in capsys.readouterr().err


@pytest.mark.parametrize(
    "extra",
    [["--psf", "nothing.txt"], ["--prior", "best"], ["--device", "cuda:99"], ["-o", "one.png"]],
)
def test_bad_options_give_one_line(photos, extra, capsys):
    assert main([*photos, "-o", "out", *extra]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert not Path("out").exists()


def test_a_full_disk_leaves_no_partial_file_and_resume_does_the_rest(photos, monkeypatch):
    write = output.write_pictures

    def failing(path, picture, kind):
        if "c.png" not in path.name:
            return write(path, picture, kind)
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(output, "write_pictures", failing)
        assert main([*photos, "-o", "out", "--report", "r.jsonl"]) == 1
    assert files("out") == [name for name in NAMES if name != "c.png"]
    stamp = Path("out/b.png").stat().st_mtime_ns
    assert main([*photos, "-o", "out", "--report", "r.jsonl", "--resume"]) == 0
    assert (files("out"), Path("out/b.png").stat().st_mtime_ns) == (NAMES, stamp)
    assert [record["status"] for record in records()] == ["converged"] * 6


def test_files_of_one_shape_are_batched_and_halved_when_memory_runs_out(photos, monkeypatch):
    sizes = []

    def small_device(b, *arguments, **keywords):
        assert b.source.bits == 8
        sizes.append(len(b.values))
        if len(b.values) > 2:
            raise torch.OutOfMemoryError
        return dr.deblur(b, *arguments, **keywords)

    monkeypatch.setattr(restorer, "deblur", small_device)
    assert main([*photos, "-o", "out"]) == 0
    assert sizes == [5, 2, 2, 1, 1]


def test_only_a_few_pictures_are_in_memory_at_once(photos, monkeypatch):
    alive, counts, read = weakref.WeakSet(), [], pictures.read_pictures
    for index in range(20):
        np.save(f"photos/{index}.npy", np.zeros((8, 8)))

    def counting(*arguments):
        picture = read(*arguments)
        alive.update(picture)
        counts.append(len(alive))
        return picture

    monkeypatch.setattr(pictures, "read_pictures", counting)
    assert main([*photos, "-o", "out", "--batch", "1"]) == 0
    assert len(counts) == 26
    assert max(counts) <= 4


def test_a_large_picture_is_tiled_and_the_report_says_so(photos, monkeypatch):
    monkeypatch.setattr(budget, "_CPU_MEMORY", 1e6)
    monkeypatch.setitem(budget._TILES, 2, 90)
    np.save("big.npy", photograph(120).astype("float32"))
    assert (
        main(["deblur", "big.npy", *photos[2:], "-o", "b.npy", "--report", "r.jsonl", "--plot"])
        == 0
    )
    assert (records()[0]["certificate"], records()[0]["tiles"]) == ("per tile", 9)


def test_two_ranks_a_kill_and_a_resume(photos):
    assert main([*photos, "-o", "alone", "--report", "alone.jsonl"]) == 0
    arguments, environment = (
        [*photos, "-o", "out", "--report", "r.jsonl", "--batch", "1"],
        {**LOOPBACK, "PYTHONPATH": str(ROOT)},
    )
    killed = subprocess.run(
        [*TORCHRUN, "-m", "tests.dying_rank", *arguments],
        env=environment,
        capture_output=True,
        timeout=200,
    )
    assert killed.returncode != 0
    assert Path("out/a.png").exists()
    assert not Path("out/c.png").exists()
    assert not Path("r.jsonl").exists()
    stamp = Path("out/a.png").stat().st_mtime_ns
    run(*TORCHRUN, "-m", "torch_dradmm", *arguments, "--resume")
    assert (files("out"), Path("out/a.png").stat().st_mtime_ns) == (NAMES, stamp)
    for name in NAMES:
        close(*(np.asarray(Image.open(Path(folder, name))) for folder in ("out", "alone")), 0)
    summaries = [
        [(r["input"], r["iterations"]) for r in records(path)]
        for path in ("r.jsonl", "alone.jsonl")
    ]
    assert summaries[0] == summaries[1]
    assert not list(Path().glob(".r.jsonl*"))


def test_what_a_search_leaves_out_is_named(photos, capsys):
    Path("photos/notes.txt").touch()
    Path("photos/.DS_Store").touch()
    Path("photos/more").symlink_to(Path("photos/sub").resolve())
    assert main([*photos, "-o", "out", "--report", "r.jsonl"]) == 0
    said = capsys.readouterr()
    assert "6 restored, 2 left out: photos/more (a linked folder" in said.err
    assert [line.split()[0] for line in said.out.splitlines()] == [f"{n}/6" for n in range(1, 7)]
    left = [record["input"] for record in records() if record["status"] == "left out"]
    assert left == ["photos/more", "photos/notes.txt"]


def test_resuming_does_again_what_did_not_converge(photos):
    for _ in range(2):
        assert main([*photos, "-o", "out", "--max-iter", "2", "--resume"]) == 1
    assert main([*photos, "-o", "out", "--resume"]) == 0
    assert files("out") == NAMES


@pytest.mark.parametrize("change", ["nothing", "input", "kernel", "option", "output"])
def test_resuming_does_again_what_came_from_something_else(photos, change, capsys):
    np.savetxt("psf.txt", dr.kernels.disk(1))
    command = ["superresolve", "photos/b.png", "photos/c.png", "--psf", "psf.txt", "--rtol", "0.1"]
    assert main([*command, "-o", "out"]) == 0
    if change == "kernel":
        np.savetxt("psf.txt", dr.kernels.disk(2))
    elif change in ("input", "output"):
        Image.open("photos/a.png").save({"input": "photos/b.png", "output": "out/b.png"}[change])
    command += ["--depth", "16"] * (change == "option")
    before, _ = Path("out/b.png").read_bytes(), capsys.readouterr()
    assert main([*command, "-o", "out", "--resume", "--batch", "1"]) == (change == "output")
    said = {"nothing": "2 skipped", "input": "1 restored, 1 skipped", "output": "has been changed"}
    assert said.get(change, "2 restored") in capsys.readouterr().err
    assert main([*command, "-o", "fresh", "--batch", "1"]) == 0
    kept = change in ("nothing", "output")
    assert Path("out/b.png").read_bytes() == (before if kept else Path("fresh/b.png").read_bytes())


def test_a_second_run_into_a_busy_folder_is_refused(photos, monkeypatch, capsys):
    statuses, write = [], output.write_pictures

    def meanwhile(*arguments):
        monkeypatch.setattr(output, "write_pictures", write)
        for flags in ("-o out --overwrite", "-o other --report r.jsonl"):
            statuses.append(main(["denoise", "photos", *flags.split()]))
        return write(*arguments)

    monkeypatch.setattr(output, "write_pictures", meanwhile)
    assert main([*photos, "-o", "out", "--report", "r.jsonl"]) == 0
    assert statuses == [2, 2]
    assert capsys.readouterr().err.count("Another run is writing") == 2
    assert (files("out"), len(records())) == (NAMES, len(NAMES))


def test_the_comparison_page_shows_no_paths(photos, tmp_path):
    target = tmp_path / "private" / "b.png"
    assert main(["denoise", str(tmp_path / "photos/b.png"), "-o", str(target), "--compare"]) == 0
    page = Path("private/b.png.compare.html").read_text()
    assert "<h1>b.png</h1>" in page
    assert not any(word in page for word in ("private", "photos/", tmp_path.name))


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("--prior learned --weight 0", "--prior tv"),
        ("--prior convex --noise poisson", "--prior tv"),
        ("--background 3", "--noise poisson"),
        ("--noise impulse --robust", "--robust"),
        ("--tile 20", "--tile 20"),
        ("--tile 200 --boundary periodic", "--boundary"),
        ("--invert-mask", "--mask"),
        ("--format jpg --depth 16", "--depth"),
        ("-o out.xyz", "slash"),
    ],
)
def test_unusable_options_fail_once_in_the_commands_words(photos, extra, words, capsys):
    assert main([*photos, "-o", "out", *extra.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert "=" not in line
    assert not list(Path().glob("out*"))


def test_clipping_is_only_mentioned_where_it_matters(photos, capsys):
    Image.fromarray(stored(photographed(1.2 * photograph(), dr.kernels.disk(2), 0.01)[0])).save(
        "a.png"
    )
    assert main(["deblur", "a.png", "--psf", "disk:2", "-o", "b.png", "--report", "r.jsonl"]) == 0
    assert records()[0]["clipped"] > 100
    assert "clipped" not in capsys.readouterr().err
    bead = 3 * np.pad(dr.kernels.gaussian(1.0).numpy(), 12) + 0.01
    np.save("bead.npy", (65535 * bead).astype("uint16"))
    assert main(["deblur", "bead.npy", "--psf", "gaussian:1", "-o", "c.png"]) == 0
    assert "clipped" in capsys.readouterr().err


def test_the_budget_counts_the_kernel_and_the_free_memory(monkeypatch):
    options = Namespace(batch=None, prior="tv", factor=1, tile=None, boundary="unknown")
    cpu, stack = budget.Budget(options, torch.device("cpu")), (1, 48, 256, 256)
    assert cpu.tile(stack, (3, 3, 3)) is None
    stack, widths = (1, 40, 1024, 1024), (45, 45, 45)
    assert 220 * cpu.padded(stack, widths, cpu.tile(stack, widths)) + 8 * 40 * 2**20 < 1.5e9
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2e8, 8e10))
    assert budget.Budget(options, torch.device("cuda")).tile((1, 2000, 2000), (9, 9)) in range(
        500, 768
    )


@pytest.mark.parametrize("factor", [1, 4])
@pytest.mark.parametrize("text", ["cuFFT error: CUFFT_ALLOC_FAILED", "CUBLAS_STATUS_ALLOC_FAILED"])
def test_tiles_only_shrink_when_memory_runs_out(photos, monkeypatch, capsys, factor, text):
    tiles = []

    def full(*_, tile, **keywords):
        tiles.append(tile)
        raise RuntimeError(text)

    monkeypatch.setattr(restorer, "superresolve", full)
    assert main(["superresolve", "photos/b.png", "--factor", str(factor), "-o", "b.png"]) == 1
    assert tiles[:2] == [None, 768 // factor]
    assert tiles[1:] == sorted(set(tiles[1:]), reverse=True)
    assert "Memory ran out" in capsys.readouterr().err


def test_a_bad_file_never_reaches_the_device(photos, monkeypatch, capsys):
    monkeypatch.setattr(restorer, "denoise", None)
    np.save("huge.npy", np.full((8, 8), 1e30, "float32"))
    assert main(["denoise", "huge.npy", "-o", "b.npy"]) == 1
    assert "rescale" in capsys.readouterr().err
