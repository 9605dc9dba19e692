"""Deconvolve a 3-D stack of photon counts whose slices lie twice as far apart as its pixels."""

import numpy as np
from scipy import ndimage

import torch_dradmm as dr
from torch_dradmm.training.simulation.sensor import photographed

from .common import panels, save


def main():
    rng, peak, dark = np.random.default_rng(0), 60, 2
    cells = ndimage.gaussian_filter(rng.standard_normal((36, 108, 108)), (2.5, 5, 5))
    psf = dr.kernels.gaussian([1.5, 1.5, 1.5])
    blurred, truth = photographed(0.8 * (cells > cells.std()), psf, sigma=0)
    counts = rng.poisson(peak * blurred.clip(0) + dark).astype("float32")
    sharp = dr.deblur(
        counts, psf, noise="poisson", background=dark, nonnegative=True, spacing=(2, 1, 1)
    )
    middle = truth[12]
    pictures = {
        "one slice of counts": (counts[12] - dark) / peak,
        "restored": sharp[12] / peak,
        "truth": middle,
    }
    save(panels(pictures, middle)[0], "microscopy")


if __name__ == "__main__":
    main()
