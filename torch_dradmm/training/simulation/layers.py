"""Simulated scenes in layers that hide each other, each with its own defocus or motion."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage

from ... import kernels
from . import streets
from .handheld import Processing, Response, elsewhere, handheld_blur
from .patches import Patches
from .scenes import log_uniform
from .shake import aperture

SHARP = np.ones((1, 1))
_TAMED = 1.6  # times white: brighter lamps only ring in a linear filter, and not in the real solve
Blur = tuple[np.ndarray, np.ndarray]  # across a layer, the first kernel turns into the second


@dataclass(frozen=True, eq=False)
class Layer:
    light: np.ndarray
    cover: np.ndarray | None  # its opacity; None for the background
    blur: Blur


@dataclass(frozen=True, eq=False)
class LayeredShot:
    """All pictures are `(H, W)`, and wrap around."""

    picture: np.ndarray  # the camera's file, in 8 bits
    exposure: np.ndarray  # the blurred light, without noise and with its lamps tamed
    light: np.ndarray  # the sharp scene, with each layer at its mean position
    camera: Processing
    kernels: list[np.ndarray]  # all that were used, each with its centre of mass in its middle
    shares: np.ndarray  # (kernels, H, W): the share of each in a pixel's blur


def layered_shot(rng: np.random.Generator, patches: Patches, size: int) -> LayeredShot:
    response = Response.linear() if rng.random() < 0.25 else Response.drawn(rng)
    layers = _layers(rng, patches, response, size)
    light, exposures = np.zeros((size, size), np.float32), np.zeros((2, size, size), np.float32)
    every: list[np.ndarray] = []
    shares: list[np.ndarray] = []
    for layer in layers:
        cover = np.ones_like(light) if layer.cover is None else layer.cover
        planes = cover * np.stack([layer.light, layer.light.clip(max=_TAMED), np.ones_like(light)])
        first, second = layer.blur
        blurred = _convolved(planes, first)
        parts = [np.ones_like(light)]
        if second is not first:
            share = (0.5 + 0.5 * streets.smooth_field(rng, size, int(rng.integers(2, 4)))).clip(
                0, 1
            )
            blurred += share * (_convolved(planes, second) - blurred)
            parts = [1 - share, share]
        veil = blurred[2].clip(0, 1)
        exposures = exposures * (1 - veil) + blurred[:2]
        every += layer.blur[: len(parts)]
        shares = [each * (1 - veil) for each in shares] + [each * veil for each in parts]
        light = light + cover * (layer.light - light)
    camera = Processing.drawn(rng, response, clean=every[0].size == 1 and rng.random() < 0.15)
    if (choice := rng.random()) < 0.08:  # the heavy grain of film, or of a phone in the dark
        camera = replace(camera, shot_noise=rng.uniform(0.03, 0.12), grain=rng.uniform(0.4, 1))
    elif choice < 0.2:  # frames of a video: clean, and sharpened hard
        camera = Processing(
            response, 0, log_uniform(rng, 1e-3, 6e-3), sharpening=rng.uniform(0.3, 1.6)
        )
    picture = camera.file(exposures[0].clip(0), rng)
    return LayeredShot(
        picture, exposures[1], light.clip(max=_TAMED), camera, every, np.stack(shares)
    )


def _convolved(planes: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Circular convolution about the kernel's exact centre of mass."""
    if kernel.size == 1:
        return planes.copy()
    grid, (down, across) = planes.shape[1:], ndimage.center_of_mass(kernel)
    turns = fft.fftfreq(grid[0])[:, None] * down + fft.rfftfreq(grid[1]) * across
    otf = fft.rfft2(kernel / kernel.sum(), grid) * np.exp(2j * np.pi * turns)
    return fft.irfft2(fft.rfft2(planes) * otf.astype(np.complex64), grid)


def _layers(
    rng: np.random.Generator, patches: Patches, response: Response, size: int
) -> list[Layer]:
    mix, still = rng.dirichlet([3, 5, 2]).astype(np.float32), (SHARP, SHARP)

    def photograph() -> np.ndarray:
        # The softness of some outdoor scenes is their own, and must not be taken for a shake.
        view = streets.outdoors if rng.random() < 0.45 else streets.busy_view
        return view(rng, patches, size).clip(0, 1) @ mix

    def subject(blur: Blur, far: bool = False) -> Layer:
        """Clothes and faces are often plainer than whole scenes."""
        own = photograph()
        if rng.random() < (0.8 if far else 0.45):
            level, contrast = rng.uniform(0.05, 0.85), log_uniform(rng, 0.2, 1)
            own = (level + contrast * (own - own.mean())).clip(0, 1)
        if rng.random() < 0.22:
            own = own * _cloth(rng, size)
        is_figure = far or rng.random() < 0.55
        cover = _figure(rng, size, far) if is_figure else streets.silhouette(rng, size)
        return Layer(response.to_light(own.astype(np.float32)), cover.astype(np.float32), blur)

    choice = rng.random()
    if choice < 0.04 and patches.leaf_count:  # soft shadows and stars are no blur
        page = response.to_light(streets.screen(rng, size, size) @ mix)
        scene = page if rng.random() < 0.55 else streets.sky(rng, size) @ mix
        blur = still if rng.random() < 0.6 else (handheld_blur(rng, size // 8),) * 2
        return [Layer(scene.astype(np.float32), None, blur)]
    behind = response.to_light(photograph())
    night = rng.random() < (0.04 if response.is_linear else 0.2)
    behind = (streets.by_night if night else streets.by_day)(rng, behind).astype(np.float32)
    if choice < 0.09:
        return [Layer(behind, None, still)]
    if rng.random() < 0.13:  # passers-by before a still camera
        walks = (_own_motion(rng, np.zeros(128, complex), 50) for _ in range(rng.integers(1, 4)))
        return [Layer(behind, None, still), *(subject(walk, far=True) for walk in walks)]
    if choice < 0.32:  # one blur for the whole frame, which a roll may reshape
        kernel = min((handheld_blur(rng, size // 4) for _ in range(2)), key=np.max)
        other = elsewhere(rng, kernel) if kernel.size > 1 and rng.random() < 0.35 else kernel
        if kernel.size > 1 and rng.random() < 0.4:  # a still camera would show this softness too
            behind = ndimage.gaussian_filter(behind, rng.uniform(0.4, 1), mode="wrap")
        layers = [Layer(behind, None, (kernel, other))]
        if rng.random() < 0.15:  # a caption or a date, added later
            ink = streets.lettering(rng, size, size, int(rng.integers(1, 3)))
            layers.append(Layer(np.full_like(behind, rng.choice([0.01, 0.85, 1])), ink, still))
        return layers
    if choice < 0.38:
        return [Layer(behind, None, _defocus(rng))]
    count = int(rng.integers(1, 3))
    if choice < 0.54:  # a shallow depth of field
        far = still if rng.random() < 0.55 else _defocus(rng)
        near = [
            _defocus(rng) if far is still or rng.random() < 0.4 else still for _ in range(count)
        ]
        return [Layer(behind, None, far), *map(subject, near)]
    if choice < 0.64:  # a camera that travels: the nearer a thing, the longer its blur
        scene = [Layer(behind, None, still), *(subject(still) for _ in range(count))]
        blurs = _parallax(rng, len(scene))
        return [replace(layer, blur=blur) for layer, blur in zip(scene, blurs, strict=True)]
    shake = _path(rng, log_uniform(rng, 7, size / 8)) * (rng.random() < 0.8)
    return [
        Layer(behind, None, (_trace(shake),) * 2),
        *(subject(_own_motion(rng, shake)) for _ in range(count)),
    ]


def _figure(rng: np.random.Generator, size: int, far: bool) -> np.ndarray:
    """The opacity of a body with a few limbs."""
    sheet, joints = Image.new("L", (2 * size, 2 * size)), [rng.uniform(0.2, 1.8, 2) * size]
    pen = ImageDraw.Draw(sheet)
    girth = size * (log_uniform(rng, 0.15, 0.5) if far else log_uniform(rng, 0.25, 1.1))
    upright = far or rng.random() < 0.6
    for count in range(rng.integers(2, 8)):
        start = joints[rng.integers(len(joints))]
        width = girth * (rng.uniform(0.15, 0.6) if count else 1)
        joints.append(start + girth * rng.normal(0, (0.5 if upright else 1.3, 1.3)))
        pen.line([tuple(start), tuple(joints[-1])], 255, int(width))
        for joint in (start, joints[-1]):
            pen.ellipse([*(joint - width / 2), *(joint + width / 2)], 255)
    return np.asarray(sheet.reduce(2), np.float32) / 255


def _cloth(rng: np.random.Generator, size: int) -> np.ndarray:
    """The shading of stripes, checks or a knit, bent by folds. It can be mistaken for ringing."""
    places, shade = np.indices((size, size), np.float32), np.ones((size, size))
    for _ in range(rng.integers(1, 3)):
        angle, period = rng.uniform(0, np.pi), log_uniform(rng, 4, 30)
        along = np.cos(angle) * places[0] + np.sin(angle) * places[1]
        along = along + rng.uniform(2, 25) * streets.smooth_field(rng, size, 4)
        along = along + rng.uniform(0, 0.15) * period * streets.smooth_field(rng, size, size // 5)
        wave = np.tanh(log_uniform(rng, 1, 4) * np.sin(2 * np.pi * along / period))
        depth = (rng.uniform(0.1, 0.8) + 0.3 * streets.smooth_field(rng, size, 4)).clip(0, 0.9)
        shade *= 1 - depth * (1 + wave) / 2
    return shade


def _defocus(rng: np.random.Generator) -> Blur:
    """A lens's blur, whose size may change with the depth along a surface."""

    def lens(radius: float) -> np.ndarray:
        if rng.random() < 0.15:
            return kernels.gaussian(radius / 2).numpy()
        if rng.random() < 0.3:  # each colour has its own focus
            disks = [kernels.disk(radius * k).numpy() for k in (1.15, 1, rng.uniform(0.7, 1))]
            kernel = sum(np.pad(disk, (len(disks[0]) - len(disk)) // 2) for disk in disks) / 3
        else:
            kernel = aperture(rng, radius)
        return ndimage.gaussian_filter(np.pad(kernel, 2), rng.uniform(0.1, 0.9))

    radius = log_uniform(rng, 1.3, 12 if rng.random() < 0.7 else 5)
    first = lens(radius)
    return first, first if rng.random() < 0.55 else lens(radius * log_uniform(rng, 0.5, 1))


def _path(rng: np.random.Generator, length: float) -> np.ndarray:
    """A shake of about that extent, as complex positions at even times."""
    times, count = np.linspace(0, np.pi, 128), int(rng.integers(1, 6))
    waves = rng.normal(size=(count, 2)) @ [1, 1j] / np.arange(1, count + 1) ** rng.uniform(0.7, 1.8)
    path = waves @ np.cos(np.arange(1, count + 1)[:, None] * times + rng.normal(0, 0.6, (count, 1)))
    return path * length / max(np.ptp(path.real), np.ptp(path.imag))


def _own_motion(rng: np.random.Generator, shake: np.ndarray, longest: float = 32) -> Blur:
    """The blur of a subject in a shaken shot: it is nearer, or walks, or the camera follows it."""
    choice, times = rng.random(), np.linspace(-0.5, 0.5, len(shake))
    if choice < 0.1 and shake.any():
        return SHARP, SHARP
    if choice < 0.3 and shake.any():
        return (_trace(shake * log_uniform(rng, 0.5, 1.8)),) * 2
    move = log_uniform(rng, longest / 8, longest) * np.exp(1j * rng.uniform(0, 2 * np.pi))
    first = _trace(shake + move * (times + complex(*rng.normal(0, 0.12, 2)) * times**2))
    if rng.random() < 0.6:
        return first, first
    return first, _trace(shake + move * complex(*rng.normal((1, 0), 0.25)) * times)


def _parallax(rng: np.random.Generator, layers: int) -> list[Blur]:
    """Nearly straight blurs, from far to near. Averaged frames of a video leave separate images."""
    times = np.linspace(-0.5, 0.5, 128 if rng.random() < 0.6 else rng.integers(5, 14))
    turn, travel = (
        log_uniform(rng, *lengths) * np.exp(2j * np.pi * rng.random())
        for lengths in ((1, 12), (4, 28))
    )
    path = times + complex(*rng.normal(0, 0.15, 2)) * times**2
    traces = [
        _trace((turn + travel * nearness * complex(*rng.normal((1, 0), 0.15))) * path)
        for nearness in np.sort(rng.random(2 * layers))
    ]
    return [
        (far, far if rng.random() < 0.5 else near)
        for far, near in zip(traces[::2], traces[1::2], strict=True)
    ]


def _trace(path: np.ndarray) -> np.ndarray:
    """The kernel of a path."""
    if not path.any():
        return SHARP
    path = path - path.mean()
    places = np.arange(-int(abs(path).max()) - 1, int(abs(path).max()) + 2)
    down, across = ((1 - abs(places - x[:, None])).clip(0) for x in (path.imag, path.real))
    return down.T @ across / len(path)
