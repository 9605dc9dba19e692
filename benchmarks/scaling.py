"""The cost of an iteration against one FFT pair, over sizes and batches; and whole calls."""

import functools
import itertools
import subprocess
import sys
import warnings

import numpy as np
import torch
from skimage import data, img_as_float32

import torch_dradmm as dr
from torch_dradmm.training.simulation.sensor import photographed

from .common import arguments, shake_kernels, table, timed

KERNEL = torch.from_numpy(shake_kernels(None)[1])


def blurred(size, device, batch=1):
    clean = np.pad(img_as_float32(data.camera()), (0, max(size - 512, 0)), "reflect")[:size, :size]
    clean = torch.from_numpy(clean).expand(batch, 1, -1, -1)
    return (dr.ops.Blur(KERNEL)(clean) + 0.01 * torch.randn_like(clean)).to(device)


def photograph(device):
    """512² pixels whose frame cuts the blur off."""
    scene = np.pad(img_as_float32(data.camera()), len(KERNEL) // 2, "reflect")
    return torch.from_numpy(photographed(scene, KERNEL, 0.01)[0])[None, None].to(device)


def periodic(b, steps, **options):
    layer = dr.Reconstruction(
        dr.ops.Blur(KERNEL), dr.prox.TV(0.002), rtol=1e-9, max_iter=steps, **options
    )
    return layer.to(b.device)(b)


def seconds_per_iteration(run, few, many):
    """The difference of two runs, which leaves out the set-up but not the stopping tests."""
    return (timed(lambda: run(many))[1] - timed(lambda: run(few))[1]) / (many - few)


def framed(b, steps):
    return dr.deblur(b, KERNEL, rtol=1e-9, max_iter=steps)


def pair_seconds(b, count):
    """One `rfft2` and `irfft2` of the picture."""
    return (
        timed(
            lambda: [torch.fft.irfft2(torch.fft.rfft2(b), b.shape[-2:]).shape for _ in range(count)]
        )[1]
        / count
    )


def iteration_row(size, device, solve):
    b, rounds = blurred(size, device), 7 if size <= 512 else 3 if size <= 2048 else 1
    few, many = (10, 110) if size <= 1024 else (5, 25)
    run = functools.partial(solve, b)
    run(2 if size > 512 else 10)
    # The two alternate, so that a change in the machine's load affects both.
    times = np.array(
        [
            (
                seconds_per_iteration(run, few, many),
                pair_seconds(b, many // 2),
            )
            for _ in range(rounds)
        ]
    )
    iteration, pair = 1e3 * np.median(times, 0)
    return (
        f"{size}², {solve.__name__}",
        f"{iteration:.2f}",
        f"{pair:.2f}",
        f"{np.median(times[:, 0] / times[:, 1]):.1f}",
    )


def batch_row(batch, device):
    b = blurred(256, device, batch)
    return (
        batch,
        f"{1e3 * timed(lambda: periodic(b, 30), max(1, 16 // batch))[1] / (30 * batch):.2f}",
    )


def call_rows(device):
    b = photograph(device)
    run = functools.partial(dr.deblur, b, KERNEL)
    run()
    pairs = np.median([timed(run)[1] / pair_seconds(b, 100) for _ in range(9)])
    yield "deblur, 512² grey, in FFT pairs", f"{pairs:.0f}"
    colour = torch.cat(
        [b, 0.8 * b + 0.006 * torch.randn_like(b), 0.6 * b + 0.008 * torch.randn_like(b)], 1
    )
    for (name, x), prior in itertools.product(
        {"grey": b, "colour": colour}.items(), ("tv", "convex", "learned")
    ):
        run = functools.partial(dr.deblur, x, KERNEL, prior=prior)
        yield f'deblur, 512² {name}, prior="{prior}"', f"{timed(run, 3)[1]:.2f}"
    for size in (1021, 1024):
        run = functools.partial(dr.deblur, blurred(size, device), KERNEL, unroll=20)
        yield f"deblur, {size}², 20 iterations", f"{timed(run, 3)[1]:.2f}"
    script = "import time, torch; t = time.time(); from torch_dradmm import *; print(time.time()-t)"
    imports = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3)]
    yield "importing every public name, after torch", f"{np.median(imports):.2f}"


def main():
    options = arguments(__doc__, "iteration", "batch", "calls")
    warnings.simplefilter("ignore", dr.ConvergenceWarning)  # these runs are cut on purpose
    if "iteration" in options.only:
        cases = itertools.product((periodic, framed), (256, 512, 1024, 2048))
        rows = (iteration_row(size, options.device, solve) for solve, size in cases)
        table("iteration", ("size", "iteration, ms", "FFT pair, ms", "ratio"), rows)
    if "batch" in options.only:
        rows = (batch_row(batch, options.device) for batch in (1, 4, 16, 64, 256))
        table("batch", ("batch of 256²", "ms per sample and iteration"), rows)
    if "calls" in options.only:
        table("calls", ("call", "seconds"), call_rows(options.device))


if __name__ == "__main__":
    main()
