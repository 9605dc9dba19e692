"""The network that reads the size and direction of the blur at each place, with no kernel.

It sees the energy of the picture in oriented bands of frequency. A blur empties those along which
it is long. The weights depend on every constant in this file.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .estimator.networks import PictureNetwork

CELL = 8  # pixels that share one output
_OCTAVES, _DIRECTIONS = 3, 8
_FREQUENCIES = (0.36, 0.23)  # in each octave, in cycles a pixel
_SIGMA, _REACH = 2.3, 7  # of the filters' window
_FAINT = 0.002  # an amplitude that rounding to 8 bits can hide


def _gabor_filters(like: Tensor) -> Tensor:
    """`(2 · bands, 1, side, side)`: the cosine of each band, and then the sines."""
    places = torch.arange(-_REACH, _REACH + 1).to(like)
    angles = torch.arange(_DIRECTIONS).to(like).view(-1, 1, 1) * math.pi / _DIRECTIONS
    along = angles.cos() * places[:, None] + angles.sin() * places
    phases = torch.cat([2 * math.pi * frequency * along for frequency in _FREQUENCIES])
    window = torch.exp(-0.5 * (places[:, None] ** 2 + places**2) / _SIGMA**2)
    filters = torch.cat([phases.cos(), phases.sin()]) * window
    filters = filters - window * filters.sum((1, 2), keepdim=True) / window.sum()
    return (filters / window.norm())[:, None]


def band_energies(values: Tensor) -> Tensor:
    """The network's input for grey pictures `(N, 1, H, W)` with white at 1, in cells."""
    values = F.pad(values, [x for n in values.shape[:1:-1] for x in (0, -n % CELL)], "replicate")
    filters, level, energies = _gabor_filters(values) / _FAINT, F.avg_pool2d(values, CELL), []
    for octave in range(_OCTAVES):
        padded = F.pad(values, [_REACH - 1, _REACH] * 2, "replicate")
        cosines, sines = F.conv2d(padded, filters, stride=2).square_().chunk(2, 1)
        energies.append(F.avg_pool2d(cosines + sines, CELL // 2 >> octave).add_(0.3).log_())
        values = F.interpolate(values, scale_factor=0.5, mode="bicubic", antialias=True)
    logs = torch.stack(energies, 1).unflatten(2, (-1, _DIRECTIONS)).flatten(1, 2)
    rings = logs.mean(2, keepdim=True)
    slopes = rings[:, 1:, 0] - rings[:, :-1, 0]
    return torch.cat(
        [(logs - rings).flatten(1, 2), slopes - 1, rings[:, ::2, 0] / 2 - 2, 4 * level - 2], 1
    )


class BlurMap(nn.Module):
    def __init__(self, widths: Sequence[int] = (48, 64, 80)) -> None:
        super().__init__()
        rings = _OCTAVES * len(_FREQUENCIES)
        inputs = rings * (_DIRECTIONS + 1) + _OCTAVES
        self.mix = nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 24))
        self.network = PictureNetwork(24, 4, None, widths, normalised=True)

    def forward(self, energies: Tensor, half_precision: bool = False) -> Tensor:
        """`(N, 4, rows, columns)`: the blur's `batches.log_moments`, and their log-error."""
        rows, columns = energies.shape[2:]
        missing = [x for n in (columns, rows) for x in (0, -n % self.network.stride)]
        padded = F.pad(energies, missing, "replicate").movedim(1, -1)
        with torch.autocast(energies.device.type, torch.bfloat16, half_precision):
            found = self.network(self.mix(padded).movedim(-1, 1))[0]
        return 2 * found[..., :rows, :columns].to(energies.dtype)
