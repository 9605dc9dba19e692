"""Denoise a colour photograph."""

import torch_dradmm as dr

from .common import cat, noisy, panels, save


def main():
    truth = cat()[40:260, 110:330]
    image = noisy(truth, 0.1)
    results = {
        prior: dr.denoise(image, prior=prior, channel_axis=-1) for prior in ("tv", "tgv", "learned")
    }
    save(panels({"noisy": image, **results}, truth)[0], "denoise")


if __name__ == "__main__":
    main()
