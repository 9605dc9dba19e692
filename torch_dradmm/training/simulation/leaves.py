"""Dead-leaves pictures: occluding shapes whose sizes follow the power law of natural scenes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from skimage.draw import ellipse, polygon

_OVERSAMPLING = 2


def dead_leaves(rng: np.random.Generator, size: int, textures: Sequence[np.ndarray]) -> np.ndarray:
    """Draw a grey `(size, size)` picture in [0, 1]; some leaves are shaded, some textured."""
    side = size * _OVERSAMPLING
    canvas = np.full((side, side), rng.random(), np.float32)
    smallest = rng.uniform(6, 36)
    count = int(rng.uniform(0.03, 0.2) * side**2 / smallest**2) + 8
    # The density of the radii is r^-3. Large leaves tend to lie below, or they would hide the rest.
    radii = np.minimum(smallest * rng.random(count) ** -0.5, side / 2)
    radii = np.concatenate([rng.uniform(side / 6, side / 2, 8), radii])
    radii = radii[np.argsort(-radii * rng.lognormal(0, 1, len(radii)))]
    textured, straight, contrast = rng.uniform(0, 0.7), rng.random(), rng.uniform(0.3, 1)
    tilt = rng.choice([0, rng.uniform(0, np.pi)])
    for radius in radii:
        rows, columns = _leaf(rng, radius, side, rng.random() < straight, tilt)
        if not len(rows):
            continue
        down, across = rows - rows.mean(), columns - columns.mean()
        slope = rng.normal(0, 0.07 / radius, 2)
        shade = 0.5 + contrast * (rng.random() - 0.5) + slope[0] * down + slope[1] * across
        if rng.random() < textured:
            shade += _texture(rng, rows, columns, textures)
        canvas[rows, columns] = shade
    blocks = canvas.clip(0, 1).reshape(size, _OVERSAMPLING, size, _OVERSAMPLING)
    return blocks.mean((1, 3))


def _leaf(
    rng: np.random.Generator, radius: float, side: int, straight: bool, tilt: float
) -> tuple[np.ndarray, np.ndarray]:
    row, column = rng.uniform(0, side, 2)
    stretch = np.exp(abs(rng.normal(0, 0.8)))
    long, short = radius * stretch, max(radius / stretch, 1.0)
    angle = rng.uniform(-np.pi, np.pi)
    if not straight:
        return ellipse(row, column, long, short, shape=(side, side), rotation=angle)
    if rng.random() < 0.5:  # built things have parallel edges
        angle = tilt + rng.integers(2) * np.pi / 2
    corners = np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j])[: rng.choice([3, 4, 4])]
    corners = 0.8 * (long * corners.real + 1j * short * corners.imag) * np.exp(1j * angle)
    return polygon(row + corners.real, column + corners.imag, shape=(side, side))


def _texture(
    rng: np.random.Generator, rows: np.ndarray, columns: np.ndarray, textures: Sequence[np.ndarray]
) -> np.ndarray:
    if rng.random() < 0.15:
        wave = rng.normal(0, 0.3, 2)
        stripes = np.tanh(rng.uniform(0.5, 4) * np.sin(wave[0] * rows + wave[1] * columns))
        return rng.uniform(0, 0.15) * stripes
    source = textures[int(rng.integers(len(textures)))]
    top, left = rng.integers(source.shape)
    values = source[(rows + top) % source.shape[0], (columns + left) % source.shape[1]]
    return rng.uniform(0.1, 0.8) * (values - values.mean())
