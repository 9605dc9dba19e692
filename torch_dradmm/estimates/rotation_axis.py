"""Where the axis of rotation meets the detector, and whether the sample reaches beyond that.

Sinograms are NumPy arrays `(detectors, views)`, with their dead pixels bridged.
"""

from __future__ import annotations

import numpy as np

from ..ops.scanners.fan_beam import Geometry

_RIM = 2  # pixels at each end of the detector
_NARROWEST = 16  # pixels, for its ends to be told from its middle
_SORTINGS = 3


def is_full_turn(angles: np.ndarray) -> bool:
    """Whether the angles cover 360° without a gap that is much wider than the others."""
    turn = np.unique(angles % 360)
    gaps = np.diff(turn, append=turn[0] + 360)
    return len(turn) > 3 and bool(gaps.max() <= min(4 * np.median(gaps), 90))


def overhang(sinogram: np.ndarray, noise: float, ends: tuple[int, ...] = (1, -1)) -> float:
    """The signal at the detector's `ends`, as a share of a view's typical peak; 0 if it is air."""
    if len(sinogram) < _NARROWEST:
        return 0.0
    rims = np.concatenate([sinogram[::end][:_RIM].mean(0) for end in ends])
    level, peak = np.quantile(rims, 0.9), np.median(np.quantile(sinogram, 0.9, 0))
    return min(level / peak, 1.0) if level > max(4 * noise, 0.08 * peak) > 0 and peak > 0 else 0.0


def extent(sinogram: np.ndarray, noise: float, center: float) -> float:
    """The distance from the axis of the furthest pixel that the sample ever shades."""
    shade = sinogram.max(1)
    shaded = np.flatnonzero(shade > max(6 * noise, 0.05 * shade.max()))
    return float(abs(shaded - center).max(initial=0))


def rotation_axis(sinogram: np.ndarray, angles: np.ndarray, noise: float) -> float:
    """The position of the axis on the detector, for parallel rays.

    It is found from opposite views if the scan has them. Otherwise it comes from the path of the
    centre of mass or, if the sample overhangs, from the views next to 0° and 180°.
    """
    opposite, apart = _opposite_views(angles)
    gaps = np.diff(np.unique(angles))
    step = np.median(gaps) if len(gaps) else 0.0
    paired = apart <= 0.51 * step
    if 4 * paired.sum() >= len(angles):
        return _mirror_line(sinogram[:, paired], sinogram[:, opposite[paired]])
    if not overhang(sinogram, noise):
        return _centre_of_orbit(sinogram, angles)
    if len(angles) < 6 or apart.min() > 3 * step:
        raise ValueError(
            "The axis cannot be found for a sample that is wider than the detector, in a scan of "
            "under 180°; give center= as a number."
        )
    order = np.argsort(angles)
    meeting = (angles[order[0]] + 180 + angles[order[-1]]) / 2
    ends = (order[:3], meeting - 180), (order[-3:], meeting)
    first, last = (np.polyfit(angles[near] - at, sinogram[:, near].T, 1)[1] for near, at in ends)
    return _mirror_line(first[:, None], last[:, None])


def _opposite_views(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each view, the index of the one nearest to 180° away, and how far that one is off."""
    order = np.argsort(angles % 360)
    after = np.searchsorted(angles[order] % 360, (angles + 180) % 360)
    pair = order[np.stack([after - 1, after % len(angles)])]
    apart = abs((angles[pair] - angles) % 360 - 180)
    return np.where(apart[0] <= apart[1], *pair), apart.min(0)


def covered(angles: np.ndarray) -> float:
    """The range of directions that the views span, of at most 180°."""
    turn = np.unique(angles % 180)
    return 180 - float(np.diff(turn, append=turn[:1] + 180).max(initial=0 if len(turn) else 180))


def fan_axis(sinogram: np.ndarray, angles: np.ndarray, noise: float, geometry: Geometry) -> float:
    """The position of the axis for a fan beam.

    The rays are rebinned as parallel ones, repeatedly.
    """
    places, whole = np.arange(len(sinogram)), is_full_turn(angles)
    order = np.argsort(angles)
    sinogram, angles, center = sinogram[:, order], angles[order], places.mean()
    for _ in range(_SORTINGS):
        tilts = geometry.tilts(places - center)
        leads = np.degrees(tilts)
        seen = (angles + leads[0] >= angles[0]) & (angles + leads[-1] <= angles[-1])
        turns = angles if whole else angles[seen]
        if len(turns) < 3:
            raise ValueError("The axis cannot be found from so short a scan; give center=.")
        rows = zip(sinogram, leads, strict=True)
        rays = np.stack([np.interp(turns + x, angles, row, period=360) for row, x in rows])
        offsets = np.sin(tilts) / geometry.tilts(1)
        even = np.stack([np.interp(places - center, offsets, view) for view in rays.T], 1)
        center = rotation_axis(even, turns, noise)
    return center


def _centre_of_orbit(sinogram: np.ndarray, angles: np.ndarray) -> float:
    air = np.median(np.concatenate([sinogram[:_RIM], sinogram[-_RIM:]]))
    mass, turn = sinogram - air, np.radians(angles)
    design = np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], 1) * mass.sum(0)[:, None]
    if np.linalg.matrix_rank(design) < 3:
        raise ValueError("The axis cannot be found from so few views; give center= as a number.")
    return float(np.linalg.lstsq(design, np.arange(len(mass)) @ mass, rcond=None)[0][0])


def _mirror_line(views: np.ndarray, opposite: np.ndarray) -> float:
    """The c for which views[c + t] and opposite[c − t] differ least, relative to
    their variation."""
    from scipy.signal import fftconvolve

    size, ones = len(views), np.ones(len(views))
    overlap = np.convolve(ones, ones) * views.shape[1]
    sums, squares = (np.convolve((views**k + opposite**k).sum(1), ones) for k in (1, 2))
    misfit = squares - 2 * fftconvolve(views, opposite, axes=0).sum(1)
    misfit /= np.maximum(squares - sums**2 / (2 * overlap), 1e-12 * squares.max())
    edge = max(size // 8, 1)
    best = edge + int(misfit[edge:-edge].argmin())
    before, at, after = misfit[best - 1 : best + 2]
    return float(best + (before - after) / (2 * max(before - 2 * at + after, 1e-30))) / 2
