"""How many pictures to solve at once, and in which tiles, so that they fit the device."""

from __future__ import annotations

from argparse import Namespace

import torch

from ..recipes.priors.base import Prior

_CPU_MEMORY, _CPU_BATCH_VALUES = 1.5e9, 2**20
# By the number of axes.
_TILES = {1: 2**20, 2: 768, 3: 160}
_LAST_TILES = {1: 2**16, 2: 384, 3: 112}


class Budget:
    def __init__(self, options: Namespace, device: torch.device, prior: Prior) -> None:
        self.bytes_per_value = prior.bytes_per_value
        self.options, self.on_cpu = options, device.type != "cuda"
        self.memory = _CPU_MEMORY
        if not self.on_cpu:
            self.memory = 0.7 * torch.cuda.get_device_properties(device).total_memory
        self.most = options.batch or 2**30  # frames in a batch; it shrinks when memory runs out

    def _fitting(self, values: int) -> int:
        """How many frames with this many values fit into memory; 0 if one does not."""
        return int(self.memory // (values * self.options.factor**2 * self.bytes_per_value))

    def batch_size(self, values: int) -> int:
        """A CPU gains nothing from large batches, and finished files should reach the disk."""
        cap = _CPU_BATCH_VALUES // values if self.on_cpu else self.most
        return min(self.options.batch or max(min(self._fitting(values), cap), 1), self.most)

    def tile(self, values: int, ndim: int, kernel_size: int) -> int | None:
        """The tile size for such a frame, or None to solve it whole."""
        options = self.options
        if options.tile is not None or self._fitting(values) or options.boundary == "periodic":
            return options.tile or None
        return max(_TILES[ndim] // options.factor, 4 * kernel_size + 64)

    def retreat(self, frames: int, tile: int | None, ndim: int) -> int | None:
        """After memory ran out: halve the batch or, for one frame, return a smaller tile."""
        if frames > 1:
            self.most = frames // 2
            return tile
        if self.options.tile is not None or tile == _LAST_TILES[ndim]:
            raise ValueError("Memory ran out; set a smaller --tile.")
        return _LAST_TILES[ndim]


def is_out_of_memory(error: Exception) -> bool:
    """The CPU's allocator raises a plain RuntimeError."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "allocate memory" in str(
        error
    )
