"""`deblur` with a known 3 × 3 grid of PSFs, against the middle PSF alone."""

from functools import partial

import numpy as np
import torch
from scipy import ndimage
from skimage import data
from torch.profiler import ProfilerActivity, profile

import torch_dradmm as dr
from torch_dradmm.training.scores import psnr
from torch_dradmm.training.simulation.shake import camera_shake

from .common import arguments, table, timed


def grid():
    """A shake that turns, and softens towards the corners."""
    shake = np.pad(camera_shake(np.random.default_rng(0), 13), 3)

    def at(row, column):
        turned = ndimage.rotate(shake, 25 * (row - column), reshape=False, order=1)
        psf = ndimage.gaussian_filter(turned, 0.5 * np.hypot(row, column))
        return psf / psf.sum()

    return torch.tensor(np.array([[at(i, j) for j in (-1, 0, 1)] for i in (-1, 0, 1)])).float()


def peak_megabytes(call):
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        call()
    events = [e for e in record.profiler.kineto_results.events() if e.name() == "[memory]"]
    return np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max() / 1e6


def rows(priors):
    torch.manual_seed(0)
    blur, scene = dr.ops.VaryingBlur(grid()), torch.tensor(data.camera() / 255).float()[None, None]
    b = blur(scene) + 0.01 * torch.randn_like(scene)
    for prior in priors:
        for name, psf in (("the middle PSF", blur.grid[1, 1]), ("the grid", blur)):
            call = partial(dr.deblur, b, psf, prior=prior)
            peak, (x, seconds) = peak_megabytes(call), timed(call)
            yield prior, name, f"{psnr(x, scene):.1f}", f"{seconds:.2f}", f"{peak:.0f}"


def main():
    options = arguments(__doc__, "tv", "learned")
    header = "prior", "given", "PSNR, dB", "seconds", "tensors, MB"
    table("varying-blur", header, rows(options.only))


if __name__ == "__main__":
    main()
