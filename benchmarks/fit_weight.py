"""Fit the exponents of the automatic weight, on the training pictures and synthetic kernels."""

import argparse

import numpy as np
import torch
from scipy import optimize
from tqdm import trange

import torch_dradmm as dr
from torch_dradmm.estimates.noise.white import spectral_noise
from torch_dradmm.estimates.scene import Scene
from torch_dradmm.training.scores import psnr
from torch_dradmm.training.simulation.patches import Patches
from torch_dradmm.training.simulation.shake import random_kernel

OCTAVES = np.arange(-2.0, 2.1)


def one_case(patches, rng):
    """The features of a random problem, and its PSNR as a function of log(weight / noise)."""
    clean = patches.draw(160)[None]
    kernel = torch.tensor(random_kernel(rng) if rng.random() > 0.1 else [[1.0]]).float()[None, None]
    sigma = (
        np.exp(rng.uniform(np.log(0.002), np.log(0.1)))
        if kernel.numel() > 1
        else rng.uniform(0.02, 0.15)
    )
    b = dr.ops.Blur(kernel)(clean) + sigma * torch.randn_like(clean)
    scene = Scene.of(b, torch.ones_like(b, dtype=torch.bool), spectral_noise(b, kernel), False)
    weights = scene.tv_weight(kernel) * torch.tensor(2**OCTAVES).float()
    layer = dr.Reconstruction(dr.ops.Blur(kernel), dr.prox.TV(weights), rtol=3e-3)
    results = layer(b.expand(len(weights), -1, -1, -1))[..., 8:-8, 8:-8]
    scores = np.array([psnr(x, clean[0, :, 8:-8, 8:-8], clip=False) for x in results])
    return scene.features(kernel)[0].numpy(), (weights / scene.noise).log().numpy(), scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    count = parser.parse_args().cases
    torch.manual_seed(0)
    patches, rng = Patches(None, 0, 0), np.random.default_rng(0)
    features, grids, curves = map(
        np.array, zip(*(one_case(patches, rng) for _ in trange(count)), strict=True)
    )
    fine = np.linspace(grids[:, 0], grids[:, -1], 81, axis=1)
    fits = [np.polyval(np.polyfit(x, y, 4), z) for x, y, z in zip(grids, curves, fine, strict=True)]

    def losses(exponents):
        rows = zip(features @ exponents, fine, fits, strict=True)
        return np.array([y.max() - np.interp(at, x, y) for at, x, y in rows])

    best = [x[y.argmax()] for x, y in zip(fine, fits, strict=True)]
    start = np.linalg.lstsq(features, best, rcond=None)[0]
    exponents = optimize.minimize(lambda e: losses(e).mean(), start, method="Powell").x
    loss = losses(exponents)
    print("exponents", exponents.round(2).tolist())
    print(
        f"dB below the best weight: mean {loss.mean():.2f}, 9 in 10 within "
        f"{np.quantile(loss, 0.9):.2f}"
    )


if __name__ == "__main__":
    main()
