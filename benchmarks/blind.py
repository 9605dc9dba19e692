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


def simulated(rng, scene, kernel, side, index):
    """A photograph of a random part of the scene. Every other one is a JPEG."""
    side += max(kernel.shape)
    top, left = (rng.integers(size - side + 1) for size in scene.shape)
    quality = int(rng.integers(80, 96)) if index % 2 else None
    camera = cameras.Sensor(noise=rng.uniform(0.003, 0.01), jpeg=quality)
    return cameras.simulate(scene[top:, left:][:side, :side] / 255, kernel, camera, index)


def one_case(pictures, index):
    """The loss against the true kernel, the gain over the input, and whether it was trusted."""
    torch.set_num_threads(1)
    rng = np.random.default_rng([2026, index])
    kernel = list(BLURS.values())[index % 3](rng)
    case = simulated(rng, pictures[index // 3 % len(pictures)], kernel, SIDE, index)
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


def shaken_gain(pictures, index):
    """The default call's gain on a small picture with a shake of 9 to 45 pixels."""
    torch.set_num_threads(1)
    rng = np.random.default_rng([2027, index])
    kernel = camera_shake(rng, 2 * rng.integers(4, 23) + 1)
    return gain_of(simulated(rng, pictures[index % len(pictures)], kernel, 256, index))


def gain_of(case, turn=0):
    """The gain over the input, with the picture turned and mirrored in one of eight ways."""
    step = -1 if turn >= 4 else 1
    with warnings.catch_warnings(action="ignore", category=dr.ModelWarning):
        result = dr.deblur(np.rot90(case.picture[::step], turn).copy())
    return case.score(np.rot90(result, -turn)[::step]) - case.score(case.picture / 255)


def harm_rows(options):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = {
            "300 shakes": list(pool.map(partial(shaken_gain, scenes(options.scenes)), range(300)))
        }
    if options.photographs is not None:
        cases = cameras.captures(options.photographs / "captures")
        found["captures, in eight ways"] = [gain_of(x, turn) for x in cases for turn in range(8)]
    for name, gains in found.items():
        yield name, f"{np.mean(gains):+.2f}", f"{min(gains):+.2f}", sum(x < -0.5 for x in gains)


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
    options = arguments(__doc__, "simulated", "harm", "photographs", "time")
    if "simulated" in options.only:
        header = "blur", "median loss, dB", "within 4 dB", "trusted", "least gain, dB", "harmed"
        table("blind-simulated", header, simulated_rows(options.scenes))
    if "harm" in options.only:
        table("blind-harm", ("set", "mean gain, dB", "least, dB", "harmed"), harm_rows(options))
    if "photographs" in options.only:
        table(
            "blind-photographs", ("set", "prior", "mean, dB", "worst, dB"), photograph_rows(options)
        )
    if "time" in options.only:
        table("blind-time", ("`estimate_psf`", "seconds"), time_rows())


if __name__ == "__main__":
    main()
