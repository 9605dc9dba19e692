"""Test photographs as cameras deliver them, each with its kernel and a way to score a result."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize, signal
from skimage.io import imread

from torch_dradmm.training.scores import psnr
from torch_dradmm.training.simulation import sensor as camera

_MARGIN, _REACH = 20, 10  # the rim that is not scored; the largest shift that is searched


@dataclass(frozen=True)
class Case:
    picture: np.ndarray  # 8 bits, with any channels last
    kernel: np.ndarray
    score: Callable[[np.ndarray], float]

    @property
    def layout(self):
        return {"channel_axis": -1 if self.picture.ndim == 3 else None}


@dataclass(frozen=True)
class Sensor:
    noise: float = 0.005
    grain: float = 0.0  # the width of the Gaussian that correlates the noise
    outliers: float = 0.0  # the share of pixels with arbitrary values
    jpeg: int | None = None
    lights: float = 1.0  # a factor on the brightest 2% of the scene
    kernel_error: float = 0.0  # of each entry, after a slight smoothing


SENSORS = {
    "white": Sensor(noise=0.01),
    "jpeg90": Sensor(jpeg=90),
    "jpeg75": Sensor(jpeg=75),
    "coloured": Sensor(noise=0.01, grain=0.8),
    "clipped": Sensor(lights=4.0),
    "outliers": Sensor(outliers=0.002),
    "wrong-kernel": Sensor(kernel_error=0.3),
}


def registered_psnr(result, truth, reach=_REACH):
    """The PSNR of a grey picture's inside at the best shift: a kernel's centre is arbitrary."""
    margin = max(_MARGIN, reach)
    result, inside = (
        result.clip(0, 1).astype(float),
        truth.clip(0, 1)[margin:-margin, margin:-margin],
    )
    rim = margin - reach
    window = result[rim : len(result) - rim, rim : result.shape[1] - rim]
    errors = signal.correlate(window**2, np.ones_like(inside), "valid")
    errors -= 2 * signal.correlate(window, inside, "valid")
    whole = reach - np.array(np.unravel_index(errors.argmin(), errors.shape), float)
    spectrum, cut = np.fft.fft2(np.pad(result, 16, "symmetric")), margin + 16

    def loss(shift):
        moved = np.fft.ifft2(ndimage.fourier_shift(spectrum, shift)).real
        return -psnr(moved[cut:-cut, cut:-cut], inside)

    simplex = whole + np.array([[0, 0], [0.4, 0], [0, 0.4]])
    settings = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 1e-3}
    return -optimize.minimize(loss, whole, method="Nelder-Mead", options=settings).fun


def simulate(scene, kernel, sensor, seed):
    rng = np.random.default_rng(seed)
    light, truth = camera.exposed(camera.with_lights(scene, gain=sensor.lights), kernel)
    light = camera.with_noise(light, rng, sensor.noise, sensor.grain)
    light = camera.with_outliers(light, rng, sensor.outliers) if sensor.outliers else light
    picture = camera.stored(light, sensor.jpeg)
    reach = max(_REACH, max(kernel.shape) // 3)
    case = Case(picture, _unit(kernel), lambda result: registered_psnr(result, truth, reach))
    if not sensor.kernel_error:
        return case
    errors = rng.lognormal(0, sensor.kernel_error, kernel.shape)
    return replace(case, kernel=_unit(ndimage.gaussian_filter(kernel, 0.5) * errors))


def simulated_set(images, kernels, sensor):
    """Each picture with two of the four kernels."""
    pairs = [(0, 3), (1, 2), (0, 1)]
    return [
        simulate(image.astype(float), kernels[j], sensor, seed=10 * (i + 1) + j)
        for i, image in enumerate(images)
        for j in pairs[i % 3]
    ]


def captures(folder):
    """Levin et al.'s photographs, as `sceneI_kernelJ.png` beside `sceneI.png` and `kernelJ.png`."""

    def case(path):
        scene, kernel = (path.with_stem(part) for part in path.stem.split("_"))
        return Case(_read(path), _kernel(kernel), lambda x: registered_psnr(x, _read(scene) / 255))

    return [case(path) for path in sorted(folder.glob("scene*_kernel*.png"))]


def nights(folder):
    """Cho, Wang and Lee's scenes: folders with `blurred.png`, `psf.png` and `truth.png`."""

    def case(at):
        truth = _read(at / "truth.png")[25:-25, 25:-25] / 255
        picture, kernel = _read(at / "blurred.png"), _kernel(at / "psf.png")
        return Case(picture, kernel, lambda result: psnr(result[25:-25, 25:-25], truth))

    return [case(path.parent) for path in sorted(folder.glob("*/truth.png"))]


def _read(path):
    pixels = imread(path)
    return pixels if pixels.ndim == 2 else pixels[..., :3]


def _kernel(path):
    pixels = _read(path)
    return _unit(pixels if pixels.ndim == 2 else pixels[..., 0])


def _unit(kernel):
    return (kernel / kernel.sum()).astype("float32")
