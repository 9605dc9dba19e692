"""PSNR of `deblur`, given only the kernel, on 8-bit photographs with a camera's faults."""

import numpy as np

import torch_dradmm as dr

from . import cameras
from .common import arguments, sample_images, shake_kernels, table

PRIORS = ("tv", "convex", "learned")


def sets(options):
    """The real photographs, if their folder is given, and the simulated ones."""
    images, kernels = sample_images(options.images), shake_kernels(options.kernels)
    if options.photographs is not None:
        yield "captures", cameras.captures(options.photographs / "captures")
        yield "night", cameras.nights(options.photographs / "night")
    for name, sensor in cameras.SENSORS.items():
        yield name, cameras.simulated_set(images, kernels, sensor)


def mean_score(cases, **keywords):
    scores = [c.score(dr.deblur(c.picture, c.kernel, **c.layout, **keywords)) for c in cases]
    return f"{np.mean(scores):.2f}"


def main():
    options = arguments(__doc__, *PRIORS)
    rows = (
        (name, *(mean_score(cases, prior=prior) for prior in options.only))
        for name, cases in sets(options)
    )
    table("photographs", ("set", *(f"{prior}, dB" for prior in options.only)), rows)


if __name__ == "__main__":
    main()
