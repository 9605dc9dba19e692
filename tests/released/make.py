"""Store the fixtures: run `python -m tests.released.make` with the release's package installed."""

import contextlib
import json
import shutil
import tempfile
from unittest import mock

import numpy as np
import torch

from torch_dradmm.cli.main import main
from torch_dradmm.learned.format1.convex import FilterBank
from torch_dradmm.learned.format1.unrolled import UnrolledDeblurrer
from torch_dradmm.learned.weights import save_model
from torch_dradmm.training import loop

from .programs import DEBLUR, STORED, TRAIN, calls, modules, write_photograph
from .surface import surface


def store_command_files():
    """A report, and a checkpoint after the first of three steps."""
    save = loop._save

    def interrupted(*state):
        save(*state)
        raise KeyboardInterrupt

    write_photograph("first")
    assert main(DEBLUR) == 0
    with mock.patch.multiple(loop, _save=interrupted, _SECONDS_BETWEEN_CHECKPOINTS=0):
        assert main(TRAIN) == 130
    shutil.copy("report.jsonl", STORED)
    shutil.copy("run/convex.pt", STORED)


if __name__ == "__main__":
    STORED.mkdir()
    sections = (
        f'"{key}": ' + json.dumps(value).replace('], "', '],\n"').replace('}, "', '},\n"')
        for key, value in surface().items()
    )
    (STORED / "surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
    states = {name: (m.state_dict(), run(m).detach()) for name, (m, run) in modules(0).items()}
    torch.save(states, STORED / "state_dicts.pt")
    save_model(UnrolledDeblurrer((4, 4), 1, 3, True), STORED / "learned.safetensors")
    save_model(FilterBank(2, 2, 3), STORED / "convex.safetensors")
    np.savez(STORED / "results.npz", **{name: call() for name, call in calls().items()})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        store_command_files()
