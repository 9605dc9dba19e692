"""A proposal from tiles all over the picture: the field of a camera's roll.

The tiles' kernels are pooled in one `Motion`, improved from its kernels, and pooled again.
"""

from __future__ import annotations

import math

from ...kernels import batches
from ...ops.varying_blur import middle_of
from . import formulas, scales
from .finding import Proposal
from .motion import Motion, Traces
from .tiles import Tiles, support

_LEAST_SIDE = 320  # pixels; a smaller picture has too few tiles
_CELLS = 36  # about the number of kernels in a field
_HELPS = 0.95  # the share of the tiles' disagreement that a roll may leave
_NOTICEABLE = 1.3  # pixels of `Motion.roll`, below which one kernel does as well


def rolled(tiles: Tiles) -> list[Proposal]:
    """The kernel of the path through all tiles, and after it the field if the path rolls."""
    if min(tiles.frame) < _LEAST_SIDE:
        return []
    places, weights = tiles.places, tiles.weights

    motion = Motion.through(Traces.of(tiles.kernels, places, weights, 1), tiles.frame)
    side, middle = support(motion.extent(places), 0), places.mean(0, keepdim=True)
    own, single = motion.kernels(places, side), motion.kernels(middle, side)
    # Some roll always fits the tiles of people who move, but hardly better than none.
    if motion.roll() < _NOTICEABLE or tiles.disagreement(own) > _HELPS * tiles.disagreement(single):
        return [formulas.shake(single)]
    motion = motion.refitted(Traces.of(tiles.improved(own, 0, 3), places, weights, 0))
    field = _field(motion)
    return [formulas.shake(field.kernel), field][: 1 + (motion.roll() > _NOTICEABLE)]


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
