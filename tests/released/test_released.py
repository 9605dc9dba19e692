"""Programs written against a release keep working, and what it stored keeps opening."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torch_dradmm as dr
from tests.helpers import close, run_examples
from tests.released.programs import (
    DEBLUR,
    ESTIMATORS,
    FIRST,
    KERNEL,
    RELEASES,
    SECOND,
    THIRD,
    TRAIN,
    TUNE,
    calls,
    modules,
    whole_layers,
    write_photograph,
)
from tests.released.surface import surface
from torch_dradmm.cli.main import main
from torch_dradmm.models.weights import RETIRED, kind_of, load_model

NOW = surface()
MANUALS = {
    f"{release.name}:{page.split()[0]}": page
    for release in RELEASES
    for page in (release / "manual.txt").read_text("utf-8").split("\n=== ")[1:]
}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def then(release):
    return json.loads((release / "surface.json").read_text())


def test_names_and_result_fields_remain(then):
    assert set(then["names"]) <= set(NOW["names"])
    for name, fields in then["fields"].items():
        assert set(fields) <= set(NOW["fields"][name])


def test_the_keywords_that_a_manual_showed_remain(then):
    for function, keywords in then["keywords"].items():
        assert set(keywords) <= set(NOW["keywords"][function]), function


@pytest.mark.host
@pytest.mark.parametrize("page", MANUALS)
def test_the_programs_of_a_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The changelog names the targets of `train` that are gone.
    run_examples(re.sub(f"^dradmm train ({'|'.join(RETIRED)}) .*", "", MANUALS[page], flags=re.M))


def test_flags_keep_their_meaning(then):
    for flag, old in then["flags"].items():
        new = NOW["flags"][flag]
        assert new["nargs"] == old["nargs"], flag
        assert new["default"] == old["default"] or flag == "deblur --prior", flag
        assert new["required"] <= old["required"], flag
        assert set(old["choices"]) - set(RETIRED) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in then["flags"]}
    added = [f for f in NOW["flags"] if f.split()[0] in commands and f not in then["flags"]]
    assert not [flag for flag in added if NOW["flags"][flag]["required"]]


@pytest.mark.parametrize("name", ["layer", "scan", "solver"])
def test_a_state_dict_loads_and_gives_its_result(release, name):
    state, result = torch.load(release / "state_dicts.pt")[name]
    module, run = modules(1)[name]
    assert (run(module) - result).abs().max() > 1e-3
    module.load_state_dict(state)
    close(run(module), result, 1e-8)


def test_pickled_layers_load_and_give_their_results(release):
    stored = torch.load(release / "layers.pt", weights_only=False)
    for name, (_, run) in whole_layers(release).items():
        module, result = stored[name]
        close(run(module), result, 2e-4 if name == "network" else 1e-8)


def test_pickled_solutions_and_functions_load(release):
    stored = torch.load(release / "objects.pt", weights_only=False)
    assert stored["solution"].status == stored["tiled"].status == ["converged"]
    assert "1 converged" in repr(stored["solution"])
    assert (stored["tiled"].weight, stored["tiled"].center) == (stored["solution"].weight, None)
    assert stored["recipe"].func is dr.deblur
    assert {dr.denoise, dr.reconstruct_ct, dr.kernels.disk} < set(stored["functions"])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_weight_file_of_an_estimator_opens_whole(name):
    path = THIRD / f"{name}.safetensors"
    model, stored = load_model(path), load_file(path)
    assert kind_of(model) == (2, name)
    torch.testing.assert_close(model.state_dict(), stored, check_dtype=False, rtol=0, atol=0)


@pytest.mark.parametrize(("release", "strength"), [(SECOND, 1), (THIRD, 0)])
def test_a_pickled_network_of_format_1_and_an_estimated_blur_load(release, strength):
    stored = torch.load(release / "objects.pt", weights_only=False)
    network, b, result = stored["format 1"]
    close(network(b, KERNEL, noise=0.01), result, 2e-4)
    (blur,) = stored["blind"].blur
    assert (blur.verdict, blur.strength) == ("flat", strength)


@pytest.mark.parametrize(("stored", "name"), [(r, name) for r in RELEASES for name in calls(r)])
def test_weight_files_and_fixed_objectives_keep_their_results(stored, name):
    close(calls(stored)[name](), np.load(stored / "results.npz")[name], 2e-4)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_photograph("first")


@pytest.mark.usefixtures("folder")
def test_a_checkpoint_of_a_stage_that_is_gone_is_the_start_of_training():
    Path("run").mkdir()
    shutil.copy(FIRST / "convex.pt", "run")
    assert main(TRAIN) == 0
    groups = torch.load(FIRST / "convex.pt")["model"]["model.filters"][..., 1:4, 1:4].flatten(2)
    groups = (groups - groups.mean(2, keepdim=True)).numpy()
    for group, found in zip(groups, load_file("run/convex.safetensors")["filters"], strict=True):
        strongest = np.linalg.eigh(group.T @ group)[1][:, -1]
        assert abs(strongest @ found.flatten().numpy()) == pytest.approx(1, abs=0.01)


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda path: path.name)
def test_a_checkpoint_of_fine_tuning_resumes(release):
    Path("run").mkdir()
    shutil.copy(release / "tuning.pt", "run")
    assert main(TUNE) == 0
    before, after = torch.load(release / "tuning.pt"), torch.load("run/tuning.pt")
    assert (before["done"], after["done"]) == (1, 3)
    old, new = (checkpoint["optimisers"][-1]["state"] for checkpoint in (before, after))
    assert new[0]["step"] == 3
    assert (new[0]["exp_avg_sq"] >= 0.997 * old[0]["exp_avg_sq"]).all()  # Adam's memory is kept
    close(load_file("run/learned.safetensors")["level"], before["model"]["model.level"], 1e-3)


@pytest.mark.usefixtures("folder")
def test_a_report_without_a_kernel_keeps_its_keys():
    assert main(["deblur", "mine", "-o", "blind", "--report", "blind.jsonl"]) == 0
    new = json.loads(Path("blind.jsonl").read_text())
    for release in (SECOND, THIRD):
        old = json.loads((release / "blind.jsonl").read_text())
        assert old.keys() <= new.keys()
        assert old["blur"].keys() <= new["blur"].keys()


@pytest.mark.usefixtures("folder")
def test_a_report_is_extended_with_lines_of_the_same_keys(release):
    shutil.copy(release / "report.jsonl", ".")
    shutil.copytree("mine", "done")
    write_photograph("second")
    assert main([*DEBLUR, "--resume"]) == 0
    old, new = map(json.loads, Path("report.jsonl").read_text().splitlines())
    assert old == json.loads((release / "report.jsonl").read_text())
    assert old.keys() <= new.keys()
    assert old["settings"].items() <= new["settings"].items()
