"""Store the newest release's fixtures: run `python -m tests.released.make` with it installed."""

import contextlib
import json
import re
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from torch_dradmm.cli.main import main
from torch_dradmm.models.convex import AdaptiveFilters
from torch_dradmm.models.deblurrer import CameraDeblurrer
from torch_dradmm.models.estimator.round import KernelRound
from torch_dradmm.models.scorer import Scorer
from torch_dradmm.models.weights import save_model
from torch_dradmm.training import loop

from .programs import DEBLUR, RELEASES, TUNE, calls, modules, whole_layers, write_photograph
from .surface import surface

STORED = RELEASES[-1]


def store_weights():
    """Tiny models, with no parameter left at a value that would hide its use."""
    torch.manual_seed(0)
    learned = CameraDeblurrer((4, 4), (2, 2), 1, 3)
    models = {
        "learned": learned,
        "convex": AdaptiveFilters(learned.architecture),
        "estimator": KernelRound((4, 4, 4, 4), 4),
        "scorer": Scorer(4, (4, 4, 4, 4)),
    }
    for name, model in models.items():
        for parameter in model.parameters():
            parameter.data += 0.03 * torch.randn_like(parameter)
        save_model(model, STORED / f"{name}.safetensors")


def store_command_files():
    """Reports with and without a kernel, and a checkpoint after the first of three steps."""
    save = loop._save

    def interrupted(*state):
        save(*state)
        raise KeyboardInterrupt

    write_photograph("first")
    assert main(DEBLUR) == 0
    assert main(["deblur", "mine", "-o", "blind", "--report", str(STORED / "blind.jsonl")]) == 0
    with mock.patch.multiple(loop, _save=interrupted, _SECONDS_BETWEEN_CHECKPOINTS=0):
        assert main(TUNE) == 130
    shutil.copy("report.jsonl", STORED)
    shutil.copy("run/tuning.pt", STORED)


def store_manual():
    """The manual's programs, and the part of the interface that it names."""
    root = Path(__file__).parents[2]
    pages = {
        str(p.relative_to(root)): p.read_text()
        for p in [root / "README.md", *root.glob("docs/*.md")]
    }
    blocks = {
        name: re.findall(r"```(?:python|sh)\n.*?```\n", text, re.DOTALL)
        for name, text in pages.items()
    }
    (STORED / "manual.txt").write_text(
        "".join(f"\n=== {name}\n{''.join(own)}" for name, own in blocks.items() if own)
    )
    words, found = set(re.findall(r"\w+", " ".join(pages.values()))), surface()
    for part in ("keywords", "fields"):
        found[part] = {owner: sorted(words & set(names)) for owner, names in found[part].items()}
    (STORED / "surface.json").write_text(json.dumps(found, indent=0))


if __name__ == "__main__":
    STORED.mkdir()
    store_manual()
    states = {name: (m.state_dict(), run(m).detach()) for name, (m, run) in modules(0).items()}
    torch.save(states, STORED / "state_dicts.pt")
    store_weights()
    layers = {name: (m, run(m).detach()) for name, (m, run) in whole_layers(STORED).items()}
    torch.save(layers, STORED / "layers.pt")
    np.savez(STORED / "results.npz", **{name: call() for name, call in calls(STORED).items()})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        store_command_files()
