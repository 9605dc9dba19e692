"""Peak memory: of tensors during a solve, and of the whole process for the command."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data

import torch_dradmm as dr

from .common import arguments, table, timed
from .scaling import KERNEL, blurred, periodic


def peak_bytes(function, device):
    """The most memory that torch's allocator held at once, beyond what it held before."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return torch.cuda.max_memory_allocated() - before
    with torch.profiler.profile(
        profile_memory=True, activities=[torch.profiler.ProfilerActivity.CPU]
    ) as profile:
        function()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()


def solve_rows(device):
    b, small = blurred(512, device), blurred(128, device).double().requires_grad_()
    runs = {
        "periodic": lambda n: periodic(b, n),
        "real borders": lambda n: dr.deblur(b, KERNEL, max_iter=n),
    }
    for name, run in runs.items():
        yield (
            f"{name}, no gradient: peak",
            f"{peak_bytes(lambda run=run: run(30), device) / b.nbytes:.1f} images",
        )
    for steps in (50, 1000):
        layer = dr.Reconstruction(
            dr.ops.Blur(KERNEL.double()),
            dr.prox.TV(0.002),
            rtol=1e-12,
            max_iter=steps,
            backward_rtol=0.05,
        )
        peak = peak_bytes(
            lambda layer=layer: layer.to(device)(small).square().sum().backward(), device
        )
        yield f"implicit gradient, {steps} iterations: peak", f"{peak / small.nbytes:.1f} images"


def command_row(name, folder, device, known):
    arguments = [
        "deblur",
        f"{folder}/in",
        *(["--psf", "disk:3"] if known else []),
        "-o",
        f"{folder}/out",
        "--quiet",
        "--device",
        str(device),
    ]
    quiet = [(os.POSIX_SPAWN_OPEN, 2, os.devnull, os.O_WRONLY, 0)]
    child = os.posix_spawn(
        sys.executable,
        [sys.executable, "-m", "torch_dradmm", *arguments],
        os.environ,
        file_actions=quiet,
    )
    (_, status, usage), seconds = timed(lambda: os.wait4(child, 0))
    if status:
        raise SystemExit(f"dradmm {' '.join(arguments)} failed")
    return (
        name,
        f"{usage.ru_maxrss * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f}",
        f"{seconds:.0f}",
    )


def command_rows(device):
    planes = torch.from_numpy(data.chelsea()).permute(2, 0, 1)[None].float()
    cat = dr.ops.Blur(dr.kernels.disk(3))(planes) + 2.5 * torch.randn_like(planes)
    cat = cat[0].permute(1, 2, 0).clamp(0, 255).byte().numpy()[4:-4, 4:-4]
    small = [cat[i % 200 :, i // 5 :, 1][:64, :64] for i in range(1000)]
    large = np.pad(cat, ((0, 4000 - cat.shape[0]), (0, 6000 - cat.shape[1]), (0, 0)), "reflect")
    for name, pictures, known in (
        ("100 files of 64²", small[:100], True),
        ("1,000 files of 64²", small, True),
        ("24 megapixels, colour", [large], True),
        ("12 megapixels, colour, nothing given", [large[:3000, :4000]], False),
    ):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "in").mkdir()
            for index, picture in enumerate(pictures):
                Image.fromarray(picture).save(Path(folder, "in", f"{index}.tif"))
            yield command_row(name, folder, device, known)


def main():
    options = arguments(__doc__, "solve", "command")
    warnings.simplefilter("ignore", dr.ConvergenceWarning)  # these runs are cut on purpose
    # First, while this process is small: a child starts out with its parent's peak.
    if "command" in options.only:
        table(
            "memory-command",
            ("dradmm deblur", "peak resident memory, GB", "seconds"),
            command_rows(options.device),
        )
    if "solve" in options.only:
        table("memory-solve", ("measure", "amount"), solve_rows(options.device))


if __name__ == "__main__":
    main()
