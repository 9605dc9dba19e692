"""The engines on a GPU, beside one FFT pair and the peers that are installed. It reads no file."""

import argparse
import functools
import importlib.util
import os
from dataclasses import replace
from unittest import mock

import torch

import torch_dradmm as dr
from torch_dradmm.cli.check import scene_of_discs

from .common import shake_kernels, table, timed
from .peers.race import Task, race
from .speed import (
    SIGMA,
    SWEEP,
    WEIGHT,
    layer_for,
    race_ours,
    race_scico,
    scico_python,
    with_optimum,
)

# Name ↦ the value of DRADMM_FUSED, and the solver's options
_ENGINES = {"default": ("1", {}), "plain": ("0", {}), "torch.compile": ("0", {"compile": True})}
_SHORT, _LONG = 10, 60  # steps. Their difference leaves out the set-up.


def measurements(batch, size, kernel, device):
    """One scene under other noise in each sample, so that a penalty tuned on one suits all."""
    blurred = dr.ops.Blur(kernel)(scene_of_discs(size)).to(device)
    generator = torch.Generator(device).manual_seed(0)
    return blurred + SIGMA * torch.randn(batch, 1, size, size, generator=generator, device=device)


def warm_time(function, repeats=5):
    """The median, once kernels are compiled and any graphs captured."""
    timed(function, 3)
    return timed(function, repeats)[1]


def step_rows(task, b, engines):
    pair = warm_time(lambda: [torch.fft.irfft2(torch.fft.rfft2(b)).shape for _ in range(20)]) / 20
    yield "one FFT pair", "", f"{1e3 * pair:.3f}", "1.0"
    for name in engines:
        value, options = _ENGINES[name]
        options = {"beta": 0.07, "schedule": "none", **options}
        layers = [layer_for(task, b, unroll=steps, **options) for steps in (_SHORT, _LONG)]
        with mock.patch.dict(os.environ, DRADMM_FUSED=value):
            short, long = (warm_time(functools.partial(layer, b)) for layer in layers)
            engine = layers[0].solve(b).engine
        step = (long - short) / (_LONG - _SHORT)
        yield name, engine, f"{1e3 * step:.3f}", f"{step / pair:.1f}"


def peers(task, b):
    """Name ↦ what races that peer on the batch, with the best penalty for one of its pictures."""

    def tuned(run, sweep, task=task):
        one = with_optimum(replace(task, b=task.b[:1]), b[:1])
        return run(task, [run(one, sweep)["penalty"]])

    def in_process(solver, limit=600):
        return lambda task, penalties: race(task, solver, penalties, 1, limit)

    found, on_gpu = {}, b.device.type == "cuda"
    if importlib.util.find_spec("deepinv"):
        from .peers import with_deepinv

        run = in_process(functools.partial(with_deepinv.solver, device=b.device), 150)
        found["DeepInverse"] = lambda: tuned(
            run, [0.02, 0.01, 0.05], with_optimum(replace(task, neumann=True), b)
        )
    if importlib.util.find_spec("sporco") and (importlib.util.find_spec("cupy") or not on_gpu):
        from .peers import with_sporco

        solver = functools.partial(with_sporco.solver, cupy=on_gpu)
        found["SPORCO" + " with CuPy" * on_gpu] = lambda: tuned(in_process(solver), SWEEP)
    if scico_python() is not None:
        found["SCICO"] = lambda: tuned(functools.partial(race_scico, repeats=1), SWEEP)
    return found


def solve_rows(task, b, engines, with_peers):
    task, results = with_optimum(task, b), {}
    for name in engines:
        value, options = _ENGINES[name]
        with mock.patch.dict(os.environ, DRADMM_FUSED=value):
            results[name] = race_ours(task, b, 5, curve=False, **options)
    for name, run in peers(task, b).items() if with_peers else ():
        results[name] = run()
    ours = results["default"]["times"][-1]
    for name, result in results.items():
        gap, seconds = result["gaps"][-1], result["times"][-1]
        yield name, result["iterations"], f"{gap:.1e}", f"{seconds:.4f}", f"{seconds / ours:.1f}"


def deblur_rows(batch, size, kernel, device):
    for count in dict.fromkeys((1, batch // 16 or 1, batch)):
        b = measurements(count, size, kernel, device)
        deblur = functools.partial(dr.deblur, b, kernel)
        with mock.patch.dict(os.environ, DRADMM_GRAPHS="0"):
            eager = warm_time(deblur, 3)
        yield f"{count} × {size}²", f"{warm_time(deblur, 3):.4f}", f"{eager:.4f}"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", type=torch.device)
    parser.add_argument("--batch", default=64, type=int, help="deblur gets four times as many")
    parser.add_argument("--size", default=512, type=int)
    parser.add_argument("--quick", action="store_true", help="without torch.compile and the peers")
    options = parser.parse_args(argv)
    device, kernel = options.device, shake_kernels(None)[1]
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{name}, torch {torch.__version__}, {options.batch} × {options.size}²")
    b = measurements(options.batch, options.size, kernel, device)
    task = Task(b[:, 0].cpu().numpy(), kernel, WEIGHT)
    engines = list(_ENGINES)[: 2 if options.quick else None]
    table(
        "gpu_steps", ("periodic TV step", "engine", "ms", "FFT pairs"), step_rows(task, b, engines)
    )
    rows = deblur_rows(4 * options.batch, options.size, kernel, device)
    table("gpu_deblur", ("default deblur", "seconds", "without graphs"), rows)
    header = "to a gap of 1e-4", "iterations", "gap", "seconds", "times the default's"
    table("gpu_solves", header, solve_rows(task, b, engines, not options.quick))


if __name__ == "__main__":
    main()
