"""The shipped priors, their files, and the command that trains them."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from scipy import ndimage
from skimage import data

import torch_dradmm as dr
from torch_dradmm.cli.main import main
from torch_dradmm.learned.conditions import Conditions
from torch_dradmm.learned.format1.unrolled import UnrolledDeblurrer
from torch_dradmm.learned.weights import load_model, shipped_path
from torch_dradmm.training import loop
from torch_dradmm.training.patches import PHOTOGRAPHS
from torch_dradmm.training.stages import grown

from .helpers import (
    TORCHRUN,
    assert_optimal,
    close,
    matrix_of,
    photograph,
    photographed,
    psnr,
    randn,
    run,
)

SHAKE = dr.kernels.motion(9, 30).numpy()


@pytest.mark.parametrize("sigma", [0.002, 0.02, 0.1])
def test_the_learned_prior_beats_tv(sigma):
    b, truth = photographed(photograph(), SHAKE, sigma)
    tv, (learned, solution) = (
        dr.deblur(b, SHAKE),
        dr.deblur(b.astype("float32"), SHAKE, prior="learned", return_solution=True),
    )
    assert psnr(learned, truth) > psnr(tv, truth) + 0.5
    assert not solution.certified


@pytest.mark.parametrize(("prior", "margin"), [("convex", 0.3), ("learned", 1.0)])
def test_colour(prior, margin, device):
    cat = data.chelsea()[80:160, 130:210] / 255
    blurred, truth = (
        np.stack(x)
        for x in zip(
            *(photographed(plane, SHAKE, 0) for plane in cat.transpose(2, 0, 1)), strict=True
        )
    )
    b = (torch.tensor(blurred).float() + 0.02 * torch.randn(blurred.shape)).to(device)
    assert (
        psnr(dr.deblur(b, SHAKE, prior=prior).cpu(), truth)
        > psnr(dr.deblur(b, SHAKE).cpu(), truth) + margin
    )


def test_the_convex_prior_is_certified_and_optimal():
    bank, b = (
        load_model(shipped_path("convex"), torch.float64, torch.device("cpu")),
        0.1 * randn(1, 1, 6, 6),
    )
    prior = bank.prior(Conditions(*torch.tensor([[0.05], [1], [1]], dtype=torch.float64)))
    solution = dr.Reconstruction(dr.ops.Identity(), prior, rtol=1e-7).solve(b)
    assert solution.certified
    x = cp.Variable(36)
    objective = cp.sum_squares(x - b.numpy().ravel()) / 2
    for group, weight, delta in zip(
        prior.filters.numpy(), prior.weight[0].tolist(), prior.delta[0].tolist(), strict=True
    ):
        responses = [
            matrix_of(lambda e, f=f: ndimage.correlate(e, f, mode="wrap"), (6, 6)) @ x
            for f in group
        ]
        objective += (
            weight * cp.sum(cp.huber(cp.norm(cp.vstack(responses), axis=0), delta)) / (2 * delta)
        )
    assert_optimal(objective, x, solution.s)


def test_gradients_flow_through_the_learned_prior():
    b = torch.rand(1, 1, 16, 16, requires_grad=True)
    dr.deblur(b, dr.kernels.disk(1), prior="learned").square().sum().backward()
    assert b.grad.isfinite().all()
    assert b.grad.abs().min() > 0


def test_the_shipped_files_are_small_and_describe_themselves():
    paths = [shipped_path(name) for name in ("learned", "convex")]
    assert sum(path.stat().st_size for path in paths) < 5e6
    for path in paths:
        with safe_open(path, "pt") as file:
            assert file.metadata().keys() == {"format_version", "model", "architecture", "sha256"}
    assert not {"camera", "chelsea", "cat"} & PHOTOGRAPHS.keys()


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "foreign", "newer"])
def test_a_damaged_file_gets_a_clear_error(tmp_path, damage):
    path, content = tmp_path / "w.safetensors", shipped_path("convex").read_bytes()
    path.write_bytes(
        {"cut": content[:-9], "flipped": content[:-1] + bytes([content[-1] ^ 1])}.get(damage, b"")
    )
    if damage in ("foreign", "newer"):
        save_file(
            {"x": torch.ones(1)}, path, {"format_version": "2"} if damage == "newer" else None
        )
    with pytest.raises(ValueError, match="upgrade" if damage == "newer" else "damaged"):
        dr.denoise(np.ones((8, 8)), prior=path)


@pytest.fixture
def training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    Image.fromarray(data.coins()).save("mine/coins.png")
    return ["--images", "mine", "--leaves", "1", "--batch", "2", "--float32", "--device", "cpu"]


def test_training_resumes_to_the_same_weights_and_they_load(training, monkeypatch):
    command = ["train", "learned", *training, "--length", "0.0003"]
    assert main([*command, "-o", "straight"]) == 0
    save = loop._save

    def interrupted(path, stage, done, *state):
        save(path, stage, done, *state)
        if (stage.name, done) == ("full", 1):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
        patch.setattr(loop, "_save", interrupted)
        assert main([*command, "-o", "resumed"]) == 130
    assert main([*command, "-o", "resumed", "--seed", "5"]) == 2
    assert main([*command, "-o", "resumed"]) == 0
    straight, resumed = (
        load_file(f"{folder}/learned.safetensors") for folder in ("straight", "resumed")
    )
    assert all(torch.equal(straight[name], resumed[name]) for name in straight)
    assert straight["theta"].abs().min() > 0
    assert np.isfinite(dr.denoise(photograph(16), prior="resumed/learned.safetensors")).all()


def test_growing_the_model_keeps_its_network():
    small = UnrolledDeblurrer((32, 64, 96), depth=1, steps=6, turns=False)
    for name, parameter in small.named_parameters():
        if name.endswith("step_bias"):
            torch.nn.init.normal_(parameter)
    full, x, level = grown(small, 0), torch.rand(1, 1, 9, 12), torch.tensor(0.1)
    close(full.network(x, level, 6), small.network(x, level, 5), 1e-5)
    assert torch.equal(full.level[-1], small.level[-1])


def test_training_under_torchrun_matches_one_process(training):
    command = ["train", "convex", *training, "--length", "0.002"]
    assert main([*command, "-o", "one"]) == 0
    run(*TORCHRUN, "-m", "torch_dradmm", *command, "-o", "two")
    one, two = (load_file(f"{folder}/convex.safetensors") for folder in ("one", "two"))
    assert one["weight"][:, 1].abs().min() > 1e-4
    close(two["weight"], one["weight"], 2e-5)
