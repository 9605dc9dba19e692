"""Random blur kernels: camera shake, Gaussians, defocus and straight motion."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ... import kernels

LARGEST = 31


def camera_shake(rng: np.random.Generator, size: int) -> np.ndarray:
    """The trace of a hand that wanders and lingers, softened by the lens; `(size, size)`."""
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 1500)), rng.uniform(25, 150))
    path = velocity[:, 250:-250].cumsum(1)
    exposure = np.exp(6 * ndimage.gaussian_filter1d(rng.normal(size=1000), 25))
    path -= np.average(path, 1, exposure)[:, None]
    path *= rng.uniform(0.7, 1) * (size // 2 - 1) / abs(path).max()
    edges = (np.arange(4 * size + 1) - 2 * size) / 4
    fine = np.histogram2d(path[0], path[1], bins=(edges, edges), weights=exposure)[0]
    fine = ndimage.gaussian_filter(fine, 4 * rng.uniform(0.2, 0.7), mode="constant")
    kernel = fine.reshape(size, 4, size, 4).sum((1, 3))
    return kernel / kernel.sum()


def random_kernel(rng: np.random.Generator) -> np.ndarray:
    """A kernel of odd sizes up to `LARGEST` that sums to 1."""
    choice = rng.random()
    if choice < 0.62:
        return camera_shake(rng, 2 * int(rng.integers(4, LARGEST // 2 + 1)) + 1)
    if choice < 0.78:
        return kernels.gaussian(list(rng.uniform(0.5, 3) * rng.uniform(0.8, 1.2, 2))).numpy()
    if choice < 0.88:
        return kernels.disk(rng.uniform(1, 7)).numpy()
    if choice < 0.96:
        return kernels.motion(rng.uniform(3, 25), rng.uniform(0, 180)).numpy()
    return np.ones((1, 1))


def tremor(rng: np.random.Generator, size: int) -> np.ndarray:
    """The trace of a hand that drifts and trembles, as a few waves; `(size, size)`."""
    times = np.linspace(0, 1, 600)[:, None]
    cycles = np.exp(rng.uniform(np.log(0.1), np.log(4), (5, 1, 1)))
    heights = rng.normal(size=(5, 1, 2)) * (cycles + 0.3) ** -rng.uniform(0.8, 2.5)
    path = (heights * np.sin(2 * np.pi * (cycles * times + rng.random((5, 1, 2))))).sum(0)
    path = path / np.ptp(path, axis=0).max() + times * rng.normal(0, rng.choice([0, 0.5, 2]), 2)
    turned = (path @ [1, 1j * rng.uniform(0.3, 1)]) * np.exp(2j * np.pi * rng.random())
    path = np.stack([turned.real, turned.imag])
    path -= (path.max(1, keepdims=True) + path.min(1, keepdims=True)) / 2
    path *= (size // 2 - rng.uniform(0, 0.9)) / abs(path).max()
    down, across = (1 - abs(np.arange(size) - size // 2 - path[..., None])).clip(0)
    return down.T @ across / len(times)


def aperture(rng: np.random.Generator, radius: float) -> np.ndarray:
    """Defocus: a disk, or a polygon whose rim is brighter or fainter than its middle."""
    if rng.random() < 0.5:
        return kernels.disk(radius).numpy()
    down, across = np.mgrid[(slice(-int(radius) - 1, int(radius) + 2),) * 2]
    sector = 2 * np.pi / rng.choice([5, 6, 7, 9, 60])
    angle = (np.arctan2(down, across) + rng.uniform(0, sector)) % sector - sector / 2
    distance = np.hypot(down, across) * np.cos(angle)
    kernel = (radius + 0.5 - distance).clip(0, 1) * np.exp(rng.normal(0, 0.6) * distance / radius)
    return kernel / kernel.sum()
