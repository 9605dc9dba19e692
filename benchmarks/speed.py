"""Time to a relative objective gap of 1e-4 on periodic TV deblurring, beside tuned peers."""

import functools
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from skimage import data, img_as_float32, transform

import torch_dradmm as dr

from .common import OUT, arguments, shake_kernels, table, timed
from .peers.race import GAP, Task, race

WEIGHT, SIGMA = 0.002, 0.01
SWEEP = [0.07, 0.035, 0.05, 0.1, 0.14, 0.2]


def clean_batch(job):
    """`(N, C, H, W)`. Channels are independent problems here, as they are for the peers."""
    camera = img_as_float32(data.camera())
    if job == "colour":
        return transform.resize(img_as_float32(data.chelsea()), (1024, 1024)).transpose(2, 0, 1)[
            None
        ]
    if job == "batch":
        corners = range(0, 256, 32)
        return np.stack([camera[i : i + 256, j : j + 256] for i in corners for j in corners])[
            :, None
        ]
    return camera[None, None]


def layer_for(task, like, **options):
    blur = dr.ops.Blur(torch.from_numpy(task.kernel).to(like))
    prior = dr.prox.TV(task.weight, boundary="neumann" if task.neumann else "periodic")
    return dr.Reconstruction(blur, prior, **options)


def with_optimum(task, b):
    """A float64 run whose own gap is far below the one asked of the solvers."""
    near = layer_for(task, b, rtol=3e-4).solve(b)
    init = [part.double() for part in near.iterate]
    exact = layer_for(task, b.double(), rtol=3e-5)(b.double(), init)
    return replace(task, optimum=task.objective(exact.cpu()))


def race_ours(task, b, repeats, curve=True, **options):
    """Defaults throughout. As for the peers, the run is cut at the first test within the gap."""
    tests = []

    def watch(solution):
        tests.append((int(solution.iterations.max()), task.gap(solution.s.cpu())))
        return bool(tests[-1][1] <= GAP)

    layer_for(task, b, rtol=1e-5, callback=watch)(b)

    def run(steps):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dr.ConvergenceWarning)
            return layer_for(task, b, rtol=1e-5, max_iter=steps, **options)(b)

    steps = tests[-1][0]
    _, first = timed(lambda: run(steps))
    x, seconds = timed(lambda: run(steps), repeats)
    # Shorter runs are timed only where a curve is drawn.
    times = [timed(functools.partial(run, k))[1] if curve else np.nan for k, _ in tests[:-1]]
    gaps = [gap for _, gap in tests[:-1]] + [task.gap(x.cpu())]
    return {
        "penalty": "automatic",
        "iterations": steps,
        "gaps": gaps,
        "times": [*times, seconds],
        "first": first,
    }


def scico_python():
    """The Python that has SCICO, or None."""
    own = Path(os.environ.get("SCICO_PYTHON", ".venv-scico/bin/python"))
    return own if own.exists() else sys.executable if importlib.util.find_spec("scico") else None


def race_scico(task, penalties, repeats):
    if (python := scico_python()) is None:
        raise SystemExit("SCICO is not installed; run `make bench`.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "task.npz"
        np.savez(path, **vars(task), penalties=penalties, repeats=repeats)
        command = [python, "-m", "benchmarks.peers.with_scico", path]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def run_job(job, kernel, device, tuned):
    """The large jobs have the reference job's kernel, so peers keep the penalty `tuned` there."""
    from .peers import with_deepinv, with_sporco  # the benchmark for GPUs does without them

    clean = torch.from_numpy(np.ascontiguousarray(clean_batch(job)))
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    b = (dr.ops.Blur(kernel)(clean) + SIGMA * noise).to(device)
    task = with_optimum(Task(b.flatten(0, 1).cpu().numpy(), kernel, WEIGHT), b)
    large = job in ("colour", "batch")
    repeats = 1 if large else 5

    def sweep(name):
        return [tuned.get(name, SWEEP[0])] if large else SWEEP

    results = {
        "torch-dradmm": race_ours(task, b, repeats, curve=not large),
        "SCICO": race_scico(task, sweep("SCICO"), repeats),
        "SPORCO": race(task, with_sporco.solver, sweep("SPORCO"), min(repeats, 3)),
    }
    if device.type == "cuda":
        results["torch-dradmm, compiled"] = race_ours(task, b, repeats, not large, compile=True)
    if job == "reference":
        solver = functools.partial(with_deepinv.solver, device=device)
        own = with_optimum(replace(task, neumann=True), b)
        results["DeepInverse"] = race(own, solver, [0.02, 0.01, 0.05], 1, limit=150)
        tuned.update({name: result["penalty"] for name, result in results.items()})
        plot(results)
    fastest = min(results[name]["times"][-1] for name in ("SCICO", "SPORCO"))
    for name, result in results.items():
        seconds, first = result["times"][-1], result.get("first")
        figures = (
            result["penalty"],
            result["iterations"],
            f"{result['gaps'][-1]:.1e}",
            f"{seconds:.3f}",
        )
        yield job, name, *figures, f"{fastest / seconds:.1f}", f"{first:.1f}" if first else ""
    x, seconds = timed(lambda: layer_for(task, b).solve(b), repeats)
    figures = int(x.iterations.max()), f"{task.gap(x.s.cpu()):.1e}", f"{seconds:.3f}"
    yield (
        job,
        "torch-dradmm, stopping by itself",
        "automatic",
        *figures,
        f"{fastest / seconds:.1f}",
        "",
    )


def plot(results):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, result in results.items():
        axes.loglog(result["times"], result["gaps"], label=name)
    axes.axhline(GAP, color="grey", linestyle=":")
    axes.set(
        xlabel="seconds, set-up included",
        ylabel="relative objective gap",
        title="TV deblurring, 512²",
    )
    axes.legend(loc="lower left")
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / "speed.png", dpi=110)


def main():
    options = arguments(__doc__, "reference", "gaussian", "colour", "batch")
    shake, gaussian, tuned = shake_kernels(options.kernels)[1], dr.kernels.gaussian(1.6).numpy(), {}
    header = "job", "solver", "penalty", "iterations", "gap", "seconds", "speed-up", "first call, s"
    jobs = (
        run_job(job, gaussian if job == "gaussian" else shake, options.device, tuned)
        for job in options.only
    )
    table("speed", header, (row for job in jobs for row in job))


if __name__ == "__main__":
    main()
