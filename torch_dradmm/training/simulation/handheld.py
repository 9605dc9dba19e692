"""A simulated handheld camera, from the light of a scene to the values in its file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ... import kernels
from . import sensor
from .scenes import log_uniform
from .shake import aperture, camera_shake, tremor

_LEVELS = np.linspace(0, 1, 1025)
LONGEST = 101


@dataclass(frozen=True, eq=False)
class Response:
    """A tone curve as a table. Its shapes are more varied than those that `ToneCurve` can take."""

    light: np.ndarray  # for each of `_LEVELS`

    @staticmethod
    def linear() -> Response:
        return Response(_LEVELS)

    @staticmethod
    def drawn(rng: np.random.Generator) -> Response:
        toe = rng.choice([0.003, 0.055, 0.1], p=[0.45, 0.45, 0.1])
        gamma = rng.normal(2.2, 0.17) + 3.5 * toe
        light = (_LEVELS + toe) ** gamma - toe**gamma
        values = _LEVELS
        if rng.random() < 0.8:  # more contrast in the middle tones
            values = values + rng.uniform(0, 0.7) * (values**2 * (3 - 2 * values) - values)
        if rng.random() < 0.35:  # a shoulder
            values = values + rng.uniform(0, 0.25) * (values - values**3)
        return Response(np.interp(_LEVELS, values, light / light[-1]))

    @property
    def is_linear(self) -> bool:
        return self.light is _LEVELS

    def to_light(self, values: np.ndarray) -> np.ndarray:
        return _looked_up(self.light, values)

    def to_values(self, light: np.ndarray) -> np.ndarray:
        """Above white, it goes on straight."""
        # The curve is steep near black, and so is tabulated in the square root of the light.
        inside = _looked_up(np.interp(_LEVELS**2, self.light, _LEVELS), np.sqrt(light.clip(0)))
        return inside + (light - 1).clip(0) / np.float32(self.slope(np.ones(1))[0])

    def slope(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, _LEVELS, np.gradient(self.light, _LEVELS))


def _looked_up(table: np.ndarray, x: np.ndarray) -> np.ndarray:
    place = x.clip(0, 1) * np.float32(len(table) - 1)
    index = place.astype(np.int32)
    steps = np.diff(table, append=table[-1]).astype(np.float32)
    return table.astype(np.float32)[index] + (place - np.floor(place)) * steps[index]


def handheld_blur(rng: np.random.Generator, longest: int) -> np.ndarray:
    """Mostly a shake; else straight motion, defocus, a soft lens or no blur."""
    choice = rng.random()
    length = log_uniform(rng, 4 if rng.random() < 0.3 else longest / 4, longest)
    side = 2 * int(length / 2) + 1
    if choice < 0.13:
        return np.ones((1, 1))
    if choice < 0.17:
        return kernels.gaussian(list(log_uniform(rng, 0.7, 3) * rng.uniform(0.85, 1.15, 2))).numpy()
    if choice < 0.28:
        kernel = aperture(rng, min(length, 64) / 2)
    elif choice < 0.35:
        kernel = kernels.motion(length, rng.uniform(0, 180)).numpy()
    else:
        kernel = camera_shake(rng, max(side, 5)) if choice < 0.62 else tremor(rng, side)
    if rng.random() < (0.3 if choice < 0.28 else 0.07):
        kernel = ndimage.gaussian_filter(np.pad(kernel, 3), log_uniform(rng, 0.4, 1.3))
    return kernel / kernel.sum()


def elsewhere(rng: np.random.Generator, kernel: np.ndarray) -> np.ndarray:
    """The kernel in another part of the frame, where the camera's roll has reshaped it."""
    kernel = np.pad(kernel, max(kernel.shape) // 6 + 1)
    matrix = np.eye(2) + rng.normal(0, log_uniform(rng, 0.04, 0.3), (2, 2)).clip(-0.4, 0.4)
    middle = np.array(kernel.shape) // 2
    warped = ndimage.affine_transform(kernel, matrix, middle - matrix @ middle, order=1)
    return warped / warped.sum()


def blurred(light: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """`light` is `(H, W)` or `(H, W, 3)`, and is taken to be mirrored beyond its edges."""
    if kernel.size == 1:
        return light
    planes, (rows, columns) = np.atleast_3d(light).transpose(2, 0, 1), kernel.shape
    padded = np.pad(planes, ((0, 0), (rows // 2,) * 2, (columns // 2,) * 2), "reflect")
    grid = [fft.next_fast_len(n, real=True) for n in padded.shape[1:]]
    product = fft.rfft2(padded, grid) * fft.rfft2(kernel.astype(light.dtype), grid)
    inside = fft.irfft2(product, grid)[:, rows - 1 : padded.shape[1], columns - 1 : padded.shape[2]]
    return inside.transpose(1, 2, 0).reshape(light.shape).clip(0)


@dataclass(frozen=True, eq=False)
class Processing:
    """What a camera does to the light that reaches its sensor."""

    response: Response
    read_noise: float
    shot_noise: float  # its standard deviation at white
    grain: float = 0.0
    mosaic: bool = False
    smoothing: float = 0.0
    sharpening: float = 0.0
    outliers: float = 0.0
    quality: int | None = None

    @staticmethod
    def drawn(rng: np.random.Generator, response: Response, clean: bool = False) -> Processing:
        """A `clean` one is a screen's, or a renderer's."""
        if clean:
            return Processing(response, 0, 0)
        shot = log_uniform(rng, 0.002, 0.04)
        read = shot * log_uniform(rng, 0.03, 0.2)
        if response.is_linear and rng.random() < 0.7:
            read, shot = log_uniform(rng, 0.002, 0.012 if rng.random() < 0.8 else 0.05), 0
        return Processing(
            response,
            read,
            shot,
            grain=rng.uniform(0.4, 1.1) * (rng.random() < 0.45),
            mosaic=rng.random() < 0.3,
            smoothing=shot * rng.uniform(0.5, 2) * (rng.random() < 0.25),
            sharpening=rng.uniform(0, 0.9) * (rng.random() < 0.4 and not response.is_linear),
            outliers=log_uniform(rng, 1e-5, 3e-3) * (rng.random() < 0.03),
            quality=int(rng.uniform(70, 98)) if rng.random() < 0.6 else None,
        )

    def sharpened(self, values: np.ndarray) -> np.ndarray:
        if not self.sharpening:
            return values
        shown = values.clip(max=1)
        return values + self.sharpening * (shown - ndimage.gaussian_filter(shown, 1, axes=(0, 1)))

    def file(self, light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The 8-bit picture."""
        light = sensor.with_noise(light, rng, self.read_noise, self.grain, self.shot_noise**2)
        light = light.clip(0, 1).astype(np.float32)
        light = sensor.demosaiced(light) if self.mosaic and light.ndim == 3 else light
        values = self.response.to_values(light)
        values = sensor.denoised(values, self.smoothing) if self.smoothing else values
        values = sensor.with_outliers(values, rng, self.outliers) if self.outliers else values
        return sensor.stored(self.sharpened(values), self.quality)
