"""Deblur a simulated camera JPEG, given nothing but the picture."""

import time

import numpy as np

import torch_dradmm as dr
from torch_dradmm.training import sensor
from torch_dradmm.training.shake import camera_shake

from .common import cat, panels, save


def main():
    light, truth = sensor.exposed(cat()[:, 30:410], camera_shake(np.random.default_rng(1), 23))
    noisy = sensor.with_noise(light, np.random.default_rng(0), sigma=0.003, shot=5e-5)
    photo = sensor.stored(sensor.demosaiced(noisy), quality=92)

    start = time.perf_counter()
    sharp, solution = dr.deblur(photo, return_solution=True)
    print(f"{solution.blur[0]}, in {time.perf_counter() - start:.1f} s\n{solution}")

    pictures = {"simulated camera JPEG": photo / 255, "restored, nothing given": sharp}
    figure, (kernel,) = panels({**pictures, "truth": truth}, truth, extra=1)
    kernel.imshow(solution.psf[0, 0], cmap="gray")
    kernel.set_title("the kernel that was found")
    kernel.set_axis_off()
    save(figure, "deblur")


if __name__ == "__main__":
    main()
