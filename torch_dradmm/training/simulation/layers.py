"""Simulated scenes in layers that hide each other, each with its own defocus or motion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from ... import kernels
from . import streets
from .handheld import Processing, Response, blurred
from .patches import Patches
from .scenes import log_uniform
from .shake import aperture, camera_shake, tremor

_SHARP = np.ones((1, 1))


@dataclass(frozen=True, eq=False)
class Layer:
    """Its blur goes over from the first of its kernels to the second."""

    light: np.ndarray
    cover: np.ndarray | None  # None for the background
    kernels: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class LayeredShot:
    """All pictures are `(H, W)`."""

    picture: np.ndarray  # 8 bits
    truth: np.ndarray  # in [0, 1], at the middle of the exposure
    kernels: list[np.ndarray]
    shares: np.ndarray  # (kernels, H, W): of each in a pixel's blur


def layered_shot(rng: np.random.Generator, patches: Patches, size: int) -> LayeredShot:
    response = Response.linear() if rng.random() < 0.35 else Response.drawn(rng)
    layers = _layers(rng, patches, response, size)
    light = exposure = np.zeros((size, size), np.float32)
    shares: list[np.ndarray] = []
    for layer in layers:
        second = (0.5 + 0.6 * streets.smooth_field(rng, size, int(rng.integers(2, 4)))).clip(0, 1)

        def spread(x: np.ndarray, layer: Layer = layer, second: np.ndarray = second) -> np.ndarray:
            first, other = layer.kernels
            near = blurred(x, first)
            return near if other is first else near + second * (blurred(x, other) - near)

        cover = np.ones_like(light) if layer.cover is None else layer.cover
        veil = cover if layer.cover is None else spread(cover)
        exposure = exposure * (1 - veil) + spread(cover * layer.light)
        light = light + cover * (layer.light - light)
        # A thin veil already changes what lies behind it.
        own = veil if layer.kernels[0].size == 1 else (4 * veil).clip(0, 1)
        shares = [share * (1 - own) for share in shares] + [own * (1 - second), own * second]
    camera = Processing.drawn(rng, response, clean=rng.random() < 0.1)
    truth = camera.sharpened(response.to_values(light)).clip(0, 1)
    every = [kernel for layer in layers for kernel in layer.kernels]
    return LayeredShot(camera.file(exposure, rng), truth, every, np.stack(shares))


def _layers(
    rng: np.random.Generator, patches: Patches, response: Response, size: int
) -> list[Layer]:
    mix, sharp = rng.dirichlet([3, 5, 2]).astype(np.float32), (_SHARP, _SHARP)

    def photograph() -> np.ndarray:
        return streets.outdoors(rng, patches, size) @ mix

    choice = rng.random()
    if choice < 0.04 and patches.leaf_count:  # soft shadows and stars are no blur
        page = response.to_light(streets.screen(rng, size, size) @ mix)
        return [Layer(page if choice < 0.03 else streets.sky(rng, size) @ mix, None, sharp)]
    behind = response.to_light(photograph())
    behind = (streets.by_night if rng.random() < 0.12 else streets.by_day)(rng, behind)
    if choice < 0.1:
        return [Layer(behind, None, sharp)]
    if choice < 0.19:
        return [Layer(behind, None, (_shake(rng),) * 2)]
    if choice < 0.4:
        return [Layer(behind, None, _defocus(rng))]
    texture = photograph()

    def subject() -> np.ndarray:
        """Clothes and paint are plainer than whole scenes."""
        own = np.roll(texture, rng.integers(size, size=2), (0, 1))
        level = np.float32(rng.uniform(0.03, 0.85))
        return response.to_light(level + np.float32(log_uniform(rng, 0.15, 1)) * (own - own.mean()))

    if choice < 0.6:
        near, far = [(sharp, _defocus(rng))[int(rng.random() < p)] for p in (0.6, 0.8)]
        cover = streets.silhouette(rng, size) if rng.random() < 0.5 else _figure(rng, size)
        return [Layer(behind, None, far), Layer(subject(), cover.astype(np.float32), near)]
    # Most things move along the ground.
    angle = rng.normal(0, 14) if rng.random() < 0.6 else rng.uniform(0, 180)
    layers = [Layer(behind, None, sharp if rng.random() < 0.88 else _motion(rng, angle))]
    for _ in range(rng.integers(1, 4)):
        moves = rng.random() < 0.88
        layers.append(Layer(subject(), _figure(rng, size), _motion(rng, angle) if moves else sharp))
    return layers


def _figure(rng: np.random.Generator, size: int) -> np.ndarray:
    """A body with a few limbs, in [0, 1]."""
    sheet, joints = Image.new("L", (2 * size, 2 * size)), [rng.uniform(0.2, 1.8, 2) * size]
    pen, girth = ImageDraw.Draw(sheet), size * log_uniform(rng, 0.15, 0.7)
    upright = rng.random() < 0.6
    for count in range(rng.integers(2, 8)):
        start, width = (
            joints[rng.integers(len(joints))],
            girth * (rng.uniform(0.15, 0.6) if count else 1),
        )
        joints.append(start + girth * rng.normal(0, (0.5 if upright else 1.3, 1.3)))
        pen.line([tuple(start), tuple(joints[-1])], 255, int(width))
        for joint in (start, joints[-1]):
            pen.ellipse([*(joint - width / 2), *(joint + width / 2)], 255)
    return np.asarray(sheet.reduce(2), np.float32) / 255


def _defocus(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The depth may change along a surface."""

    def lens(radius: float) -> np.ndarray:
        if rng.random() < 0.1:
            return kernels.gaussian(radius / 2).numpy()
        return ndimage.gaussian_filter(np.pad(aperture(rng, radius), 2), rng.uniform(0.2, 0.9))

    radius = log_uniform(rng, 1.1, 11 if rng.random() < 0.6 else 5)
    first = lens(radius)
    return first, first if rng.random() < 0.5 else lens(radius * log_uniform(rng, 0.6, 1))


def _motion(rng: np.random.Generator, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The parts of a body move at different speeds, and not quite straight."""

    def trail(move: complex) -> np.ndarray:
        times = np.linspace(-0.5, 0.5, 96)
        path = move * (times + complex(*rng.normal(0, 0.15, 2)) * times**2)
        places = np.arange(-int(abs(path).max()) - 1, int(abs(path).max()) + 2)
        down, across = ((1 - abs(places - x[:, None])).clip(0) for x in (path.imag, path.real))
        return down.T @ across / len(times)

    move = log_uniform(rng, 5, 40) * np.exp(1j * np.radians(angle + rng.normal(0, 6)))
    first = trail(move)
    return first, first if rng.random() < 0.4 else trail(move * complex(*rng.normal((1, 0), 0.25)))


def _shake(rng: np.random.Generator) -> np.ndarray:
    side = 2 * int(log_uniform(rng, 2.5, 16)) + 1
    kernel = np.pad((camera_shake if rng.random() < 0.5 else tremor)(rng, side), side // 3)
    offset = len(kernel) // 2 - np.round(ndimage.center_of_mass(kernel)).astype(int)
    return np.roll(kernel, offset, (0, 1))
