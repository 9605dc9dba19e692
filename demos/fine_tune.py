"""Fine-tune the learned prior for one minute on a kind of picture that it has never seen."""

import time

import numpy as np
import torch
from scipy import ndimage

import torch_dradmm as dr
from torch_dradmm.training.simulation.sensor import photographed

from .common import panels, save, shake

SECONDS, SIGMA = 60, 0.02


def code(rng, size):
    """A matrix code: random black and white squares, four pixels wide."""
    squares = ndimage.zoom(
        rng.random((size // 4 + 1,) * 2) > 0.5, 4, order=0, grid_mode=True, mode="nearest"
    )
    return (0.15 + 0.7 * squares[rng.integers(4) :, rng.integers(4) :][:size, :size]).astype(
        "float32"
    )


def main():
    rng, psf = np.random.default_rng(0), shake()
    net = dr.LearnedDeblurrer()
    optimiser, start = torch.optim.Adam(net.parameters()), time.monotonic()
    while (left := 1 - (time.monotonic() - start) / SECONDS) > 0:
        optimiser.param_groups[0]["lr"] = 4e-4 * min(left, 10 * (1 - left))
        pairs = [photographed(code(rng, 64), psf, SIGMA, rng) for _ in range(4)]
        blurred, sharp = (torch.tensor(np.stack(x))[:, None] for x in zip(*pairs, strict=True))
        optimiser.zero_grad()
        (net(blurred, psf, noise=SIGMA) - sharp).square().mean().backward()
        optimiser.step()

    blurred, truth = photographed(code(np.random.default_rng(1), 160), psf, SIGMA)
    priors = {"shipped": "learned", "fine-tuned": net}
    results = {name: dr.deblur(blurred, psf, prior=x, noise=SIGMA) for name, x in priors.items()}
    save(panels({"blurred": blurred, **results, "truth": truth}, truth)[0], "fine_tune")
    net.save("out/codes.safetensors")


if __name__ == "__main__":
    main()
