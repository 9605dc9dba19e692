"""`dradmm check`: the same jobs on the CPU and on a device, their agreement and their times."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import kernels, ops, prox
from .._diagnostics import collecting
from ..layer.reconstruction import Reconstruction
from ..recipes.ct import reconstruct_ct
from ..recipes.deblurring import deblur
from ..recipes.denoising import denoise
from ..recipes.inpainting import inpaint
from ..recipes.mri import reconstruct_mri
from ..recipes.sparse import sparse_recover
from ..recipes.superresolution import superresolve
from .messages import one_line

_NOISE = 0.01
_RUNS = 3  # the first compiles kernels, and the second captures graphs
# Of the result's norm. Two solves may stop at different tests, and a network may use TF32. The
# search for a blur makes choices that rounding can tip.
_AGREEMENT, _BLIND_AGREEMENT = 0.01, 0.03
_OF_THE_ENGINE = ("kernels", "graph", "compile")  # the diagnostics that a bug report should include


class Job(NamedTuple):
    title: str
    measurement: Tensor
    run: Callable[[Tensor], tuple[Tensor, Any]]  # gives the result and its solution
    agreement: float = _AGREEMENT


def check(options: Namespace, device: torch.device) -> int:
    """Return 1 if a job or an engine fails on the device, or a result differs from the CPU's."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    print(f"{name} against {torch.get_num_threads()} CPU threads; ", end="")
    print(f"torch {torch.__version__}, {options.batch} × {options.size}²\n")
    print(
        f"{'job':28}{'engine':10}{'CPU, s':>8}{'device, s':>11}{'speed-up':>10}{'difference':>12}"
    )
    agrees = [_agrees(job, device) for job in jobs(options.batch, options.size)]
    print("\nAll jobs agree." if all(agrees) else "\nSome jobs do not; use --device cpu.")
    return int(not all(agrees))


def _agrees(job: Job, device: torch.device) -> bool:
    with collecting():
        expected, _, slow = _timed(job, torch.device("cpu"))
    try:
        with collecting() as said:
            found, engine, fast = _timed(job, device)
    except Exception as error:  # the other jobs are still worth knowing
        print(f"{job.title:28}FAILED: {one_line(error, Namespace())}", flush=True)
        return False
    difference = float((found - expected).norm() / expected.norm())
    verdict = "" if difference <= job.agreement else "  DIFFERS"
    figures = f"{slow:8.3f}{fast:11.3f}{slow / fast:10.1f}{difference:12.1e}"
    print(f"{job.title:28}{engine:10}{figures}{verdict}", flush=True)
    flaws = dict.fromkeys(each.finding for each in said if each.kind in _OF_THE_ENGINE)
    for finding in flaws:
        print(f"  {finding}")
    return not (verdict or flaws)


def _timed(job: Job, device: torch.device) -> tuple[Tensor, str, float]:
    """The result, the engine, and the time of the last run."""
    b = job.measurement.to(device)
    for _ in range(_RUNS):
        start = time.perf_counter()
        result, solution = job.run(b)
        result = result.cpu()
    return result, solution.engine, time.perf_counter() - start


def scene_of_discs(size: int) -> Tensor:
    """Shaded discs that hide each other, `(1, 1, size, size)`. It needs no file or codec."""
    generator, scene = torch.Generator().manual_seed(1), torch.full((size, size), 0.5)
    place = torch.linspace(0, 1, size)
    for number, (y, x, grey, slope) in enumerate(torch.rand(300, 4, generator=generator)):
        inside = (place[:, None] - y) ** 2 + (place - x) ** 2 < 0.3 / (2 + number)
        scene = torch.where(inside, 0.2 + 0.6 * grey + (slope - 0.5) * (place - x) / 2, scene)
    return scene[None, None]


def jobs(batch: int, size: int) -> Iterator[Job]:
    """Every recipe, with each kind of prior and subproblem solver, and the layer's gradients."""
    generator, scene = torch.Generator().manual_seed(0), scene_of_discs(size)
    scenes = torch.cat([scene.rot90(turn, (2, 3)) for turn in range(batch)])
    noise = _NOISE * torch.randn(scenes.shape, generator=generator)
    kernel = kernels.disk(3)
    blurred = ops.Blur(kernel)(scenes) + noise
    counts = torch.poisson(200 * blurred.clamp_min(0), generator)
    known = torch.rand(size, size, generator=generator) < 0.5

    def job(title: str, b: Tensor, recipe: Any, *arguments: Any, **keywords: Any) -> Job:
        return Job(title, b, lambda x: recipe(x, *arguments, return_solution=True, **keywords))

    yield job("denoise", scenes + 5 * noise, denoise)
    yield job("deblur", blurred, deblur, kernel)
    yield job("deblur, photon counts", counts, deblur, kernel, noise="poisson")
    yield job("deblur, learned prior", blurred, deblur, kernel, prior="learned")
    yield job("deblur, convex prior", blurred[:1], deblur, kernel, prior="convex")
    yield job("deblur, no kernel given", blurred[:1], deblur)._replace(agreement=_BLIND_AGREEMENT)
    yield job("inpaint", (scenes + noise) * known, inpaint, known)
    yield job("superresolve", blurred[..., ::2, ::2], superresolve, 2)

    offsets, angles = torch.arange(size) - size // 2, torch.linspace(0, 180, 61)[:-1]
    inside = offsets[:, None].square() + offsets.square() < (size // 2 - 1) ** 2
    yield job("CT, 60 views", ops.Radon(angles)(scenes * inside), reconstruct_ct, angles)
    lines = (offsets % 3 == 0) | (offsets.abs() < size // 16)
    kspace = ops.FFT(centered=True)(scenes + noise + 0j)
    yield job("MRI, a third of the lines", kspace * lines, reconstruct_mri)
    matrix = torch.randn(size, 3 * size, generator=generator)
    sparse = (torch.rand(batch, 3 * size, generator=generator) < 0.03).float()
    yield job("sparse recovery", sparse @ matrix.T, sparse_recover, matrix, weight=0.1)

    def gradient(b: Tensor, **options: Any) -> tuple[Tensor, Any]:
        b = b.clone().requires_grad_()
        solution = Reconstruction(ops.Blur(kernel), prox.TV(0.002), **options).to(b.device).solve(b)
        return torch.autograd.grad(solution.s.square().sum(), b)[0], solution

    yield Job("gradient, 10 steps", blurred, partial(gradient, unroll=10))
    yield Job("gradient, learned steps", blurred, partial(gradient, unroll=5, learn="theta"))
    yield Job("gradient, implicit", blurred, gradient)
