"""Sharp scenes for the simulated cameras. They are NumPy arrays `(H, W)` or `(H, W, 3)`."""

from __future__ import annotations

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from .leaves import dead_leaves
from .patches import Patches
from .sensor import with_lights


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def random_scene(rng: np.random.Generator, patches: Patches, size: int, colour: bool) -> np.ndarray:
    """Mostly a photograph; if `patches` has synthetic pictures, also shapes or text."""
    choice = rng.random() if patches.leaf_count else 1.0
    if choice < 0.17:
        grey = dead_leaves(rng, size, patches.textures) if choice < 0.13 else page(rng, size)
        colours = rng.uniform(-0.15, 0.15, (2, 3)) + np.array([[0.1], [0.9]])
        scene = colours[0] + grey[..., None] * (colours[1] - colours[0])
    else:
        # Most views are dull, and teach little.
        scene = max((_view(rng, patches, size) for _ in range(rng.integers(1, 4))), key=_structure)
    scene = scene.clip(0, 1) ** log_uniform(rng, 0.65, 1.4)
    if not colour:
        scene = scene @ rng.dirichlet([2, 3, 1.5])
    elif rng.random() < 0.3:
        scene = scene[..., rng.permutation(3)]
    if rng.random() < 0.4:  # photographs are not as dull as most of their parts
        low, high = np.quantile(scene, [0.003, 0.997])
        gain = min(rng.uniform(0.7, 0.95) / (high - low + 1e-6), 2.0)
        scene = (0.5 + gain * (scene - (low + high) / 2)).clip(0, 1)
    if rng.random() < 0.3:  # optics soften edges
        scene = ndimage.gaussian_filter(scene, rng.uniform(0.3, 0.75), axes=(0, 1))
    scene = 1 - scene if not colour and rng.random() < 0.15 else scene
    scene = np.rot90(scene[:: rng.choice([1, -1])], int(rng.integers(4)))
    grain = rng.uniform(0, 0.005) * rng.standard_normal(scene.shape[:2] + (1,) * colour)
    return scene + grain


def _structure(scene: np.ndarray) -> float:
    """Mean contrast at a scale that survives a blur."""
    coarse = ndimage.uniform_filter(scene.mean(2), 4)[::4, ::4]
    return float(sum(abs(np.diff(coarse, axis=axis)).mean() for axis in (0, 1)))


def _view(rng: np.random.Generator, patches: Patches, size: int) -> np.ndarray:
    shares = patches.shares.double().numpy()
    image = patches.photographs[rng.choice(len(shares), p=shares / shares.sum())].numpy()
    zoom = 1.0 if rng.random() < 0.3 else log_uniform(rng, 0.7, 2.6)
    side = min(round(size * zoom), *image.shape[1:])
    top, left = (int(rng.integers(n - side + 1)) for n in image.shape[1:])
    planes = image[:3] if len(image) >= 3 else image[[0, 0, 0]]
    crops = (Image.fromarray(x[top : top + side, left : left + side].copy()) for x in planes)
    return np.dstack(
        [np.asarray(crop.resize((size, size), Image.Resampling.LANCZOS)) for crop in crops]
    )


def page(rng: np.random.Generator, size: int) -> np.ndarray:
    """Lines of random letters, dark on light or light on dark, in [0, 1]."""
    height = log_uniform(rng, 18, 90)
    font, sheet = ImageFont.load_default(height), Image.new("L", (3 * size, 3 * size))
    letters = list(4 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 25 * " ")
    pen, bold = ImageDraw.Draw(sheet), int(rng.uniform(0, height / 25))
    for row in np.arange(0, 3 * size, height * rng.uniform(1.1, 1.8)):
        line = "".join(rng.choice(letters, int(7 * size / height)))
        pen.text((0, row), line, 255, font, stroke_width=bold)
    sheet = sheet.rotate(rng.normal(0, 4), Image.Resampling.BICUBIC)
    ink = np.asarray(sheet.crop((size // 2,) * 2 + (size // 2 + 2 * size,) * 2).reduce(2)) / 255
    return ink if rng.random() < 0.25 else 1 - ink


def _points(rng: np.random.Generator, shape: tuple[int, ...], fluxes: np.ndarray) -> np.ndarray:
    sky = np.zeros(shape)
    tints = rng.uniform(0.4, 1, (len(fluxes), *shape[2:]))
    sky[tuple(rng.integers(0, shape[0], (2, len(fluxes))))] = (fluxes * tints.T).T
    return sky


def star_field(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """Point sources with a power law of fluxes, on a sky with a trace of `scene`."""
    fluxes = 0.15 * rng.random(int(log_uniform(rng, 20, 600))) ** -rng.uniform(0.7, 1.5)
    stars = _points(rng, scene.shape, fluxes.clip(max=log_uniform(rng, 5, 500)))
    stars = ndimage.gaussian_filter(stars, rng.choice([0, rng.uniform(0.3, 0.8)]), axes=(0, 1))
    haze = ndimage.gaussian_filter(scene, rng.uniform(1, 8), axes=(0, 1))
    return rng.uniform(0.03, 0.2) + rng.choice([0, 0.15]) * haze + stars


def overexposed(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """The scene with parts above 1: bright surfaces, too long an exposure, or lamps at night."""
    choice = rng.random()
    if choice < 0.4:
        return with_lights(scene, log_uniform(rng, 0.004, 0.06), log_uniform(rng, 1.8, 8))
    if choice < 0.55:
        return scene * rng.uniform(1.0, 1.25) / np.quantile(scene, rng.uniform(0.8, 0.99)).clip(0.3)
    night = scene.clip(0) ** rng.uniform(1, 1.8) * rng.uniform(0.5, 1)
    if choice < 0.75:
        return with_lights(night, log_uniform(rng, 0.004, 0.05), log_uniform(rng, 3, 16))
    for _ in range(2):
        radius = log_uniform(rng, 0.5, 3)
        peaks = log_uniform(rng, 2, 25) * rng.lognormal(0, 0.6, int(log_uniform(rng, 3, 30)))
        lamps = _points(rng, scene.shape, peaks * 2 * np.pi * radius**2)
        night = night + ndimage.gaussian_filter(lamps, radius, axes=(0, 1))
    return night
