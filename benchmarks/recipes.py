"""Every recipe with its defaults, at a realistic size, beside its usual baseline."""

import itertools
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from skimage import data, restoration, transform

import torch_dradmm as dr
from torch_dradmm.training.scores import psnr
from torch_dradmm.training.simulation.sensor import exposed, with_noise

from .common import arguments, sample_images, shake_kernels, table, timed
from .peers.race import Task

rng = np.random.default_rng(0)
camera = sample_images(None)[0]
shake = shake_kernels(None)[1]


def noisy(x, sigma):
    return with_noise(x, rng, sigma).astype("float32")


def blurred(x, kernel):
    return exposed(np.pad(x, [(n // 2, n // 2) for n in kernel.shape], "reflect"), kernel)[0]


def richardson_lucy(b, kernel, truth):
    """On a padded image, and stopped at its best against the truth."""
    margin = max(kernel.shape)
    padded, inner = np.pad(b.clip(0), margin, "edge"), (slice(margin, -margin),) * b.ndim
    results = (
        restoration.richardson_lucy(padded, kernel, n, clip=False)[inner] for n in (5, 15, 40)
    )
    return max(results, key=lambda x: psnr(x, truth))


def deblur_gaussian():
    b = noisy(blurred(camera, shake), 0.01)
    return (
        camera,
        "Richardson–Lucy",
        richardson_lucy(b, shake, camera),
        lambda **o: dr.deblur(b, shake, **o),
    )


def deblur_poisson():
    b = rng.poisson(200 * blurred(camera, shake).clip(0)).astype("float32") / 200
    return (
        camera,
        "Richardson–Lucy",
        richardson_lucy(b, shake, camera),
        lambda **o: dr.deblur(b, shake, noise="poisson", **o),
    )


def deblur_impulse():
    b = noisy(blurred(camera, shake), 0.005)
    b = np.where(rng.random(b.shape) < 0.1, rng.integers(2, size=b.shape), b).astype("float32")
    baseline = richardson_lucy(ndimage.median_filter(b, 3), shake, camera)
    return (
        camera,
        "median, Richardson–Lucy",
        baseline,
        lambda **o: dr.deblur(b, shake, noise="impulse", **o),
    )


def deblur_stack():
    cells = ndimage.gaussian_filter(rng.standard_normal((64, 128, 128)), (2, 4, 4))
    truth = (0.1 + 0.7 * (cells > cells.std())).astype("float32")
    kernel = dr.kernels.gaussian([1.5, 1.5, 1.5]).numpy()
    b = noisy(blurred(truth, kernel), 0.02)
    return (
        truth,
        "Richardson–Lucy",
        richardson_lucy(b, kernel, truth),
        lambda **o: dr.deblur(b, kernel, spacing=(2, 1, 1), **o),
    )


def denoise():
    b = noisy(camera, 0.08)
    baseline = restoration.denoise_wavelet(b, rescale_sigma=True)
    return camera, "wavelet shrinkage", baseline, lambda **o: dr.denoise(b, **o)


def inpaint():
    known = rng.random(camera.shape) < 0.4
    b = noisy(camera, 0.01) * known
    baseline = restoration.inpaint_biharmonic(b, ~known)
    return camera, "biharmonic", baseline, lambda **o: dr.inpaint(b, known, **o)


def superresolve():
    b = noisy(transform.downscale_local_mean(camera, 2), 0.005)
    return (
        camera,
        "bicubic",
        transform.rescale(b, 2, order=3),
        lambda **o: dr.superresolve(b, 2, **o),
    )


def phantom():
    """The Shepp–Logan phantom with some shading, so that it is not piecewise constant."""
    x = transform.resize(data.shepp_logan_phantom(), (256, 256))
    return (x * (0.6 + 0.4 * ndimage.gaussian_filter(camera, 1))).astype("float32")


def mri(coils):
    truth, grid = phantom(), np.linspace(-1, 1, 256)
    lines = rng.random(256) < 0.12 + np.exp(-((grid / 0.15) ** 2))
    turns = np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = 1 / (grid + 1j * grid[:, None] - 1.7 * turns)
    maps = (maps / np.linalg.norm(maps, axis=0) if coils > 1 else np.ones_like(maps)).astype(
        "complex64"
    )
    scan = dr.ops.MaskedFourier(lines, maps)
    k = scan(torch.from_numpy(truth + 0j)[None, None])[0].numpy()
    k = ((noisy(k.real, 0.007) + 1j * noisy(k.imag, 0.007)) * lines).astype("complex64")
    filled = scan.adjoint(torch.from_numpy(k)[None])[0, 0].abs()
    return (
        truth,
        "zero filling",
        filled,
        lambda **o: dr.reconstruct_mri(k, lines, maps if coils > 1 else None, **o),
    )


def ct():
    truth, angles = phantom(), np.arange(0, 180, 3.0)
    b = noisy(transform.radon(truth, angles), 0.3)
    baseline = transform.iradon(b, angles, filter_name="hann")
    return (
        truth,
        "filtered back-projection",
        baseline,
        lambda **o: dr.reconstruct_ct(b, angles, **o),
    )


def sparse(sigma):
    matrix = noisy(np.zeros((500, 2000)), 500**-0.5)
    truth = np.zeros(2000, "float32")
    truth[rng.choice(2000, 80, replace=False)] = rng.uniform(0.2, 1, 80)
    b = noisy(matrix @ truth, sigma)
    return (
        truth,
        "pseudo-inverse",
        np.linalg.pinv(matrix) @ b,
        lambda **o: dr.sparse_recover(b, matrix, **o),
    )


JOBS = {
    "deblur, 256²": deblur_gaussian,
    "deblur, Poisson": deblur_poisson,
    "deblur, 10% impulses": deblur_impulse,
    "deblur, 64×128×128": deblur_stack,
    "denoise, σ = 0.08": denoise,
    "inpaint, 40% known": inpaint,
    "superresolve, 2×": superresolve,
    "MRI, 1 coil, a quarter of the lines": lambda: mri(1),
    "MRI, 8 coils": lambda: mri(8),
    "CT, 60 views": ct,
    "sparse, 80 of 2000 from 500": lambda: sparse(0),
    "sparse, σ = 0.01": lambda: sparse(0.01),
}


def recipe_row(name):
    truth, baseline_name, baseline, run = JOBS[name]()
    (x, solution), seconds = timed(lambda: run(return_solution=True))
    quality = psnr(abs(x) if np.iscomplexobj(x) else x, truth)
    figures = solution.iterations.item(), f"{seconds:.2f}", f"{quality:.1f}"
    return name, solution.status[0], *figures, f"{psnr(baseline, truth):.1f} ({baseline_name})"


def chambolle_rows(clean):
    """Each solver runs the fewest iterations, on a grid 10% apart, that reach the gap."""
    b, weight = noisy(clean, 0.08), 0.06
    task = Task(b[None], np.ones((1, 1)), weight, neumann=True)
    task.optimum = task.objective(dr.denoise(b.astype(float), weight=weight, rtol=1e-6))
    solvers = {
        "denoise": lambda n: dr.denoise(b, weight=weight, unroll=n),
        "denoise_tv_chambolle": lambda n: restoration.denoise_tv_chambolle(b, weight, 0, n),
    }
    for name, solver in solvers.items():
        counts = (round(20 * 1.1**power) for power in itertools.count())
        steps = next(n for n in counts if task.gap(solver(n)) <= 1e-4)
        yield f"{len(b)}²", name, steps, f"{timed(partial(solver, steps), 15)[1]:.3f}"


def main():
    options = arguments(__doc__, "recipes", "chambolle")
    if "recipes" in options.only:
        recipe_row(next(iter(JOBS)))  # so that no row pays for the imports
        header = "job", "status", "iterations", "seconds", "PSNR, dB", "baseline, dB"
        table("recipes", header, map(recipe_row, JOBS))
    if "chambolle" in options.only:
        rows = (row for x in (camera, data.camera() / 255) for row in chambolle_rows(x))
        table("chambolle", ("size", "solver", "iterations", "seconds"), rows)


if __name__ == "__main__":
    main()
