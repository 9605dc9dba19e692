"""`deblur` without a kernel, or with only a guess, against `deblur` with the true one."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from PIL import Image
from skimage import data

import torch_dradmm as dr
from torch_dradmm.training.simulation import sensor
from torch_dradmm.training.simulation.shake import camera_shake

from . import cameras
from .common import arguments, sample_images, shake_kernels, table, timed

COUNT, SIDE = 102, 400
BLURS = {
    "shake, 15 to 61": lambda rng: camera_shake(rng, 2 * rng.integers(7, 31) + 1),
    "defocus, 2 to 30": lambda rng: dr.kernels.disk(2 * 15 ** rng.random()).numpy(),
    "motion, 7 to 50": lambda rng: dr.kernels.motion(*rng.uniform((7, 0), (50, 180))).numpy(),
}


def scenes(folder):
    if folder is None:
        return [data.camera(), data.moon(), data.cell()]
    return [np.array(Image.open(path).convert("L")) for path in sorted(folder.iterdir())]


def one_case(pictures, index):
    """The loss against the true kernel, the gain over the input, and whether it was trusted."""
    torch.set_num_threads(1)
    rng = np.random.default_rng([2026, index])
    kernel = list(BLURS.values())[index % 3](rng)
    scene, side = pictures[index // 3 % len(pictures)] / 255, SIDE + max(kernel.shape)
    top, left = (rng.integers(size - side + 1) for size in scene.shape)
    quality = int(rng.integers(80, 96)) if index % 2 else None
    camera = cameras.Sensor(noise=rng.uniform(0.003, 0.01), jpeg=quality)
    case = cameras.simulate(scene[top:, left:][:side, :side], kernel, camera, index)
    with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
        result, solution = dr.deblur(case.picture, prior="tv", return_solution=True)
        known = case.score(dr.deblur(case.picture, case.kernel))
    blind = case.score(result)
    return (
        known - blind,
        blind - case.score(case.picture / 255),
        solution.blur[0].verdict == "trusted",
    )


def simulated_rows(folder):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = np.array(list(pool.map(partial(one_case, scenes(folder)), range(COUNT))))
    for name, part in [*((name, found[i::3]) for i, name in enumerate(BLURS)), ("all", found)]:
        loss, gain, trusted = part.T
        shares = (f"{x.mean():.0%}" for x in (loss <= 4, trusted))
        yield name, f"{np.median(loss):.2f}", *shares, f"{gain.min():.2f}", (gain < -0.5).sum()


def photograph_rows(options):
    images, kernels = sample_images(options.images), shake_kernels(options.kernels)
    jobs = [
        (
            f"{name}, `refine_psf=True`",
            cameras.simulated_set(images, kernels, cameras.SENSORS[name]),
            "tv",
        )
        for name in ("wrong-kernel", "white")
    ]
    if options.photographs is not None:
        jobs.append(
            ("captures, no kernel", cameras.captures(options.photographs / "captures"), "learned")
        )
    for name, cases, prior in jobs:
        refine = "refine" in name
        scores = [
            c.score(
                dr.deblur(c.picture, c.kernel if refine else None, refine_psf=refine, prior=prior)
            )
            for c in cases
        ]
        yield name, prior, f"{np.mean(scores):.2f}", f"{min(scores):.2f}"


def time_rows():
    rng = np.random.default_rng(0)
    tiled = np.tile(data.chelsea() / 255, (11, 9, 1))[:3030, :4030]
    for name, scene in (
        ("512², grey", np.pad(data.camera() / 255, 15, "reflect")),
        ("12 megapixels, colour", tiled),
    ):
        blurred = sensor.exposed(scene, camera_shake(rng, 31))[0]
        photo = sensor.stored(sensor.with_noise(blurred, rng, 0.005), 90)
        yield name, f"{timed(partial(dr.estimate_psf, photo))[1]:.1f}"


def main():
    options = arguments(__doc__, "simulated", "photographs", "time")
    if "simulated" in options.only:
        header = "blur", "median loss, dB", "within 4 dB", "trusted", "least gain, dB", "harmed"
        table("blind-simulated", header, simulated_rows(options.scenes))
    if "photographs" in options.only:
        table(
            "blind-photographs", ("set", "prior", "mean, dB", "worst, dB"), photograph_rows(options)
        )
    if "time" in options.only:
        table("blind-time", ("`estimate_psf`", "seconds"), time_rows())


if __name__ == "__main__":
    main()
