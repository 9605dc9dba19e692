"""Iterations against 1/ρ for plain ADMM and both DR-ADMM schedules: where regularisation pays."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.problems import iterations

from .common import save

LABELS = {"none": "plain ADMM", "paper": "DR-ADMM, paper", "adaptive": "DR-ADMM, adaptive"}
TOLERANCES = {
    "near-parallel subspaces": np.geomspace(0.08, 0.01, 4),
    "TV deblurring": np.geomspace(0.03, 3e-4, 5),
}


def main():
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, (name, tolerances) in zip(figure.subplots(1, 2), TOLERANCES.items(), strict=True):
        for (schedule, label), style in zip(LABELS.items(), ("s-", "^-", ".--"), strict=True):
            counts = [iterations(name, schedule, size=64, rtol=rtol) for rtol in tolerances]
            slope = np.polyfit(-np.log(tolerances), np.log(counts), 1)[0]
            print(f"{name}, {label}: {counts}, slope {slope:.2f}")
            axes.loglog(1 / tolerances, counts, style, label=f"{label}: slope {slope:.2f}")
        axes.set(title=name, xlabel="first residual / ρ", ylabel="iterations")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.legend(loc="lower right")
    save(figure, "complexity")


if __name__ == "__main__":
    main()
