"""PSNR of `deblur` with real borders: defaults against the best weight; the trained priors."""

import itertools

import numpy as np
from skimage.transform import downscale_local_mean

import torch_dradmm as dr
from torch_dradmm.training.scores import psnr
from torch_dradmm.training.simulation.sensor import photographed, with_noise

from .common import arguments, sample_images, shake_kernels, table


def observations(images, kernels, sigma):
    """The valid part of each convolution with noise, its kernel, and the matching crop."""
    rng = np.random.default_rng(0)
    for image, kernel in itertools.product(images, kernels):
        blurred, truth = photographed(image, kernel, sigma, rng)
        yield blurred, kernel, truth


def best_weight_psnr(b, kernel, truth, weight):
    """Climb over weights a factor √2 apart, against the truth."""
    scores = {}

    def score(step):
        if step not in scores:
            scores[step] = psnr(
                dr.deblur(b, kernel, weight=weight * 2 ** (step / 2), rtol=5e-3), truth
            )
        return scores[step]

    at = 0
    while (better := max((at, at - 1, at + 1), key=score)) != at:
        at = better
    return scores[at]


def tv_row(name, images, kernels, sigma):
    rows = []
    for b, kernel, truth in observations(images, kernels, sigma):
        sharp, solution = dr.deblur(b, kernel, return_solution=True)
        tight = dr.deblur(b, kernel, tol=solution.tolerance.item() / 5)
        default, converged = psnr(sharp, truth), psnr(tight, truth)
        best = best_weight_psnr(b, kernel, truth, solution.weight.item())
        rows.append(
            (
                default,
                best,
                abs(default - converged),
                solution.noise.item() / sigma,
                solution.iterations.item(),
            )
        )
    default, best, _, noise, iterations = np.mean(rows, 0)
    early = max(row[2] for row in rows)
    return (
        name,
        sigma,
        f"{default:.2f}",
        f"{best:.2f}",
        f"{early:.3f}",
        f"{noise:.2f}",
        f"{iterations:.0f}",
    )


def prior_row(name, images, kernels, sigma):
    cases = list(observations(images, kernels, sigma))
    scores = (
        np.mean([psnr(dr.deblur(b, kernel, prior=prior), truth) for b, kernel, truth in cases])
        for prior in ("tv", "convex", "learned")
    )
    return name, sigma, *(f"{score:.2f}" for score in scores)


def sampling_rows(images):
    """Jobs without a blur to speak of, beside each recipe's default prior."""
    rng = np.random.default_rng(0)
    known = [rng.random(image.shape) < 0.4 for image in images]
    hole = np.ones(images[0].shape, bool)
    hole[100:124, 60:200] = False
    jobs = {
        "denoise, σ = 0.05": lambda x, i, **o: dr.denoise(
            with_noise(x, rng, 0.05).astype("f4"), **o
        ),
        "inpaint, 40% known": lambda x, i, **o: dr.inpaint(x, known[i], **o),
        "inpaint, a hole of 24 × 140": lambda x, i, **o: dr.inpaint(x, hole, **o),
        "superresolve, 2×": lambda x, i, **o: dr.superresolve(downscale_local_mean(x, 2), 2, **o),
    }
    for name, job in jobs.items():
        choices = {}, {"prior": "convex"}, {"prior": "learned"}
        scores = [np.mean([psnr(job(x, i, **o), x) for i, x in enumerate(images)]) for o in choices]
        yield name, *(f"{score:.2f}" for score in scores)


def main():
    options = arguments(__doc__, "tv", "priors", "sampling")
    images, shakes = sample_images(options.images), shake_kernels(options.kernels)
    gaussian, disk = [dr.kernels.gaussian(1.6).numpy()], [dr.kernels.disk(4).numpy()]
    cases = [("camera shake", images, shakes, sigma) for sigma in (0.002, 0.01, 0.03, 0.1)]
    for name, kernels in (("Gaussian 1.6", gaussian), ("disk 4", disk)):
        cases += [(name, images, kernels, sigma) for sigma in (0.002, 0.01, 0.1)]
    if "tv" in options.only:
        header = (
            "blur",
            "σ",
            "default, dB",
            "best weight, dB",
            "from converged, worst dB",
            "σ̂ / σ",
            "iterations",
        )
        table("quality-tv", header, (tv_row(*case) for case in cases))
    if "priors" in options.only:
        header = "blur", "σ", "tv, dB", "convex, dB", "learned, dB"
        table("quality-priors", header, (prior_row(*case) for case in cases))
    if "sampling" in options.only:
        table(
            "quality-sampling",
            ("job", "default, dB", "convex, dB", "learned, dB"),
            sampling_rows(images),
        )


if __name__ == "__main__":
    main()
