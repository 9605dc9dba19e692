"""Sorting the readouts of an ISMRMRD file onto a grid, or along their trajectory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .kspace import Grid

_EDGE_TOLERANCE = 1.3  # the factor by which a trajectory may miss the edge of k-space


@dataclass(frozen=True, eq=False)
class Readout:
    values: np.ndarray  # (coils, samples), in the order of rising frequency on a grid
    first: int | None  # the frequency of its first sample; None if it spans the whole grid
    skipped: int  # the samples before that one which were discarded
    line: int  # the two encoding steps
    partition: int
    trajectory: np.ndarray  # (samples, axes) along x, y and z; it may have no axes


def gridded(
    readouts: Sequence[Readout], shape: Sequence[int], middles: Sequence[int]
) -> np.ndarray:
    """K-space `(coils, z, y, x)`, with the steps `middles` at zero. Repeats are averaged."""
    sums = np.zeros((len(readouts[0].values), *shape), "complex64")
    counts = np.zeros(shape, "float32")
    for each in readouts:
        z = (each.partition - middles[0] + shape[0] // 2) * (shape[0] > 1)
        y = each.line - middles[1] + shape[1] // 2
        x = each.skipped + (0 if each.first is None else each.first + shape[2] // 2)
        end = x + each.values.shape[1]
        if not (0 <= y < shape[1] and 0 <= z < shape[0] and 0 <= x < end <= shape[2]):
            raise ValueError(f"A line lies outside the encoded matrix {shape[::-1]} of its header.")
        sums[:, z, y, x:end] += each.values
        counts[z, y, x:end] += each.values.any()
    return sums / counts.clip(1)


def to_space(kspace: np.ndarray, axis: int) -> np.ndarray:
    """The centred unitary inverse DFT along one axis."""
    images = np.fft.ifft(np.fft.ifftshift(kspace, axis), axis=axis, norm="ortho")
    return np.fft.fftshift(images, axis).astype("complex64")


def grid_of_trajectory(encoded: Grid, shown: Grid) -> Grid:
    """The grid to solve on. A radial scan's encoded matrix counts samples and spokes instead."""
    if encoded.shape[-1] == encoded.shape[-2]:
        return encoded
    pixel = encoded.pixel[-1]
    if not (pixel and all(shown.pixel[-2:])):
        return shown
    shape = [
        round(n * size / pixel) for n, size in zip(shown.shape[-2:], shown.pixel[-2:], strict=True)
    ]
    return Grid((*encoded.shape[:-2], *shape), (*encoded.pixel[:-2], pixel, pixel))


def in_cycles(trajectory: np.ndarray, encoded: Grid, grid: Grid) -> np.ndarray:
    """Convert `(samples, axes)` along [z,] y and x to cycles a pixel of `grid`.

    The format leaves the unit open. It is the usual one in which the samples reach the grid's edge.
    """
    reach, pixel = abs(trajectory).max(0), np.array(grid.pixel)
    if reach.max() <= 0.5 * _EDGE_TOLERANCE and reach.max() > 0.2:
        return trajectory
    units = [1 / np.array(each.shape) for each in (encoded, grid)] + [1 / encoded.shape[-1]]
    units += [1 / 2, 1 / (2 * math.pi), 1]  # ±1, radians and cycles a pixel
    units += [pixel * per_mm / turn for per_mm in (1, 0.1, 1e-3) for turn in (1, 2 * math.pi)]

    def miss(unit: np.ndarray | float) -> float:
        return float(abs(np.log((2 * reach * unit).clip(1e-9))).max())

    best = min(units, key=miss)
    if miss(best) > math.log(_EDGE_TOLERANCE):
        raise ValueError(
            f"Its trajectory reaches {reach.max():.3g}, which is the edge of its matrix in no "
            "usual "
            "unit; save it in cycles a pixel, from −0.5 to 0.5."
        )
    return trajectory * best
