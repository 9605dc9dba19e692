"""`dradmm train`: its loop against closed forms, its losses against known rankings."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from scipy import ndimage
from skimage import data

import torch_dradmm as dr
from tests.helpers import TORCHRUN, close, photograph, run
from torch_dradmm.cli.main import main
from torch_dradmm.models.format1 import UnrolledDeblurrer
from torch_dradmm.models.weights import load_model, shipped_path
from torch_dradmm.training import loop, muon, stages
from torch_dradmm.training.migration import former_checkpoint, learned_from
from torch_dradmm.training.simulation.cameras import SimulatedCamera, centred

CPU = torch.device("cpu")
MODELS = ["learned", "handheld", "convex", "estimator", "scorer"]


@pytest.fixture
def training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    Image.fromarray(data.coins()).save("mine/coins.png")
    return ["--images", "mine", "--leaves", "1", "--batch", "2", "--float32", "--device", "cpu"]


class Regression(loop.Objective):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.zeros(2))

    def example(self, step, slot):
        x = torch.randn(2)
        return x, x @ torch.tensor([0.5, -1.0]) + 0.01 * torch.randn(())

    def optimisers(self):
        return [torch.optim.SGD(self.parameters(), 0.2)]

    def forward(self, x, y):
        return (x @ self.slope - y).square().mean()


def test_the_loop_finds_the_least_squares_fit(tmp_path):
    loop.fit(objective := Regression(), loop.Stage("line", 150, 4, 0), tmp_path, CPU)
    close(objective.slope, [0.5, -1], 0.01)


def objective_of(arguments, monkeypatch):
    """The objective that the command would optimise, and a batch of its examples."""
    calls = []
    monkeypatch.setattr(stages, "fit", lambda objective, *_: calls.append(objective))
    name, *options = arguments
    assert main(["train", "scorer" if name == "map" else name, *options, "-o", "run"]) == 0
    calls = calls[name == "scorer" :]  # its first stage trains the blur map, and freezes it
    if name == "map":
        calls[0].requires_grad_()
    torch.manual_seed(0)
    examples = [calls[0].example(0, slot) for slot in range(3)]
    # The estimator's objective would go on from its earlier results.
    calls[0].register_forward_pre_hook(lambda objective, _: getattr(objective, "pool", []).clear())
    return calls[0], [torch.stack(part) for part in zip(*examples, strict=True)]


@pytest.mark.parametrize("name", MODELS)
def test_the_loss_prefers_the_shipped_weights_to_spoilt_ones(name, training, monkeypatch):
    objective, batch = objective_of([name, *training, "--from", "shipped"], monkeypatch)
    shipped = load_model(shipped_path(name)).state_dict()
    torch.testing.assert_close(objective.model.state_dict(), shipped)
    spoilt = copy.deepcopy(objective.model)
    with torch.no_grad():
        for parameter in spoilt.parameters():
            parameter += (
                0.5
                * parameter.requires_grad
                * parameter.std().nan_to_num()
                * torch.randn_like(parameter)
            )
        good = objective(*batch)
        objective.model = spoilt
        assert good < objective(*batch) - 0.05 * abs(good)


@pytest.mark.parametrize("name", ["map", *(name for name in MODELS if name != "handheld")])
def test_the_optimisers_lower_the_loss_of_an_untrained_model(name, training, monkeypatch):
    objective, batch = objective_of([name, *training, "--rate", "0.1"], monkeypatch)
    optimisers, losses = objective.optimisers(), []
    for _ in range(3):
        objective.zero_grad()
        losses.append(objective(*batch))
        losses[-1].backward()
        for optimiser in optimisers:
            optimiser.step()
    assert losses[2] < losses[1] < losses[0]


def test_a_file_of_another_model_is_refused(training, capsys):
    assert (
        main(["train", "learned", *training, "-o", "run", "--from", str(shipped_path("convex"))])
        == 2
    )
    assert "dradmm train convex" in capsys.readouterr().err
    with pytest.raises(ValueError, match="estimator"):
        dr.denoise(np.ones((8, 8)), prior=shipped_path("estimator"))


def test_training_resumes_to_the_same_weights_and_they_load(training, monkeypatch):
    command = ["train", "learned", *training, "--length", "0.0003"]
    assert main([*command, "-o", "straight"]) == 0
    save = loop._save

    def interrupted(path, stage, done, *state):
        save(path, stage, done, *state)
        if (stage.name, done) == ("cameras", 1):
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
    assert np.isfinite(dr.denoise(photograph(16), prior="resumed/learned.safetensors")).all()


def test_training_under_torchrun_matches_one_process(training):
    command = ["train", "convex", *training, "--length", "0.005"]
    assert main([*command, "-o", "one"]) == 0
    run(*TORCHRUN, "-m", "torch_dradmm", *command, "-o", "two")
    one, two = (load_file(f"{folder}/convex.safetensors") for folder in ("one", "two"))
    assert one["weight"][:8, 2].abs().min() > 1e-5
    close(two["weight"], one["weight"], 2e-5)


@pytest.mark.parametrize(
    ("stage", "depth", "steps"), [("denoiser", 1, 6), ("small", 1, 6), ("full", 2, 7)]
)
def test_a_checkpoint_of_format_1_starts_as_its_own_network(tmp_path, stage, depth, steps):
    old = UnrolledDeblurrer((8, 12, 16), depth, steps, turns=False)
    for parameter in old.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    holder = {"network": old.network} if stage == "denoiser" else {"model": old}
    torch.save({"model": torch.nn.ModuleDict(holder).state_dict()}, tmp_path / f"{stage}.pt")
    new, x = learned_from(former_checkpoint(tmp_path, "learned")), torch.rand(1, 3, 16, 24)
    found = new.brightness(x, torch.rand(1, 8), torch.rand(1, 3, 8, 12), 0, ())[0]
    close(found, x[:, :1] - old.network(x[:, :1], torch.tensor(1.0), 0), 1e-4)
    assert torch.equal(new.theta, old.theta) == (stage != "denoiser")


def test_a_simulated_camera_blurs_as_its_kernel_says():
    rng = np.random.default_rng(0)
    kernel, scene = centred(rng.random((4, 5))), rng.random((70, 72, 3))
    expected = ndimage.convolve(scene, kernel[27:36, 27:36, None], mode="wrap")
    close(SimulatedCamera(kernel, kernel, 0.0).photograph(scene, rng), expected, 1e-9)


def test_muon_takes_torchs_step_without_bfloat16(monkeypatch):
    monkeypatch.setattr(muon, "has_bfloat16", lambda _: False)
    ours, theirs = (torch.nn.Parameter(torch.ones(24, 9)) for _ in range(2))
    reference = torch.optim.Muon([theirs], 0.01, 0.1, adjust_lr_fn="match_rms_adamw")
    optimisers = muon.Muon([ours], 0.01, 0.1), reference
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(24, 9)
        for optimiser in optimisers:
            optimiser.step()
    assert (ours - theirs).norm() < 0.05 * (theirs - 1).norm()
