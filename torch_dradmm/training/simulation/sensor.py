"""A simulated camera, stage by stage. Pictures are NumPy arrays `(H, W)` or `(H, W, 3)`."""

from __future__ import annotations

import io

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image
from scipy import ndimage, signal


def exposed(scene: np.ndarray, psf: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The blur that a frame cuts off, and the sharp scene within that frame."""
    kernel = np.asarray(psf)
    psf = kernel.reshape(kernel.shape + (1,) * (scene.ndim - kernel.ndim))
    blurred = signal.fftconvolve(scene, psf, "valid")
    sizes = zip(kernel.shape, blurred.shape, strict=False)
    return blurred, scene[tuple(slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in sizes)]


def photographed(
    scene: np.ndarray, psf: ArrayLike, sigma: float, rng: np.random.Generator | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`exposed`, with white noise, in the scene's precision."""
    blurred, shown = exposed(scene, psf)
    return with_noise(blurred, rng or np.random.default_rng(0), sigma).astype(scene.dtype), shown


def with_lights(scene: np.ndarray, share: float = 0.02, gain: float = 4.0) -> np.ndarray:
    """The scene with its brightest parts far above the sensor's range."""
    return np.where(scene > np.quantile(scene, 1 - share), gain * scene, scene)


def with_noise(
    x: np.ndarray, rng: np.random.Generator, sigma: float, grain: float = 0.0, shot: float = 0.0
) -> np.ndarray:
    """Add noise of variance sigma² + shot · x, correlated over `grain` pixels."""
    noise = rng.standard_normal(x.shape)
    if grain:
        noise = ndimage.gaussian_filter(noise, grain, axes=(0, 1))
        noise /= noise.std()
    return x + np.sqrt(sigma**2 + shot * x.clip(0)) * noise


def with_outliers(x: np.ndarray, rng: np.random.Generator, share: float) -> np.ndarray:
    """Give a share of the values a random one."""
    return np.where(rng.random(x.shape) < share, rng.random(x.shape), x)


def demosaiced(x: np.ndarray) -> np.ndarray:
    """Keep one colour at each pixel, as a Bayer filter does, and interpolate colour differences."""
    rows, columns = np.indices(x.shape[:2]) % 2
    red, green, blue = (rows + columns == count for count in range(3))
    cross, tent = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4, np.array([0.5, 1, 0.5])
    g = ndimage.convolve(x[..., 1] * green, cross, mode="mirror")
    r, b = (
        g + ndimage.convolve((x[..., channel] - g) * sites, np.outer(tent, tent), mode="mirror")
        for channel, sites in ((0, red), (2, blue))
    )
    return np.dstack([r, g, b])


def denoised(x: np.ndarray, sigma: float) -> np.ndarray:
    """Smooth whatever differs from its surroundings by little more than `sigma`."""
    smooth = ndimage.gaussian_filter(x, 1.0, axes=(0, 1))
    activity = ndimage.gaussian_filter((x - smooth) ** 2, 1.5, axes=(0, 1))
    return smooth + (x - smooth) * activity / (activity + sigma**2)


def stored(x: np.ndarray, quality: int | None = None) -> np.ndarray:
    """The 8-bit picture in a lossless file or, with a `quality`, in a JPEG."""
    pixels = (255 * x.clip(0, 1)).round().astype(np.uint8)
    if quality is None:
        return pixels
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))
