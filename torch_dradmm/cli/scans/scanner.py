"""The interface between the run over slices and a kind of scan."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from ..batch.outcomes import Outcome


class Scanner:
    """One input file. Opening it refuses whatever would fail for every slice."""

    # For each image, what its file's name and its record say. `slice` counts along the axis.
    labels: list[dict[str, Any]]
    values: int  # in the measurement of one image, for the size of a batch

    def __init__(self, path: Path, options: Namespace, device: torch.device) -> None:
        self.device = device
        self.warnings = list[str]()
        names = "prior", "weight", "noise", "rtol", "tol", "max_iter"
        self.keywords: dict[str, Any] = {
            n: x for n in names if (x := getattr(options, n)) is not None
        }
        self.keywords |= {"compile": True} if options.compile else {}

    def load(self, index: int) -> Any:
        raise NotImplementedError

    def kind(self, loaded: Any) -> Any:
        """A key that is equal for slices which can be solved in one batch."""
        return None

    def batch(self, loaded: Sequence[Any]) -> Any:
        """The tensors that `solve` needs on the device, still on the host."""
        raise NotImplementedError

    def solve(self, batch: Any, loaded: Sequence[Any]) -> Callable[[], list[Outcome]]:
        """Solve a batch. The returned function gives each image's outcome."""
        raise NotImplementedError

    def slab(self, index: int) -> int | None:
        """A number that is equal for the images which only one solve yields, if there are such."""
        return None

    def voxel_size(self, loaded: Any) -> tuple[float, float, float]:
        """That of the image in micrometres, each 0 if it is unknown."""
        return 0, 0, 0
