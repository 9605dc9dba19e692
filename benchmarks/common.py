"""Data, timing and tables for the benchmarks."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from skimage import color, data, img_as_float32, io

from torch_dradmm.training.simulation.shake import camera_shake

OUT = Path("out/bench")


def arguments(description, *sections):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--images", type=Path, help="a folder of grey PNG test images")
    parser.add_argument("--kernels", type=Path, help="an .npz file of camera-shake kernels")
    parser.add_argument("--photographs", type=Path, help="a folder with captures/ and night/")
    parser.add_argument("--scenes", type=Path, help="a folder of sharp pictures, 480² or larger")
    parser.add_argument("--handheld", type=Path, help="a folder with truth/, day/, night/ and more")
    parser.add_argument("--instruments", type=Path, help="a folder of measured beads and scans")
    parser.add_argument("--device", default="cpu", type=torch.device)
    if sections:
        parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    return parser.parse_args()


def sample_images(folder):
    """The given pictures, or two of scikit-image's that nothing was trained or fitted on."""
    if folder is not None:
        return [
            img_as_float32(io.imread(path, as_gray=True)) for path in sorted(folder.glob("*.png"))
        ]
    camera = img_as_float32(data.camera()).reshape(256, 2, 256, 2).mean((1, 3))
    return [camera, img_as_float32(color.rgb2gray(data.chelsea()))[20:276, 100:356]]


def shake_kernels(path):
    """The given kernels, or four synthetic ones of the sizes that Levin et al. measured."""
    if path is not None:
        with np.load(path) as file:
            return [(file[name] / file[name].sum()).astype("float32") for name in sorted(file)]
    rng = np.random.default_rng(2009)
    return [camera_shake(rng, size).astype("float32") for size in (19, 17, 15, 27)]


def timed(function, repeats=1):
    """The function's result and its median time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def table(name, header, rows):
    """Print a Markdown table row by row, and keep it under out/bench."""
    lines = ["| " + " | ".join(header) + " |", "|" + "---|" * len(header)]
    print(f"\n{name}\n", *lines, sep="\n", flush=True)
    for row in rows:
        lines.append("| " + " | ".join(map(str, row)) + " |")
        print(lines[-1], flush=True)
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
