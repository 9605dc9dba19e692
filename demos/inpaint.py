"""Fill in scratches and half of the pixels."""

import numpy as np

import torch_dradmm as dr

from .common import cat, panels, save


def main():
    truth = cat()[40:260, 110:330]
    rows, columns = np.indices(truth.shape[:2])
    known = (np.random.default_rng(0).random(rows.shape) < 0.5) & ((rows + 2 * columns) % 90 > 6)
    damaged = truth * known[..., None]
    filled = dr.inpaint(damaged, known, noise=0, channel_axis=-1)
    save(panels({"damaged": damaged, "inpainted": filled, "truth": truth}, truth)[0], "inpaint")


if __name__ == "__main__":
    main()
