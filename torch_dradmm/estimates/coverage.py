"""Which pixels say something about the scene, and which are fill or clipped."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from .._checks import holds, read
from .._graphs.replay import replayed
from .._tensors import per_sample, region, widened
from .statistics import count, quantiles

_LEAST_PILE = 4  # pixels at one value, for it to be a white level
_BAND = 0.02  # of the range: a pile must outnumber half of the other values that near to it
_TOWERING = 15  # how far sources stand above the sky, over the sky's own range
_FINE_LEVELS = 300  # grey levels: more than an 8-bit camera has
_LEAST_KEPT = 32  # pixels, below which a picture is taken to be all plateaus


@dataclass(frozen=True, eq=False)
class Coverage:
    """The usable pixels of a measurement, as masks shaped like the data.

    `white` is each channel's clipping level, `(N, C, 1, ...)`, and is infinite where nothing clips.
    """

    mask: Tensor
    informative: Tensor  # seen, and neither fill nor clipped
    white: Tensor
    any_clips: bool  # in any sample
    # (N,): True where a few values are far above the rest; None if no sample has such
    has_sources: Tensor | None

    @property
    def clips(self) -> Tensor:
        """`(N,)`: whether any channel has a white level."""
        return self.white.isfinite().flatten(1).any(1)

    @cached_property
    def informative_channels(self) -> Tensor:
        """`(N, C)`: True for channels with an informative pixel. It is cached for the tiles."""
        return self.informative.flatten(2).any(2)

    @staticmethod
    @torch.no_grad()
    def of(b: Tensor, mask: Tensor | None) -> Coverage:
        return replayed(Coverage._measured, b, mask)

    @staticmethod
    def _measured(b: Tensor, mask: Tensor | None) -> Coverage:
        known, low, high = _with_range(b, mask)
        mask = (b.new_ones((), dtype=torch.bool) if mask is None else mask).expand(b.shape)
        white = _white_level(known, low, high)
        kept = mask & (b < white) & ~_fill(b, low, high)
        enough = count(kept) >= _LEAST_KEPT
        informative = torch.where(per_sample(enough, b.ndim), kept, mask)
        clips = holds(white.isfinite().any())
        return Coverage(mask, informative, white, clips, _bright_sources(b, informative))


def _bright_sources(b: Tensor, informative: Tensor) -> Tensor | None:
    """`(N,)`: True for data of over 8 bits with a few very bright values; None if all are False."""
    low, middle, top = quantiles(b, [0.05, 0.5, 0.999], informative)
    towering = top - middle > _TOWERING * (middle - low)
    if not holds(towering.any()):
        return None
    if b.shape[-1] > 1:
        steps = b.diff().abs()
        towering &= top - low > _FINE_LEVELS * quantiles(steps, [0.0], steps > 0)[0]
    return towering if holds(towering.any()) else None


def white_level(b: Tensor, mask: Tensor | None) -> Tensor:
    return _white_level(*_with_range(b, mask))


def _with_range(b: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """`b` with unmeasured pixels set to its minimum, and each channel's minimum and maximum."""
    axes = tuple(range(2, b.ndim))
    low = (b if mask is None else torch.where(mask, b, torch.inf)).amin(axes, keepdim=True)
    known = b if mask is None else torch.where(mask, b, low)
    return known, low, known.amax(axes, keepdim=True)


def _white_level(b: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The value at which the brightest pixels pile up, whatever the file's range.

    Hot pixels may lie above it, so the second candidate is a little way down from the largest.
    """
    flat, shape = b.flatten(2), low.shape
    low, high = low.flatten(2), high.flatten(2)
    few = flat[..., :: flat.shape[2] // 2**15 | 1]
    below_hot = few.topk(few.shape[2] // 500 + 1, 2).values[..., -1:]
    white, steps = torch.full_like(high, torch.inf), few.diff().abs()
    for values, level in ((flat, high), (few, below_hot)):
        pile = count(values == level, 2)[..., None]
        band = (values > level - _BAND * (level - low)) & (values <= level)
        rest = count(band, 2)[..., None] - pile
        # With only a few levels in all, as with low counts, each of them is a pile.
        fine = ((steps > 0) & (steps < _BAND * (level - low))).any(2, keepdim=True)
        fine |= ((few < level) & (few > level - 0.1 * (level - low))).any(2, keepdim=True)
        piled = (pile >= _LEAST_PILE) & (2 * pile > rest) & fine
        if level is below_hot:
            piled &= pile > 2 * (values > level).count_nonzero(2)[..., None]
        white = torch.where(piled, level, white)
    return white.view(shape)


def _fill(b: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The mask of padding: plateaus at a typical fill value, and borders that repeat a line."""
    corner = region(b, [slice(1)] * (b.ndim - 2))
    reach = 4 if b.ndim == 3 else 2
    fill = torch.zeros_like(b, dtype=torch.bool)
    equal = [b == value for value in (torch.zeros_like(low), low, high, corner)]
    ends = [
        (
            axis,
            b.narrow(axis, end, 1),
            b.narrow(axis, inward, 1),
            [*range(2, axis), *range(axis + 1, b.ndim)],
        )
        for axis in range(2, b.ndim)
        for end, inward in ((0, 1), (-1, -2))
        if b.ndim > 3 and b.shape[axis] > 1
    ]
    tests = [marks.count_nonzero() > 2 * reach for marks in equal]
    tests += [(edge == beside).all(others).any() for _, edge, beside, others in ends]
    passed = read(torch.stack(tests))
    for marks in compress(equal, passed):
        fill |= widened(~widened(~marks, reach), reach)
    for axis, edge, _, others in compress(ends, passed[len(equal) :]):
        same = (b == edge).all(others, keepdim=True)
        fill |= same & (same.count_nonzero(axis).unsqueeze(axis) > 1)
    return fill
