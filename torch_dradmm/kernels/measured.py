"""Kernels as instruments and files deliver them: on a dark level, off centre, or very wide."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import require_choice
from .._diagnostics import Diagnostic

_NEGLECTED = 2e-3  # of the kernel's energy
_LEAST_SHELL = 4  # values, for a level to be read off them
_HARMFUL_PEDESTAL = 0.08  # of the kernel's sum


def without_background(kernel: np.ndarray, level: Any) -> np.ndarray:
    """Subtract a dark `level`, or `"auto"`, from a kernel `(C, *size)`, and zero the noise around
    it.
    """
    from scipy import ndimage

    if isinstance(level, str):
        require_choice(level, "psf_background, unless it is a number,", ("auto",))
    elif np.ndim(level) or not 0 <= level < kernel.max():
        raise ValueError(
            f"psf_background must be a number below the kernel's peak of {kernel.max():.4g}, in "
            f'its own units, or "auto"; it is {level}.'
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


def resampled(kernel: np.ndarray, axis: int, step: float, integrated: bool) -> np.ndarray:
    """Resample along `axis` at `step` times the old distance, keeping the centre and the height.

    A camera's pixel is `integrated` over its width, while a slice is a single plane.
    """
    from scipy.interpolate import PchipInterpolator

    size = kernel.shape[axis]
    half, places = int((size - 1) / 2 / step + 1e-6), np.arange(size) - size // 2
    wanted = step * np.arange(-half, half + 1)
    parts = int(np.ceil(step)) if integrated else 1
    within = ((np.arange(parts) + 0.5) / parts - 0.5) * np.sqrt(max(step**2 - 1, 0))
    curve = PchipInterpolator(places, kernel, axis)
    return np.mean([curve((wanted + x).clip(places[0], places[-1])) for x in within], 0)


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


def offset(kernel: np.ndarray) -> list[float]:
    """The offset of the centre of mass of `(C, *size)` from its middle.

    The mass may wrap around.
    """
    return [
        float(np.average(np.arange(len(mass)), weights=np.roll(mass, turn))) - turn - len(mass) // 2
        for mass in _profiles(kernel)
        for turn in [len(mass) // 2 * _wraps(mass)]
    ]


def _profiles(kernel: np.ndarray) -> list[np.ndarray]:
    mass = np.abs(kernel - pedestal(kernel))
    return [mass.sum(tuple(set(range(mass.ndim)) - {axis})) for axis in range(1, mass.ndim)]


def _wraps(mass: np.ndarray) -> bool:
    """Whether a profile is hollow with its peak at the ends, as when the origin is in a corner."""
    ends, middle = min(mass[0], mass[-1]), mass[len(mass) // 2]
    return bool(ends > 100 * middle or (mass.argmax() == 0 and ends > 8 * middle))


def pedestal(kernel: np.ndarray) -> float:
    """The constant level under `(C, *size)`, or 0. True wings keep falling; a box has no peak."""
    values = kernel.mean(0).squeeze()
    places = np.meshgrid(*[np.linspace(-1, 1, size) for size in values.shape], indexing="ij")
    order = np.argsort(sum(np.square(place) for place in places), None, kind="stable")
    fifth = len(order) // 5
    if fifth < _LEAST_SHELL:
        return 0.0
    outward = values.ravel()[order]
    middle, rim = np.median(outward[2 * fifth : 3 * fifth]), np.median(outward[-fifth:])
    flat = abs(middle - rim) < 0.2 * abs(rim)
    if not (flat and rim and values.max() > 3 * abs(rim)):
        return 0.0
    # A widefield kernel's cones are flat too, but between them it is dark.
    for axis in range(values.ndim):
        values = (values + np.roll(values, 1, axis) + np.roll(values, -1, axis)) / 3
    return float(rim) if np.quantile(values / rim, 0.1) > 0.3 else 0.0


def flaws(kernel: np.ndarray) -> list[Diagnostic]:
    """What looks wrong with one kernel `(C, *size)`."""
    found, level = [], pedestal(kernel)
    share = abs(level * kernel.size / kernel.sum())
    if share > _HARMFUL_PEDESTAL:
        finding = (
            f"The kernel stands on a pedestal of {level:.3g}, such as a camera's dark level, which "
            f"makes up {share:.0%} of its sum."
        )
        remedy, flag = 'Pass psf_background="auto".', "Add --psf-background auto."
        found.append(Diagnostic("pedestal", finding, remedy, command_remedy=flag))
    shift = offset(kernel)
    sizes = zip(shift, kernel.shape[1:], strict=True)
    if any(abs(x) > min(max(size / 4, 1.5), 16) for x, size in sizes):
        finding = f"The kernel is far off centre, by {max(map(abs, shift)):.0f} pixels"
        if any(map(_wraps, _profiles(kernel))):
            finding += ": its origin seems to be in a corner, as for an FFT."
            remedy = "Pass np.fft.fftshift(psf)."
        else:
            finding += ", which shifts the result."
            back, axes = tuple(-round(x) for x in shift), tuple(range(len(shift)))
            remedy = f"If that is not meant, pass np.roll(psf, {back}, {axes})."
        flag = "If that is not meant, add --center-psf."
        found.append(Diagnostic("offset", finding, remedy, command_remedy=flag))
    return found
