"""Finding a date, a caption or a logo that was put on a photograph after the blur.

Its edges are steep and crowded, as the trails of lamps may be too. But no scene that is blurred by
the picture's kernel could have made them, so a robust solve leaves them unexplained.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor
from torch.nn import functional as F

from ..._tensors import widened
from ...models.estimator.fits import local_mean, transfer
from .photographs import Sample
from .pyramid import Rounds

_STEEP, _UNEXPLAINED = 0.2, 0.1  # as shares of white: the contrast across an edge; a residual
_CROWDED, _REJECTED = 0.2, 0.25  # the share of edges around a letter; of those, the unexplained
_ROW = 21  # the length of the shortest caption, in cells of 4 pixels
_MOST = 0.35  # of the picture; a larger sharp part belongs to the scene


def overlay(rounds: Rounds, kernel: Tensor) -> Tensor | None:
    """The pixels `(1, 1, H, W)` of the overlays on one picture, or None if it has none."""
    values = rounds.photographs.values
    contrast = F.max_pool2d(values, 3, 1, 1) + F.max_pool2d(-values, 3, 1, 1)
    steep = contrast.amax(1, keepdim=True) > _STEEP
    density = _nearby(steep)
    if not 0 < (density > _CROWDED).float().mean() < _MOST:
        return None
    rejected = steep & (_residual(rounds, kernel) > _UNEXPLAINED)
    found = (density > _CROWDED) & (_nearby(rejected) > _REJECTED * density)
    # One lamp's trail is a spot, and letters stand in a row.
    rows = F.avg_pool2d(found.float(), (1, _ROW), 1, (0, _ROW // 2))
    columns = F.avg_pool2d(found.float(), (_ROW, 1), 1, (_ROW // 2, 0))
    found &= widened(rows.maximum(columns) > 0.85, 2 * _ROW)
    if not found.any():
        return None
    around = F.interpolate(widened(found, 6).float(), values.shape[2:]) > 0
    return ~widened(~widened(steep & around & widened(rejected, 3), 2), 2)  # with filled strokes


def _nearby(marks: Tensor) -> Tensor:
    """The share of marked pixels in squares of 28, at a quarter of the size."""
    return local_mean(F.avg_pool2d(marks.float(), 4, ceil_mode=True), 7)


def _residual(rounds: Rounds, kernel: Tensor) -> Tensor:
    """What a quick solve leaves of the brightest channel, in which coloured letters show too."""
    photo = replace(rounds.photographs, values=rounds.photographs.values.amax(1, keepdim=True))
    rows, columns = photo.frame
    sample = Sample.of(photo, rounds.tone, kernel.shape[-1], rows * columns)
    light = sample.filtered(sample.restored(kernel, 0.01), transfer(kernel, sample.grid))
    misfit = (rounds.tone.to_values(light.clamp(0, 1)) - sample.values) * sample.mask
    return misfit[..., :rows, :columns].abs()
