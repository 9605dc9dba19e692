"""Scans whose values follow from a formula."""

import numpy as np

import torch_dradmm as dr

DISCS = [(0, 0, 0.8, 0.5), (0.3, 0.2, 0.2, 0.5), (-0.35, -0.25, 0.15, -0.4)]  # x, y, radius, level
GEOMETRY = dr.Geometry(
    size=48, source_to_axis=60, source_to_detector=105, detector_pixel=0.9, image_pixel=0.5
)


def discs(size, axis=None):
    """With y upwards, and half the side as the unit."""
    fine = (
        ((np.arange(4 * size) + 0.5) / 4 - 0.5 - ((size - 1) / 2 if axis is None else axis))
        * 2
        / size
    )
    inside = sum(level * (np.hypot(fine - x, -fine[:, None] - y) < r) for x, y, r, level in DISCS)
    return inside.reshape(size, 4, size, 4).mean((1, 3))


def chords(offsets, radians):
    lines = (
        (offsets - x * np.cos(radians) - y * np.sin(radians), r, level) for x, y, r, level in DISCS
    )
    return sum(2 * level * np.sqrt((r**2 - t**2).clip(0)) for t, r, level in lines)


def parallel_sinogram(angles, size, axis):
    fine = ((np.arange(4 * size) + 0.5) / 4 - 0.5 - axis) * 2 / size
    return size / 2 * chords(fine[:, None], np.radians(angles)).reshape(size, 4, -1).mean(1)


def fan_sinogram(angles, detectors, center):
    fine = (np.arange(4 * detectors)[:, None] + 0.5) / 4 - 0.5 - center
    tilts = np.arctan(fine * 0.9 / 105)
    return 12 * chords(60 * np.sin(tilts) / 12, np.radians(angles) - tilts).reshape(
        detectors, 4, -1
    ).mean(1)


def coils(count, size):
    y, x = np.mgrid[-1 : 1 : 1j * size, -1 : 1 : 1j * size]
    turns = 2 * np.pi * np.arange(count)[:, None, None] / count
    maps = np.exp(
        -(abs(x + 1j * y - 1.2 * np.exp(1j * turns)) ** 2) + 1j * (turns + x * np.sin(turns))
    )
    return maps / np.linalg.norm(maps, axis=0)


def spokes(count, size):
    along = (
        np.exp(1j * np.pi * np.arange(count) / count)[:, None]
        * (np.arange(2 * size) / size - 1)
        / 2
    )
    return np.stack([along.imag, along.real], -1)


def transformed(x, points):
    """The unitary Fourier sum over the last axes."""
    shape = x.shape[-points.shape[-1] :]
    places = np.stack(np.meshgrid(*[np.arange(n) - n // 2 for n in shape], indexing="ij"), -1)
    waves = np.exp(-2j * np.pi * np.tensordot(places, points, ([-1], [-1])))
    return np.tensordot(x, waves, len(shape)) / np.sqrt(np.prod(shape))


def scanned(x):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1))


# x, y, z, radius and level, with half the side as the unit
BALLS = [(0, 0, 0, 0.6, 0.3), (0.25, 0.1, 0.1, 0.2, 0.5), (-0.5, 0.3, 0.65, 0.2, 0.8)]
BALLS += [(0.4, -0.45, -0.7, 0.17, 1.0), (-0.2, -0.25, -0.2, 0.15, -0.3)]


def cone_geometry(size):
    """With a half angle of 15°, and voxels of size 1."""
    to_axis = size / 2 / np.tan(np.radians(15))
    lengths = {"source_to_axis": to_axis, "source_to_detector": 2 * to_axis, "detector_pixel": 2}
    return dr.Geometry(size=size, **lengths)


def balls(size, parts=3):
    fine = ((np.arange(parts * size, dtype="float32") + 0.5) / parts - size / 2) * 2 / size
    z, y, x = np.ix_(fine, -fine, fine)
    inside = sum(
        np.float32(level) * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < r**2)
        for a, b, c, r, level in BALLS
    )
    return inside.reshape([size, parts] * 3).mean((1, 3, 5))


def cone_projections(angles, size, parts=3):
    """`(rows, columns, views)` of the `balls`, for `cone_geometry`."""
    fine = ((np.arange(parts * size, dtype="float32") + 0.5) / parts - size / 2) * 2 / size
    far, (v, u) = 1 / np.tan(np.radians(15)), np.ix_(fine, fine)
    views = []
    for cos, sin in zip(np.cos(np.radians(angles)), np.sin(np.radians(angles)), strict=True):
        view = 0
        for x, y, z, r, level in BALLS:
            side, ahead = x * cos + y * sin, far + y * cos - x * sin
            along = (u * side + far * ahead + v * z) ** 2 / (u**2 + far**2 + v**2)
            view += level * size * np.sqrt((r**2 - side**2 - ahead**2 - z**2 + along).clip(0))
        views.append(view.reshape([size, parts] * 2).mean((1, 3)))
    return np.stack(views, -1).astype("float32")
