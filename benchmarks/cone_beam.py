"""A cone-beam scan of balls at a half angle of 15°: quality against FDK, time and memory."""

from __future__ import annotations

import argparse
import resource
import time

import numpy as np
import torch

import torch_dradmm as dr
from tests.scans import balls, cone_geometry, cone_projections
from torch_dradmm.recipes.physics.fdk import fdk
from torch_dradmm.training.scores import psnr

PHOTONS = 20_000


def row(size: int, views: int, **options: int) -> str:
    angles, geometry, parts = np.arange(views) * 360 / views, cone_geometry(size), 256 // size or 1
    truth, unit = balls(size, min(parts, 3)), 2 / size
    light = np.exp(-unit * cone_projections(angles, size, min(parts, 3)))
    b = np.float32(-np.log(np.random.default_rng(0).poisson(PHOTONS * light) / PHOTONS) / unit)
    start = time.perf_counter()
    x, solution = dr.reconstruct_ct(
        b, angles, geometry=geometry, cone=True, return_solution=True, **options
    )
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    scanner, values = dr.ops.ConeBeam(angles, geometry, size), torch.from_numpy(b)[None, None]
    best = max(psnr(fdk(scanner, values, k)[0, 0].numpy(), truth) for k in (0, 1))
    return (
        f"| {size}³ | {views} | {best:.1f} | {psnr(x, truth):.1f} | "
        f"{solution.iterations.flatten().tolist()} | {seconds:.0f} | {peak:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", default=["48x60", "104x60"], metavar="SIZExVIEWS")
    parser.add_argument("--max-iter", type=int, default=10_000)
    options = parser.parse_args()
    print("| volume | views | FDK, dB | ours, dB | steps of each slab | seconds | peak GB |")
    for scan in options.scans:
        print(row(*map(int, scan.split("x")), max_iter=options.max_iter), flush=True)


if __name__ == "__main__":
    main()
