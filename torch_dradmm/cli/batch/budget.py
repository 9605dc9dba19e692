"""How many pictures to solve at once, and in which tiles, so that they fit the device."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Sequence

import torch

from ...recipes.pipeline.tiling import overlap_for
from ...recipes.priors import as_prior

_CPU_MEMORY, _CPU_BATCH_VALUES = 1.5e9, 2**20
_TILES = {1: 2**20, 2: 768, 3: 160}  # by the number of axes
_BYTES_HELD = (
    14  # for each value of a tiled frame: the file's, its floats, its masks and the result
)
_MARGIN = 12  # about what the gap and a size that suits the FFT add to the kernel's width


class Budget:
    """Chooses batch and tile sizes.

    `values` always counts one frame on the solver's padded grid.
    """

    def __init__(self, options: Namespace, device: torch.device) -> None:
        self.prior = as_prior(options.prior, torch.empty(0))
        self.options, self.on_cpu = options, device.type != "cuda"
        self.memory = _CPU_MEMORY if self.on_cpu else 0.8 * torch.cuda.mem_get_info(device)[0]
        self.most = options.batch or 2**30  # frames in a batch; it shrinks when memory runs out
        self.least_tile = 2 * overlap_for(1, options.factor)

    def padded(self, shape: Sequence[int], widths: Sequence[int], tile: int | None = None) -> int:
        """The values of a frame `(C, *spatial)`, or its tile, padded for a kernel's `widths`.

        A stack's values count for more, since its gradient has a third component.
        """
        pairs = zip(shape[1:], widths, strict=True)
        if self.options.boundary == "periodic":
            return math.prod(shape)
        margins = [(min(n, tile or n), (width + _MARGIN) * (width > 1)) for n, width in pairs]
        sides = [n + margin // self.options.factor for n, margin in margins]
        return shape[0] * math.prod(sides) * max(len(widths) + 1, 3) // 3

    def _fitting(self, values: float) -> int:
        """How many such frames fit into memory; 0 if one does not."""
        return int(self.memory // (values * self.options.factor**2 * self.prior.bytes_per_value))

    def batch_size(self, values: int) -> int:
        """The frames to solve at once.

        A CPU gains nothing from many, and results should be saved early.
        """
        cap = _CPU_BATCH_VALUES // values if self.on_cpu else self.most
        return min(self.options.batch or max(min(self._fitting(values), cap), 1), self.most)

    def tile(self, shape: Sequence[int], widths: Sequence[int]) -> int | None:
        """The tile size for a frame `(C, *spatial)`, or None to solve it whole."""
        options, ndim = self.options, len(widths)
        leasts = [2 * overlap_for(width, options.factor, ndim) for width in widths]
        self.least_tile = max(map(min, leasts, shape[1:]))
        whole = self._fitting(self.padded(shape, widths)) or options.boundary == "periodic"
        if options.tile is not None or whole:
            return options.tile or None
        # The frame and its result stay in memory beside each tile.
        held = _BYTES_HELD * math.prod(shape) * options.factor**2
        room = max(1 - held / self.memory, 0.3)
        tile = max(_TILES[ndim] // options.factor, self.least_tile + max(widths))
        while tile > self.least_tile and not self._fitting(self.padded(shape, widths, tile) / room):
            tile = max(tile * 15 // 16, self.least_tile)
        return tile

    def retreat(self, frames: int, tile: int | None, ndim: int) -> int | None:
        """After memory ran out: halve the batch or, for one frame, return a smaller tile."""
        if frames > 1:
            self.most = frames // 2
            return tile
        usual = _TILES[ndim] // self.options.factor
        smaller = max(usual if tile is None else 2 * tile // 3, self.least_tile)
        if self.options.boundary == "periodic":
            raise ValueError("Memory ran out, and --boundary periodic allows no tiles.")
        if self.options.tile is not None or (tile is not None and smaller >= tile):
            raise ValueError("Memory ran out; set a smaller --tile, or crop the kernel.")
        return smaller
