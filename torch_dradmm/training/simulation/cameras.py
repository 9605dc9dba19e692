"""Random cameras: a blur, what is believed of it, and a sensor with its faults."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from ... import kernels
from . import sensor
from .handheld import Processing
from .scenes import log_uniform
from .shake import camera_shake, random_kernel

KERNEL_SIZE = 63


@dataclass(frozen=True, eq=False)
class SimulatedCamera:
    """Both kernels are `KERNEL_SIZE` wide. The blur wraps around, which wastes no pixel."""

    kernel: np.ndarray
    believed: np.ndarray
    sigma: float
    shot: float = 0.0
    grain: float = 0.0
    mosaic: bool = False
    smoothing: float = 0.0  # the threshold of its own denoiser
    outliers: float = 0.0
    gamma: float = 1.0  # of the tone curve between the light that was blurred and the values
    eight_bits: bool = False
    quality: int | None = None

    def photograph(self, scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        x = self._blurred(scene.clip(0) ** self.gamma).clip(0) ** (1 / self.gamma)
        x = sensor.with_noise(x, rng, self.sigma, self.grain, self.shot)
        x = sensor.demosaiced(x) if self.mosaic and x.ndim == 3 else x
        x = sensor.denoised(x, self.smoothing) if self.smoothing else x
        x = sensor.with_outliers(x, rng, self.outliers) if self.outliers else x
        return sensor.stored(x, self.quality) / 255 if self.eight_bits else x

    def shown(self, scene: np.ndarray) -> np.ndarray:
        """The values that it would deliver without blur, noise or clipping."""
        return scene

    def _blurred(self, scene: np.ndarray) -> np.ndarray:
        # A wrong kernel's centre is arbitrary, so the true one is moved to where it is believed.
        centres = [np.array(ndimage.center_of_mass(k)) for k in (self.believed, self.kernel)]
        shift, shape = centres[0] - centres[1] - KERNEL_SIZE // 2, scene.shape[:2]
        transfer = ndimage.fourier_shift(fft.rfft2(self.kernel, shape), shift, shape[1])
        spectrum = fft.rfft2(scene, axes=(0, 1))
        return fft.irfft2((spectrum.T * transfer.T).T, shape, axes=(0, 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class HandheldCamera(SimulatedCamera):
    """Its scene is light, and its own `processing` makes the values."""

    processing: Processing

    def photograph(self, scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.processing.file(self._blurred(scene).clip(0), rng) / 255

    def shown(self, scene: np.ndarray) -> np.ndarray:
        return self.processing.sharpened(self.processing.response.to_values(scene))


def centred(kernel: np.ndarray) -> np.ndarray:
    before = [KERNEL_SIZE // 2 - size // 2 for size in kernel.shape]
    after = [KERNEL_SIZE - size - first for size, first in zip(kernel.shape, before, strict=True)]
    return np.pad(kernel / kernel.sum(), list(zip(before, after, strict=True)))


def random_blur(rng: np.random.Generator) -> np.ndarray:
    choice = rng.random()
    if choice < 0.06:
        return centred(camera_shake(rng, 2 * int(rng.integers(16, KERNEL_SIZE // 2)) + 1))
    if choice < 0.08:
        return centred(kernels.disk(rng.uniform(7, 22)).numpy())
    return centred(np.ones((1, 1)) if choice < 0.1 else random_kernel(rng))


def mistaken(rng: np.random.Generator, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A true kernel and an estimate of it: too soft or thin, askew, uneven, cut off or hazy."""
    believed, width = kernel, rng.uniform(0.3, 0.75)
    if rng.random() < 0.5:
        believed = ndimage.gaussian_filter(believed, width)
    elif rng.random() < 0.7:
        kernel = ndimage.gaussian_filter(kernel, width)
    if rng.random() < 0.25:  # as in another part of the frame
        matrix, centre = np.eye(2) + rng.normal(0, 0.05, (2, 2)), np.full(2, len(kernel) // 2)
        believed = ndimage.affine_transform(believed, matrix, centre - matrix @ centre, order=1)
    believed = believed * rng.lognormal(0, rng.uniform(0.05, 0.5), kernel.shape)
    if rng.random() < 0.35:
        believed = believed * (believed > rng.uniform(0.01, 0.08) * believed.max())
    if rng.random() < 0.35:
        haze = ndimage.gaussian_filter(kernel, rng.uniform(1.5, 4)) * rng.uniform(0, 0.08)
        if rng.random() < 0.5:
            kernel = kernel + haze
        else:
            believed = believed + haze * rng.exponential(1, kernel.shape)
    return kernel / kernel.sum(), believed / believed.sum()


def random_camera(rng: np.random.Generator, kernel: np.ndarray, colour: bool) -> SimulatedCamera:
    """Half have white noise; the others are as a camera's own processing leaves it."""
    choice = rng.random() + 0.15 * colour
    faint = log_uniform(rng, 0.001, 0.015)
    camera = SimulatedCamera(kernel, kernel, faint, eight_bits=True)
    if choice < 0.55:
        low, high = (0.001, 0.1) if rng.random() < 0.45 else (0.004, 0.04)
        camera = replace(camera, sigma=log_uniform(rng, low, high), eight_bits=rng.random() < 0.4)
    elif choice < 0.6:
        camera = replace(camera, shot=log_uniform(rng, 2e-5, 3e-3), mosaic=rng.random() < 0.6)
    elif choice < 0.74:
        camera = replace(camera, sigma=log_uniform(rng, 0.002, 0.03), grain=rng.uniform(0.4, 1.2))
    elif choice < 0.8:
        smoothing = faint * rng.uniform(1, 3)
        camera = replace(camera, shot=faint**2 * 2, mosaic=True, smoothing=smoothing)
    else:
        camera = replace(camera, quality=int(rng.uniform(55, 98)), mosaic=rng.random() < 0.4)
        camera = replace(camera, grain=rng.uniform(0.4, 0.9)) if rng.random() < 0.2 else camera
    if rng.random() < 0.1:
        camera = replace(camera, outliers=log_uniform(rng, 1e-4, 1e-2))
    if kernel.max() < 0.9 and rng.random() < 0.3:
        kernel, believed = mistaken(rng, kernel)
        if rng.random() < 0.7:  # stronger noise would hide the mistake
            camera = replace(camera, sigma=min(camera.sigma, log_uniform(rng, 0.002, 0.012)))
        gamma = rng.uniform(1, 2.2) if choice > 0.55 and rng.random() < 0.25 else 1.0
        camera = replace(camera, kernel=kernel, believed=believed, gamma=gamma)
    return camera
