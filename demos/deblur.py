"""Deblur a simulated night JPEG, given nothing but the picture."""

import time

import numpy as np
from scipy import ndimage

import torch_dradmm as dr
from torch_dradmm.training.simulation.handheld import Processing, Response, blurred
from torch_dradmm.training.simulation.shake import camera_shake

from .common import cat, panels, save


def night_scene(response, rng):
    """A cat in dim light, before a string of lamps."""
    light = 0.3 * response.to_light(cat()[:, 30:410])
    lamps, columns = np.zeros_like(light), np.arange(30, 360, 53)
    rows = (52 - (columns - 190) ** 2 / 900).astype(int)
    lamps[rows, columns] = rng.uniform(60, 200, (len(rows), 1)) * [1, 0.75, 0.4]
    return light + ndimage.gaussian_filter(lamps, 1.0, axes=(0, 1))


def main():
    rng = np.random.default_rng(1)
    camera = Processing(Response.drawn(rng), 0.001, 0.008, mosaic=True, quality=92)
    light = night_scene(camera.response, rng)
    photo = camera.file(blurred(light, camera_shake(np.random.default_rng(1), 27)), rng)
    truth = camera.response.to_values(light).clip(0, 1)

    start = time.perf_counter()
    sharp, solution = dr.deblur(photo, return_solution=True)
    print(f"{solution.blur[0]}, in {time.perf_counter() - start:.1f} s")

    pictures = {"simulated night JPEG": photo / 255, "restored, nothing given": sharp.clip(0, 1)}
    figure, (kernel,) = panels({**pictures, "truth": truth}, truth, extra=1)
    kernel.imshow(solution.psf[0, 0], cmap="gray")
    kernel.set_title("the kernel that was found")
    kernel.set_axis_off()
    save(figure, "deblur")


if __name__ == "__main__":
    main()
