"""The interface between the run over slices and a kind of scan."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor


class Scanner:
    """One input file. Opening it refuses whatever would fail for every slice."""

    count: int  # of its slices

    def __init__(self, path: Path, options: Namespace) -> None:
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

    def solve(self, batch: Any, first: Any) -> tuple[Tensor, Any]:
        """The slices `(N, 1, …)`, and their solution. `first` is the first slice as loaded."""
        raise NotImplementedError
