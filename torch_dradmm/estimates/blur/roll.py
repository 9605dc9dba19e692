"""A proposal from tiles all over the picture: the field of a camera's roll.

The trained round runs on each tile. After every few rounds their kernels are pooled in one
`Motion`, from whose kernels they go on.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from ..._tensors import map_tensors
from ...kernels import batches
from ...models.estimator.round import Estimate
from ...ops.varying_blur import middle_of
from . import scales
from .finding import Proposal
from .motion import Motion, Traces
from .photographs import TILE
from .pyramid import Rounds
from .spectrum import Spectrum

_LEAST_SIDE = 320  # pixels; a smaller picture has too few tiles
_LONGEST = TILE // 3  # the largest kernel that a tile can show
_TILES, _CELLS = 12, 36  # about the numbers of tiles, and of the kernels in a field
_ALONE = ((2, 6), (1, 5))  # (a level, its rounds), before the tiles are first pooled
_POOLINGS = ((1, 2), (0, 2), (0, 2))  # (a level, its rounds), between two poolings
_OF_TILES = 2.0  # a frame's spectrum is less noisy than a tile's, so its gains are that much higher
_NOTICEABLE = 1.3  # pixels of `Motion.roll`, below which one kernel does as well


def rolled(rounds: Rounds, kernel: Tensor) -> tuple[Proposal, float] | None:
    """The field for one picture with this rough `kernel`, and its gain in the spectrum.

    None as soon as the roll proves slight.
    """
    whole, length = rounds.photographs, float(batches.extent(kernel))
    if min(whole.frame) < _LEAST_SIDE or length > _LONGEST:
        return None
    parts, places = whole.tiles(TILE, scales.cell_counts(whole.frame, _TILES, 2))
    count = len(places)
    tone, curved = map_tensors(lambda x: x.expand(count), (rounds.tone, rounds.curved))
    tiles = Rounds(parts, rounds.largest, curved)
    views = [scales.view_at(parts.values, parts.mask, tone, level) for level in range(3)]
    weights = scales.promise(views[0].values, views[0].mask, (TILE, TILE)).flatten().sqrt() + 1e-6

    def improved(kernels: Tensor, level: int, times: int) -> Tensor:
        estimate = Estimate(kernels, tone)
        for _ in range(times):
            estimate = replace(tiles.once(views[level], estimate).estimate, tone=tone)
        return estimate.kernel

    kernels = kernel.expand(count, -1, -1, -1)
    for (level, times), factor in zip(_ALONE, (0.5 ** _ALONE[0][0], 2), strict=True):
        side = _support(max(1.5 * length, TILE / 5), level)
        kernels = improved(scales.entered(kernels, factor, side), level, times)
    motion = Motion.through(Traces.of(kernels, places, weights / weights.sum(), level), whole.frame)
    for level, times in _POOLINGS:
        if motion.roll() < _NOTICEABLE:
            return None
        side = _support(motion.extent(places), level)
        kernels = improved(motion.kernels(places, side, level), level, times)
        motion = motion.refitted(Traces.of(kernels, places, weights / weights.sum(), level))
    own = motion.kernels(places, _support(motion.extent(places), 0))
    gains = Spectrum.of(parts, tone).gains(own)[:, 0]
    return _field(motion), _OF_TILES * float(gains @ weights / weights.sum())


def _support(length: float, level: int) -> int:
    return scales.support_for(length / 2**level, _LONGEST / 2**level)


def _field(motion: Motion) -> Proposal:
    """The kernels on a grid, about the centre of their mean."""
    counts = scales.cell_counts(motion.frame, _CELLS, 2)
    places = scales.cell_centres(motion.frame, counts, motion.poses)
    kernels = motion.kernels(places, side := math.ceil(motion.extent(places)) | 1)
    about = batches.centroid(kernels.mean(0, keepdim=True)).round().expand(len(kernels), -1)
    kernels = batches.resampled(kernels, 1, side + 2 * int(about.abs().max()), about)
    grid = batches.trimmed(kernels * (kernels > 1e-5))[:, 0].unflatten(0, counts)
    degrees = math.degrees(2 * motion.roll() / math.hypot(*motion.frame))
    parameters = {"size": float(grid.shape[-1]), "roll": degrees}
    return Proposal("shake", parameters, middle_of(grid)[None, None], grid)
