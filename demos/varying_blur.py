"""Undo soft corners from a grid of PSFs; and with nothing given, a roll and a soft background."""

import numpy as np
import torch
from scipy import ndimage
from skimage import data

import torch_dradmm as dr
from torch_dradmm.training.simulation.rolling import rolled, soft_corners
from torch_dradmm.training.simulation.sensor import stored

from .common import noisy, panels, save


def lens(scene):
    blur = dr.ops.VaryingBlur(soft_corners(3, 3, 5.0))
    photo = noisy(blur(torch.tensor(scene)[None, None])[0, 0].numpy(), 0.005)
    return {
        "soft corners": photo,
        "with the middle PSF": dr.deblur(photo, blur.grid[1, 1], prior="learned"),
        "with the grid": dr.deblur(photo, blur, prior="learned"),
        "truth": scene,
    }


def roll(scene):
    time = np.linspace(-1, 1, 40)
    poses = np.stack([6 * time**2 - 2, 5 * time, time], 1)
    photo = stored(noisy(rolled(scene**2.2, poses) ** (1 / 2.2), 0.004))
    sharp, solution = dr.deblur(photo, return_solution=True)
    print(solution.blur[0])
    grid = solution.psf if solution.psf_grid is None else solution.psf_grid[0, ::2, ::2]
    mosaic = (grid / grid.amax((2, 3), keepdim=True)).transpose(1, 2).flatten(2).flatten(0, 1)
    return {"a rolled shot": photo / 255, "nothing given": sharp, "its kernels": mosaic}


def depth(subject, background):
    rows, columns = np.indices(subject.shape)
    cover = np.hypot(rows - 128, columns - 190) < 100
    far = ndimage.convolve(background, dr.kernels.disk(3.5))
    photo = stored(noisy(np.where(cover, subject, far), 0.004))
    sharp, solution = dr.deblur(photo, return_solution=True)
    print(blur := solution.blur[0])
    return {
        "a soft background": photo / 255,
        "nothing given": sharp,
        "where it restored": blur.restored,
    }


def main():
    scene = data.coffee().mean(2).astype("float32") / 255  # CC0, Rachel Michetti
    save(panels(lens(scene), scene)[0], "soft_corners")
    save(panels(roll(data.gravel()[:330, :480] / 255), None)[0], "roll")
    cat, street = data.chelsea()[20:276, 40:424].mean(2) / 255, data.camera()[80:336, 100:484] / 255
    save(panels(depth(cat, street), None)[0], "depth")


if __name__ == "__main__":
    main()
