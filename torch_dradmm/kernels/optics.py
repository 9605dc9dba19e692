"""A microscope's PSF from its objective."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import require_count, require_positive

_SUBPIXELS, _RAYS = 3, 64  # across a pixel; the least number across the pupil
_DEPTHS_OF_FOCUS, _STEEPEST = 6, 1.2  # the default reach along the axis, and sideways over that
_ONE_UNIT = "Give wavelength, spacing and depth in one unit, such as micrometres."


def widefield(
    numerical_aperture: float,
    wavelength: float,
    spacing: Sequence[float],
    *,
    immersion_index: float = 1.515,
    sample_index: float | None = None,
    depth: float = 0.0,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The PSF of a widefield fluorescence microscope: |∫ J₀(k·r·ρ) · exp(i·phase(ρ, z)) · ρ dρ|².

    This is the scalar model of Gibson and Lanni's "Experimental Test of an Analytical Model of
    Aberration in an Oil-Immersion Objective Lens", with the oil and cover glass that the objective
    was designed for. Lengths are in any one unit.

    Args:
        numerical_aperture: The numerical aperture of the objective.
        wavelength: The wavelength of the emitted light.
        spacing: The distance between slices, rows and columns.
        immersion_index: The refractive index of the oil; 1.333 for water and 1 for air.
        sample_index: The refractive index of the sample, if it differs.
        depth: The distance of the source from the cover glass, over which that difference acts.
        shape: Three odd sizes. By default it reaches six depths of focus to either side.
        dtype: The type of the result; by default torch's.

    Returns:
        A kernel `(z, y, x)` that sums to 1, with its brightest plane in the middle. Later planes
        are focused deeper into the sample.

    >>> dr.kernels.widefield(1.4, 0.52, (0.3, 0.1, 0.1), shape=(5, 9, 9)).argmax()
    tensor(202)
    """
    from scipy import special

    sample_index = immersion_index if sample_index is None else sample_index
    _require_optics(numerical_aperture, wavelength, spacing, immersion_index, sample_index, depth)
    aperture, wave = min(numerical_aperture, sample_index), 2 * math.pi / wavelength
    focus = 2 * immersion_index * wavelength / aperture**2  # from the peak to the first minimum
    if shape is None:
        slope = min(aperture / math.sqrt(immersion_index**2 - aperture**2), _STEEPEST)
        reaches = _DEPTHS_OF_FOCUS * focus * np.array([1, slope, slope])
        shape = [
            2 * math.ceil(reach / step) + 1 for reach, step in zip(reaches, spacing, strict=True)
        ]
    for size in shape:
        require_count(size, "Each entry of shape")
    if len(shape) != 3 or not all(size % 2 for size in shape):
        raise ValueError(f"shape must be three odd sizes (z, y, x), not {tuple(shape)}.")

    planes = (np.arange(shape[0]) - shape[0] // 2) * spacing[0]
    down, across = (
        ((np.arange(_SUBPIXELS * size) + 0.5) / _SUBPIXELS - size / 2) * step
        for size, step in zip(shape[1:], spacing[1:], strict=True)
    )
    distances = np.hypot(down[:, None], across)
    radii = np.arange(0, distances.max() + wavelength / aperture / 16, wavelength / aperture / 32)
    # Enough rays for the most fringes that the pupil can show.
    fringes = (radii[-1] * aperture + (planes[-1] + depth) * immersion_index) / wavelength
    nodes, weights = special.roots_legendre(_RAYS + 4 * math.ceil(fringes))
    sines = aperture * (nodes + 1) / 2  # n · sin(angle), which no interface changes
    in_oil, in_sample = (np.sqrt(n**2 - sines**2) for n in (immersion_index, sample_index))

    def light(stages: np.ndarray, places: np.ndarray) -> np.ndarray:
        pupil = np.exp(1j * wave * (depth * in_sample - stages[:, None] * in_oil)) * sines * weights
        return abs(pupil @ special.j0(wave * np.outer(sines, places))) ** 2

    stages = np.arange(
        -2 * focus, 2 * depth * immersion_index / sample_index + 2 * focus, focus / 64
    )
    sharpest = stages[light(stages, radii[:1]).argmax()] if depth else 0.0
    kernel = np.stack(
        [
            np.interp(distances, radii, profile)
            .reshape(shape[1], _SUBPIXELS, shape[2], -1)
            .mean((1, 3))
            for profile in light(sharpest + planes, radii)
        ]
    )
    return torch.as_tensor(kernel / kernel.sum(), dtype=dtype or torch.get_default_dtype())


def _require_optics(
    aperture: float,
    wavelength: float,
    spacing: Sequence[float],
    immersion: float,
    sample: float,
    depth: float,
) -> None:
    if np.shape(spacing) != (3,):
        raise ValueError(f"spacing must be three distances (z, y, x), not {spacing!r}.")
    given = {"numerical_aperture": aperture, "wavelength": wavelength, "spacing": min(spacing)}
    for name, value in given.items():
        require_positive(value, name)
    if not (1 <= immersion < 2 and 1 <= sample < 2 and 0 <= depth < math.inf):
        raise ValueError("Refractive indices lie between 1 and 2, and depth must not be negative.")
    if aperture >= immersion:
        raise ValueError(
            f"numerical_aperture ({aperture:g}) must be below immersion_index ({immersion:g}); oil "
            "has about 1.515."
        )
    if (
        not 0.01 < spacing[2] * aperture / wavelength < 20
        or max(spacing[0], depth) > 1e4 * wavelength
    ):
        raise ValueError(
            f"A wavelength of {wavelength:g} does not go with a spacing of {tuple(spacing)}. "
            + _ONE_UNIT
        )
