"""Enlarge a picture threefold."""

from skimage import transform

import torch_dradmm as dr

from .common import camera, noisy, panels, save


def main():
    truth = camera()[20:200, 50:230]
    small = noisy(transform.downscale_local_mean(truth, 3), 0.003)
    pictures = {
        "given": small,
        "bicubic": transform.rescale(small, 3, order=3),
        "superresolve": dr.superresolve(small, 3),
        "truth": truth,
    }
    save(panels(pictures, truth)[0], "superresolve")


if __name__ == "__main__":
    main()
