"""TV, the convex prior and the learned prior, side by side."""

import torch_dradmm as dr
from torch_dradmm.training.simulation.sensor import photographed

from .common import camera, panels, save, shake


def main():
    blurred, truth = photographed(camera(), shake(), sigma=0.02)
    results = {
        prior: dr.deblur(blurred, shake(), prior=prior) for prior in ("tv", "convex", "learned")
    }
    save(panels({"blurred": blurred, **results}, truth)[0], "priors")


if __name__ == "__main__":
    main()
