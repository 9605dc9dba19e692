"""Blurs that vary across the frame: a camera that rolls, and a lens with soft corners."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ... import kernels


def rolled(light: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """The mean of `(H, W)` over `poses`, `(T, 3)`: pixels down and across, and degrees."""
    middle, exposure = (np.array(light.shape) - 1) / 2, np.zeros_like(light)
    for *shift, angle in poses:
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        turn = np.array([[cos, -sin], [sin, cos]])
        offset = middle - turn @ middle - shift
        exposure += ndimage.affine_transform(light, turn, offset, order=1, mode="mirror")
    return exposure / len(poses)


def soft_corners(rows: int, columns: int, widest: float) -> np.ndarray:
    """A grid of disks whose radius grows from 1 in the middle to `widest`, as field curvature's."""
    down, across = np.linspace(-1, 1, rows)[:, None], np.linspace(-1, 1, columns)
    side = len(kernels.disk(widest))
    radii = 1 + (widest - 1) * (down**2 + across**2) / 2
    disks = [kernels.disk(radius).numpy() for radius in radii.ravel()]
    grid = np.stack([np.pad(disk, (side - len(disk)) // 2) for disk in disks])
    return grid.reshape(rows, columns, side, side)
