"""Whole scenes for the handheld camera: photographs by day and by night, screens and skies."""

from __future__ import annotations

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from .patches import Patches
from .scenes import log_uniform

_LETTERS = list(3 * string.ascii_lowercase + 2 * string.ascii_uppercase + string.digits + 20 * " ")


def outdoors(rng: np.random.Generator, patches: Patches, size: int) -> np.ndarray:
    """`(size, size, 3)` in [0, 1]: one or two photographs, now and then with signs on them."""
    scene = busy_view(rng, patches, size)
    if rng.random() < 0.3:
        other = busy_view(rng, patches, size)
        if rng.random() < 0.5:  # a background out of focus
            other = ndimage.gaussian_filter(other, log_uniform(rng, 1, 8), axes=(0, 1), truncate=3)
        scene = scene + silhouette(rng, size)[..., None] * (other - scene)
    if patches.leaf_count and rng.random() < 0.1:
        leaves = patches.dead_leaves(int(rng.integers(min(patches.leaf_count, 150))))[0].numpy()
        leaves = np.pad(leaves, (0, max(size - len(leaves), 0)), "reflect")[:size, :size]
        scene = 0.3 * scene + 0.7 * leaves[..., None]
    for _ in range(rng.integers(1, 4) if patches.leaf_count and rng.random() < 0.12 else 0):
        height, width = rng.integers(size // 10, size // 2, 2)
        top, left = rng.integers(size - height), rng.integers(size - width)
        scene[top : top + height, left : left + width] = screen(rng, height, width)
    for _ in range(rng.integers(1, 6) if rng.random() < 0.15 else 0):
        scene = scene + np.float32(rng.uniform(0.5, 1)) * _beam(rng, size) * (rng.random() - scene)
    scene = scene.clip(0, 1)[..., rng.permutation(3) if rng.random() < 0.3 else slice(None)]
    if rng.random() < 0.24:  # fog, or dusk
        haze = rng.uniform(0.05, 0.7) + 0.08 * smooth_field(rng, size, 3)[..., None]
        clear = log_uniform(rng, 0.15, 0.6) * np.exp(rng.random() * smooth_field(rng, size, 3))
        scene = (haze + clear.clip(max=1)[..., None] * (scene - haze)).clip(0, 1)
        for _ in range(rng.integers(4)):
            scene = scene + _halo(rng, size) * (1 - scene)
    if rng.random() < 0.3:  # optics soften edges
        scene = ndimage.gaussian_filter(scene, rng.uniform(0.3, 0.6), axes=(0, 1))
    return scene ** np.float32(log_uniform(rng, 0.7, 1.4))


def busy_view(rng: np.random.Generator, patches: Patches, size: int) -> np.ndarray:
    """Most parts of a photograph are dull or out of focus, and teach little. But without any such,
    the estimator takes a soft scene's own shapes for the kernel."""
    dull = rng.random() < 0.4

    def crop() -> np.ndarray:
        image = patches.photographs[int(rng.integers(len(patches.photographs)))].numpy()
        side = min(
            round(size * log_uniform(rng, *((0.75, 1.4) if dull else (0.9, 3)))), *image.shape[1:]
        )
        top, left = (rng.integers(n - side + 1) for n in image.shape[1:])
        return image[:3, top : top + side, left : left + side]

    def detail(x: np.ndarray) -> float:
        step = max(2 * x.shape[1] // size, 1)
        return float(abs(x[0, step::7, step::7] - x[0, :-step:7, :-step:7]).mean())

    planes = max((crop() for _ in range(1 if dull else rng.integers(1, 6))), key=detail)
    resized = [
        Image.fromarray(x.copy()).resize((size, size), Image.Resampling.LANCZOS) for x in planes
    ]
    resized = _combed(rng, resized) if rng.random() < 0.16 else resized
    view = np.broadcast_to(np.dstack(list(map(np.asarray, resized))), (size, size, 3))
    return np.rot90(view[:: rng.choice([1, -1])], int(rng.integers(4))).copy()


def _combed(rng: np.random.Generator, planes: list[Image.Image]) -> list[Image.Image]:
    """Stretched along one direction, as grass, ripples and tree trunks are."""
    size, angle, stretch = planes[0].width, rng.normal(0, 0.4), log_uniform(rng, 2, 7)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    matrix = np.diag([1 / abs(turn[0]).sum(), 1 / stretch]) @ turn
    mapping = tuple(np.c_[matrix, size / 2 * (1 - matrix.sum(1))].ravel())
    how = Image.Transform.AFFINE, mapping, Image.Resampling.BICUBIC
    return [plane.transform(plane.size, *how) for plane in planes]


def _about_a_point(rng: np.random.Generator, size: int) -> np.ndarray:
    """`(size, size, 1)`: each pixel as a complex number, from a random origin and direction."""
    across, down = (np.arange(size) - rng.uniform(0, size) for _ in range(2))
    places = (across + 1j * down[:, None]) * np.exp(2j * np.pi * rng.random())
    return places.astype(np.complex64)[..., None]


def _beam(rng: np.random.Generator, size: int) -> np.ndarray:
    """1 on a long straight band: a wire, a mast or a wall."""
    places, half = _about_a_point(rng, size), log_uniform(rng, 0.4, size / 3)
    length = rng.uniform(0.2, 1) * size
    return (half + 0.5 - abs(places.real)).clip(0, 1) * (length - abs(places.imag)).clip(0, 1)


def _halo(rng: np.random.Generator, size: int) -> np.ndarray:
    """That of a light in fog, in [0, 1]."""
    places, radius = _about_a_point(rng, size), log_uniform(rng, 4, size / 5)
    distance = np.hypot(places.real / log_uniform(rng, 1, 2.5), places.imag) / radius
    return (rng.uniform(0.3, 1) * (1 + distance**2) ** -rng.uniform(0.7, 2)).astype(np.float32)


def smooth_field(rng: np.random.Generator, size: int, cells: int) -> np.ndarray:
    coarse = Image.fromarray(rng.standard_normal((cells, cells), np.float32))
    return np.asarray(coarse.resize((size, size), Image.Resampling.BICUBIC))


def silhouette(rng: np.random.Generator, size: int) -> np.ndarray:
    """1 on a random part of the frame, with a sharp outline."""
    field = smooth_field(rng, size, int(rng.integers(2, 5))) + 0.1 * smooth_field(rng, size, 14)
    return (0.5 + size / 3 * (field - np.quantile(field[::8, ::8], rng.uniform(0.15, 0.85)))).clip(
        0, 1
    )


def lettering(rng: np.random.Generator, height: int, width: int, lines: int) -> np.ndarray:
    """The ink of up to so many lines of text, in [0, 1]."""
    sheet, points = Image.new("L", (width, height)), log_uniform(rng, 9, 60)
    pixels = rng.random() < 0.1
    font = ImageFont.load_default_imagefont() if pixels else ImageFont.load_default(points)
    points = 11 if pixels else points
    pen, bold = ImageDraw.Draw(sheet), 0 if pixels else int(rng.uniform(0, points / 22))
    rows = np.arange(0, height, points * rng.uniform(1.05, 1.8))
    for row in rng.permutation(rows)[:lines]:
        line = "".join(rng.choice(_LETTERS, int(2 * width / points * rng.uniform(0.4, 1.2)) + 1))
        pen.text((int(rng.integers(8)), int(row)), line, 255, font, stroke_width=bold)
    if rng.random() < 0.3:
        sheet = sheet.rotate(rng.normal(0, 6), Image.Resampling.BICUBIC)
    return np.asarray(sheet, np.float32) / 255


def screen(rng: np.random.Generator, height: int, width: int) -> np.ndarray:
    """`(height, width, 3)`: text, or a chart with cards that cast shadows."""
    paper = np.float32(rng.choice([1, rng.uniform(0.7, 1), rng.uniform(0, 0.3)]))
    scene = np.full((height, width, 3), paper)

    def paint(ink: np.ndarray) -> None:
        colour = rng.random(3) if rng.random() < 0.4 else np.full(3, rng.choice([0, 0.15]))
        scene[:] += ink[..., None] * ((colour if paper > 0.5 else 1 - colour) - scene)

    if rng.random() < 0.45:
        paint(lettering(rng, height, width, 60))
        return scene
    for _ in range(rng.integers(1, 7) if rng.random() < 0.5 else 0):
        (top, bottom), (left, right) = (np.sort(rng.integers(n, size=2)) for n in (height, width))
        card = np.zeros((height, width), np.float32)
        card[top:bottom, left:right] = 1
        shadow = ndimage.gaussian_filter(
            np.roll(card, rng.integers(7, size=2), (0, 1)), rng.uniform(1, 6)
        )
        scene *= 1 - np.float32(rng.uniform(0, 0.7)) * shadow[..., None]
        scene[top:bottom, left:right] = rng.choice([1, rng.random()])
    for _ in range(rng.integers(4)):
        sheet, step = Image.new("L", (3 * width, 3 * height)), int(rng.integers(20, 160))
        pen, thickness = ImageDraw.Draw(sheet), int(rng.integers(2, 9))
        if rng.random() < 0.4:
            for at in range(step, 3 * max(height, width), step):
                pen.line([(at, 0), (at, 3 * height)], 90, thickness)
                pen.line([(0, at), (3 * width, at)], 90, thickness)
        else:
            places = np.arange(0, 3 * width + step, step)
            walk = rng.uniform(0, 3 * height) + rng.normal(0, step, len(places)).cumsum()
            pen.line(list(zip(places.tolist(), walk.tolist(), strict=True)), 255, thickness)
        paint(np.asarray(sheet.reduce(3), np.float32) / 255)
    paint(lettering(rng, height, width, int(rng.integers(4))))
    return scene


def sky(rng: np.random.Generator, size: int) -> np.ndarray:
    """The light of stars, at times before a nebula."""
    count, stars = (
        int(size**2 * log_uniform(rng, 2e-4, 8e-3)),
        np.zeros((size, size, 3), np.float32),
    )
    fluxes = log_uniform(rng, 0.05, 1) * rng.random((count, 1)) ** -rng.uniform(0.5, 1.2)
    stars[tuple(rng.integers(size, size=(2, count)))] = fluxes.clip(max=100) * rng.uniform(
        0.6, 1, (count, 3)
    )
    stars = ndimage.gaussian_filter(stars, rng.uniform(0.3, 0.8), axes=(0, 1))
    nebula = np.exp(0.6 * smooth_field(rng, size, int(rng.integers(3, 12))))[..., None]
    return (
        stars
        + np.float32(rng.choice([0, rng.uniform(0, 0.06)]))
        + np.float32(rng.choice([0, 0.08])) * nebula
    )


def by_day(rng: np.random.Generator, light: np.ndarray) -> np.ndarray:
    """Another exposure, and highlights as bright as they were before a camera tamed them."""
    if rng.random() < 0.35:
        light = light + np.float32(log_uniform(rng, 1, 10)) * (
            light - np.float32(rng.uniform(0.6, 0.95))
        ).clip(0)
    return light * np.float32(log_uniform(rng, 0.45, 1.5) if rng.random() < 0.6 else 1)


def by_night(rng: np.random.Generator, light: np.ndarray) -> np.ndarray:
    """Dim and uneven light, bright windows, and lamps far above white."""
    size = len(light)
    peaks = (light - np.quantile(light[::4, ::4], 1 - log_uniform(rng, 0.002, 0.08))).clip(0)
    peaks *= np.float32(rng.choice([0, 1, 1]) * log_uniform(rng, 0.7, 20) / (peaks.max() + 0.02))
    uneven = np.exp(
        np.float32(rng.uniform(0, 1.3)) * smooth_field(rng, size, int(rng.integers(2, 7)))
    )
    light = light * (uneven * np.float32(log_uniform(rng, 0.05, 0.8))).reshape(
        size, size, *[1] * (light.ndim - 2)
    )
    lamps, usual = np.zeros_like(light), log_uniform(rng, 2, 150)
    for _ in range(int(size**2 * log_uniform(rng, 1e-5, 5e-4)) if rng.random() < 0.85 else 0):
        radius = log_uniform(rng, 0.5, 2 if rng.random() < 0.8 else 7)
        stretch = 1 if rng.random() < 0.8 else rng.uniform(1.5, 6)
        reach = min(int(radius * stretch) + 2, size // 3)
        places = np.arange(-reach, reach + 1)
        turned = (places + rng.random() + 1j * (places[:, None] + rng.random())) * np.exp(
            6.3j * rng.random()
        )
        shape = np.exp(
            -((np.hypot(turned.real / stretch, turned.imag) / radius) ** rng.choice([2, 6]))
        )
        tint = rng.uniform(rng.choice([0.1, 0.6]), 1, light.shape[2:])
        top, left = rng.integers(size - 2 * reach, size=2)
        lamp = np.multiply.outer(shape * usual * rng.lognormal(0, 0.9) / max(radius, 1), tint)
        lamps[top : top + len(places), left : left + len(places)] += lamp
    if rng.random() < 0.5:  # the lens scatters some of their light
        glow = ndimage.gaussian_filter(lamps, rng.uniform(2, 7), axes=(0, 1), truncate=3)
        lamps += np.float32(rng.uniform(0, 0.15)) * glow
    return light + peaks + lamps
