"""What a step and a `deblur` would ask of a GPU, counted on the CPU under Triton's interpreter."""

import os
import warnings
from unittest import mock

import numpy as np
import torch
from skimage import data

import torch_dradmm as dr
from torch_dradmm.training.simulation import sensor

from .common import arguments, table
from .simulated_gpu import Waits, graphs_on_the_cpu

_ENGINES = {"triton": "triton", "plain": "0"}  # and the value of DRADMM_FUSED for each


def pictures(side, kernel):
    """Four, with 1% noise."""
    blurred = sensor.exposed(data.chelsea() / 255, kernel.numpy())[0]
    noisy = torch.tensor(sensor.with_noise(blurred, np.random.default_rng(0), 0.01)).float()
    return noisy[30 : 30 + side, 60:].unfold(1, side, 30)[:, :4].permute(1, 2, 0, 3)


def cost_of_a_step(b, periodic, steps=(3, 4)):
    """Launches, and bytes for each value of the solver's grid, of one more TV step."""
    blur, counts = dr.ops.Blur(dr.kernels.disk(3)), []
    # Real borders as `deblur` states them
    operator = blur if periodic else dr.ops.Crop([(0, 12)] * 2) @ blur
    fidelity = None if periodic else dr.prox.RobustLeastSquares(delta=0.03)
    for count in (1, *steps):  # the first also checks the engine
        options = {"unroll": count, "beta": 1.0, "schedule": "none"}
        layer = dr.Reconstruction(operator, dr.prox.TV(0.01), fidelity=fidelity, **options)
        with Waits(allows_kernels=True, traces_kernels=True) as watcher:
            values = layer(b).numel()
        counts.append(np.array([watcher.launches, watcher.bytes / values]))
    return (counts[2] - counts[1]) / (steps[1] - steps[0])


def cost_of_calls(batch, **keywords):
    """A `Waits` for the first call of `deblur`, and for a later one that finds its graphs."""
    dr.deblur(batch[:1], **keywords)  # checks the engine, and loads the weights
    watchers = [Waits(allows_kernels=True) for _ in range(3)]
    with graphs_on_the_cpu():
        for watcher, turn in zip(watchers, (2, 3, 0), strict=True):
            other = batch.roll(turn, 0)
            with watcher:
                dr.deblur(other, **keywords)
    return watchers[0], watchers[2]


def step_rows():
    b = pictures(128, dr.kernels.disk(3))[:, :1].contiguous()
    for engine, value in _ENGINES.items():
        for name, periodic in (("periodic", True), ("real borders", False)):
            with mock.patch.dict(os.environ, DRADMM_FUSED=value):
                launches, traffic = cost_of_a_step(b, periodic)
            yield name, engine, f"{launches:.0f}", f"{traffic:.0f}"


def call_rows():
    kernel = dr.kernels.disk(3)
    jobs = (
        ("TV", 128, "triton", {"psf": kernel}),
        ("learned prior", 128, "triton", {"psf": kernel, "prior": "learned"}),
        ("no kernel given", 48, "plain", {}),  # too many steps for the interpreter
    )
    for name, side, engine, given in jobs:
        with mock.patch.dict(os.environ, DRADMM_FUSED=_ENGINES[engine]):
            watchers = cost_of_calls(pictures(side, kernel), **given)
        for call, seen in zip(("first", "later"), watchers, strict=True):
            title = f"4 × 3 × {side}², {name}"
            yield title, engine, call, seen.launches, seen.graphs, seen.waits, seen.copies


if __name__ == "__main__":
    arguments(__doc__)
    os.environ["TRITON_INTERPRET"] = "1"
    warnings.simplefilter("ignore", dr.ModelWarning)
    table("steps", ("TV step", "engine", "launches", "bytes a pixel"), step_rows())
    header = "batch", "engine", "call", "launches", "graphs", "waits", "constants copied"
    table("launches", header, call_rows())
