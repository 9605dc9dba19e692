"""`dradmm check`: the same jobs on the CPU and on a device, their agreement and their times."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from .. import kernels, ops, prox
from ..layer.reconstruction import Reconstruction
from ..recipes.ct import reconstruct_ct
from ..recipes.deblurring import deblur
from ..recipes.denoising import denoise
from ..recipes.mri import reconstruct_mri
from .messages import one_line

Job = Callable[[Tensor], Tensor]
_NOISE = 0.01
# Of the result's norm. Two solves may stop at different tests, and a network may use TF32.
_AGREEMENT = 0.01


def check(options: Namespace, device: torch.device) -> int:
    """Return 1 if a job fails on the device, or its result differs from the CPU's."""
    from skimage.data import camera

    scene = torch.from_numpy(camera() / 255).float()[None, None]
    scene = torch.nn.functional.interpolate(scene, (options.size,) * 2, mode="area")
    scenes = torch.cat([scene.rot90(turn, (2, 3)) for turn in range(options.batch)])
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    print(
        f"{name} against {torch.get_num_threads()} CPU threads; ",
        end="",
    )
    print(f"torch {torch.__version__}, {options.batch} × {options.size}²\n")
    print(f"{'job':26}{'CPU, s':>9}{'device, s':>11}{'speed-up':>10}{'difference':>12}")
    failed = False
    for title, b, on_cpu, on_device in _jobs(scenes, device.type == "cuda"):
        expected, slow = _timed(on_cpu, b)
        try:
            found, fast = _timed(on_device, b.to(device))
        except Exception as error:  # the other jobs are still worth knowing
            print(f"{title:26}FAILED: {one_line(error)}")
            failed = True
            continue
        difference = float((found.cpu() - expected).norm() / expected.norm())
        verdict = "" if difference <= _AGREEMENT else "  DIFFERS"
        print(f"{title:26}{slow:9.3f}{fast:11.3f}{slow / fast:10.1f}{difference:12.1e}{verdict}")
        failed |= bool(verdict)
    print("\nSome jobs do not match the CPU; use --device cpu." if failed else "\nAll jobs agree.")
    return int(failed)


def _jobs(scenes: Tensor, compiles: bool) -> Iterator[tuple[str, Tensor, Job, Job]]:
    """A title, the measurement, and the job for the CPU and for the device."""
    noise = _NOISE * torch.randn(scenes.shape, generator=torch.Generator().manual_seed(0))
    kernel, size = kernels.disk(3), scenes.shape[-1]
    blurred, angles = ops.Blur(kernel)(scenes) + noise, torch.linspace(0, 180, 61)[:-1]
    offsets = torch.arange(size) - size // 2
    inside = offsets[:, None].square() + offsets.square() < (size // 2 - 1) ** 2
    lines = (offsets % 3 == 0) | (offsets.abs() < size // 16)
    kspace = torch.fft.fftshift(
        torch.fft.fft2(torch.fft.ifftshift(scenes + noise, (2, 3)), norm="ortho"), (2, 3)
    )

    def sharpened(b: Tensor, **keywords: object) -> Tensor:
        return deblur(b, kernel.to(b), **keywords)  # type: ignore[call-overload]

    def gradient(b: Tensor, unroll: int | None) -> Tensor:
        b = b.clone().requires_grad_()
        layer = Reconstruction(ops.Blur(kernel), prox.TV(0.002), unroll=unroll).to(b.device)
        return torch.autograd.grad(layer(b).square().sum(), b)[0]

    jobs: list[tuple[str, Tensor, Job]] = [
        ("denoise", scenes + 5 * noise, denoise),
        ("deblur", blurred, sharpened),
        ("deblur, learned prior", blurred, partial(sharpened, prior="learned")),
        ("gradient, 10 steps", blurred, partial(gradient, unroll=10)),
        ("gradient, implicit", blurred, partial(gradient, unroll=None)),
        (
            "CT, 60 views",
            ops.Radon(angles)(scenes * inside),
            lambda b: reconstruct_ct(b, angles.to(b)),
        ),
        ("MRI, a third of the lines", kspace * lines, reconstruct_mri),
    ]
    for title, b, job in jobs:
        yield title, b, job, job
    if compiles:
        yield "deblur, as a CUDA graph", blurred, sharpened, partial(sharpened, compile=True)


def _timed(job: Job, b: Tensor) -> tuple[Tensor, float]:
    """The second run, so that no compilation counts."""
    job(b).cpu()
    start = time.perf_counter()
    result = job(b).cpu()
    return result, time.perf_counter() - start
