"""Recover 20 spikes among 400 values from 100 measurements."""

import numpy as np
from matplotlib.figure import Figure

import torch_dradmm as dr

from .common import save


def main():
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(100, 400)) / 10, np.zeros(400)
    truth[rng.choice(400, 20, replace=False)] = rng.normal(size=20)
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, sigma in zip(figure.subplots(1, 2, sharey=True), (0, 0.02), strict=True):
        found = dr.sparse_recover(matrix @ truth + sigma * rng.normal(size=100), matrix)
        title = f"noise {sigma}: largest error {abs(found - truth).max():.1e}"
        print(title)
        axes.vlines(np.arange(400), 0, truth, color="grey", label="truth")
        axes.plot(*found.nonzero(), found[found != 0], ".", label="recovered")
        axes.set_title(title)
        axes.legend()
    save(figure, "sparse")


if __name__ == "__main__":
    main()
