"""A proposal from tiles all over the picture: the field of a camera's roll.

After every few rounds the tiles' kernels are pooled in one `Motion`, from whose kernels they go on.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...kernels import batches
from ...ops.varying_blur import middle_of
from ..statistics import ramp
from . import scales
from .finding import Proposal
from .motion import Motion, Traces
from .spectrum import CLEAR, Spectrum
from .tiles import Tiles, support

_LEAST_SIDE = 320  # pixels; a smaller picture has too few tiles
_CELLS = 36  # about the number of kernels in a field
_POOLINGS = ((1, 2), (0, 2), (0, 2))  # (a level, its rounds), between two poolings
_OF_TILES = 2.0  # a frame's spectrum is less noisy than a tile's, so its gains are that much higher
_AGREEMENT = (0.1, 0.35)  # the share of the tiles' discord that a roll removes: by chance; surely
_NOTICEABLE = 1.3  # pixels of `Motion.roll`, below which one kernel does as well


def rolled(tiles: Tiles, single: Tensor) -> tuple[Proposal, float] | None:
    """The field, and the evidence for it on the scale of `Spectrum.gains`.

    None if the `single` kernel does about as well.
    """
    if min(tiles.frame) < _LEAST_SIDE:
        return None
    places, weights = tiles.places, tiles.weights
    motion = Motion.through(Traces.of(tiles.kernels, places, weights, 1), tiles.frame)
    # Some roll always fits the tiles of people who move, but hardly better than none.
    own = motion.kernels(places, support(motion.extent(places), 0))
    agreement = 1 - tiles.discord(own) / (tiles.discord(single) + 1e-6)
    if agreement < _AGREEMENT[0]:
        return None
    for level, times in _POOLINGS:
        if motion.roll() < _NOTICEABLE:
            return None
        kernels = motion.kernels(places, support(motion.extent(places), level), level)
        kernels = tiles.improved(kernels, level, times)
        motion = motion.refitted(Traces.of(kernels, places, weights, level))
    own = motion.kernels(places, support(motion.extent(places), 0))
    gains = Spectrum.of(tiles.parts, tiles.rounds.tone).gains(own)[:, 0]
    return _field(motion), _OF_TILES * max(float(gains @ weights), 0) + CLEAR * float(
        ramp(torch.tensor(agreement), _AGREEMENT)
    )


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
