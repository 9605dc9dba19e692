"""The filtered back-projection that starts a cone-beam solve.

The method is Feldkamp, Davis and Kress, "Practical Cone-Beam Algorithm" (1984).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...ops import ConeBeam
from ...ops.scanners.cone_beam import Views
from ...ops.transforms import fast_size


@torch.no_grad()
def fdk(scanner: ConeBeam, b: Tensor, smoothing: float = 0.0) -> Tensor:
    """The volume for projections `(N, C, rows, columns, views)`.

    A `smoothing` of 1 multiplies the ramp filter by a Hann window, and 0 leaves it bare.
    """
    geometry, (row, column), (rows, columns) = scanner.geometry, scanner.center, scanner.detectors
    down, across = np.arange(rows)[:, None] - row, np.arange(columns) - column
    cosines = np.cos(geometry.tilts(np.hypot(down, across)))[..., None]
    shares = _shares(np.array(scanner.angles), np.degrees(geometry.tilts(across)))
    # The ramp of Ramachandran and Lakshminarayanan, sampled in space so that its mean is right.
    size = fast_size(2 * columns)
    lags = np.minimum(np.arange(size), size - np.arange(size))
    ramp = np.fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * lags.clip(1)) ** 2)).real
    ramp *= 1 - smoothing * np.sin(np.pi * np.fft.rfftfreq(size)) ** 2
    # The adjoint has FDK's weights for the distance, times this, and divides by the cosines.
    own = geometry.pixel**2 * scanner.thickness / geometry.row_height**2
    obliquity, arcs = b.new_tensor(cosines), b.new_tensor(shares)
    response = b.new_tensor(ramp[:, None] / geometry.row_height / own)
    filtered = torch.empty_like(b)
    for line in range(rows):  # one at a time, which bounds the memory
        spectrum = torch.fft.rfft(b[:, :, line] * obliquity[line] * arcs, size, 2) * response
        filtered[:, :, line] = torch.fft.irfft(spectrum, size, 2)[:, :, :columns] * obliquity[line]
    layout = scanner.layout(scanner.slices)
    return Views(np.array(scanner.angles), layout, b.dtype, b.device, kept_bytes=0).smear(filtered)


def _shares(angles: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """The angle in radians that each ray `(columns, views)` stands for.

    A line that is measured from both ends is shared between its two rays, in proportion to smooth
    windows over the orbit and the detector. That covers short scans and a detector to one side.
    """
    turn, inverse, repeats = np.unique(angles % 360, return_inverse=True, return_counts=True)
    gaps = np.diff(turn, append=turn[0] + 360)
    usual, widest = np.median(gaps), gaps.argmax()
    is_open = gaps[widest] > 4 * usual
    first, span = turn[(widest + 1) % len(turn)] - usual / 2, 360 - gaps[widest] + usual
    gaps[widest] = usual if is_open else gaps[widest]

    def window(view: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        inside = np.minimum(tilt - tilts[0], tilts[-1] - tilt) + np.ptp(tilts) / len(tilts) / 2
        place = (view - first) % 360
        along = np.minimum(place, span - place).clip(0, 20) if is_open else 1 + 0 * place
        return inside.clip(0, np.ptp(tilts) / 8 + 1e-9) * along

    own, other = (
        window(angles, tilts[:, None]),
        window(angles + 180 - 2 * tilts[:, None], -tilts[:, None]),
    )
    arcs = np.radians((gaps + np.roll(gaps, 1)) / 2 / repeats)[inverse]
    return arcs * own / (own + other).clip(1e-30)
