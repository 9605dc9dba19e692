"""Reconstruct a slice from 40 noisy views."""

import numpy as np
from skimage import data, transform

import torch_dradmm as dr

from .common import noisy, panels, save


def main():
    truth = transform.resize(data.shepp_logan_phantom(), (200, 200))
    angles = np.linspace(0, 180, 40, endpoint=False)
    sinogram = noisy(transform.radon(truth, angles), 0.3)
    pictures = {
        "sinogram": sinogram.repeat(4, 1) / sinogram.max(),
        "back-projection": transform.iradon(sinogram, angles),
        "reconstruct_ct": dr.reconstruct_ct(sinogram, angles),
        "truth": truth,
    }
    save(panels(pictures, truth)[0], "ct")


if __name__ == "__main__":
    main()
