"""Kernels as microscopes deliver them: on a dark level, and as large as the stack."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import require_choice

_NEGLECTED = 2e-3  # of the kernel's energy


def without_background(kernel: np.ndarray, level: Any) -> np.ndarray:
    """`(C, *size)` less a dark level, which may be `"auto"`, and less the noise around
    its light."""
    from scipy import ndimage

    if isinstance(level, str):
        require_choice(level, "psf_background, unless it is a number,", ("auto",))
    elif np.ndim(level) or not 0 <= level < kernel.max():
        raise ValueError(
            f"psf_background must be a number below the kernel's peak of {kernel.max():.4g}, in "
            "its "
            f'own units, or "auto"; it is {level}.'
        )
    planes = []
    for plane in kernel.astype(float):
        places = np.meshgrid(*[np.linspace(-1, 1, n) * (n > 1) for n in plane.shape], indexing="ij")
        radius = sum(np.square(place) for place in places)
        rim, smooth = radius >= np.quantile(radius, 0.75), ndimage.uniform_filter(plane, 3)
        dark = np.median(plane[rim]) if isinstance(level, str) else level
        noise = 1.48 * np.median(abs(smooth[rim] - np.median(smooth[rim])))
        patches, _ = ndimage.label(smooth > dark + 2 * noise)
        lit = np.isin(patches, patches[smooth > dark + 6 * noise])
        planes.append(np.where(lit, plane - dark, 0).clip(0))
    if not all(plane.any() for plane in planes):
        raise ValueError("Nothing is left of the kernel above its background; give a lower level.")
    return np.stack(planes)


def widths_to_pad(kernel: Tensor) -> tuple[int, ...]:
    """For each axis of `(N, C, *size)`, the width that holds nearly all of the kernel's energy.

    What lies further out then wraps around the grid, where it stands in for the scene beyond.
    """
    energy, widths = kernel.detach().square().flatten(0, 1), []
    for axis, size in enumerate(energy.shape[1:], 1):
        profile = energy.movedim(axis, -1).reshape(len(energy), -1, size).sum(1)
        places = torch.arange(size, device=kernel.device)
        beyond = (profile[:, None] * ((places - size // 2).abs() > places[:, None])).sum(2)
        reach = int((beyond > _NEGLECTED * profile.sum(1, keepdim=True)).any(0).sum())
        widths.append(min(2 * reach + 1, size))
    return tuple(widths)
