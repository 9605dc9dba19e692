"""What a recipe returns: the picture, and on request its solution with what was found out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...solver.solution import Solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """`Solution` describes them. A new one goes here, and the solver never sees it."""

    noise: Tensor | None = None
    weight: Tensor | None = None
    psf: Tensor | None = None
    blur: list[Any] | None = None
    gain: Tensor | None = None
    read_noise: Tensor | None = None
    center: Tensor | None = None
    psf_grid: Tensor | None = None  # (N or 1, rows, columns, h, w), where the blur varies


@dataclass(frozen=True, eq=False, repr=False)
class RecipeSolution(Findings, Solution):
    """The `Solution` of a whole picture."""

    def _meaning(self) -> str:
        return super()._meaning() + (" for the estimated kernel" if self.blur else "")


@dataclass(frozen=True, eq=False)
class TiledSolution(Findings):
    """The outcome of each tile, `(N, tiles)`. A certificate holds for its tile only."""

    residual: Tensor
    tolerance: Tensor
    converged: Tensor
    iterations: Tensor
    status: list[str]  # of each sample: that of its first tile which did not converge, if any
    certified: bool

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A tiled solution has no {name!r}; leave out tile= to get one.")


@dataclass(frozen=True, eq=False)
class Restoration:
    picture: Tensor
    solution: Solution | TiledSolution
    findings: Callable[[], dict[str, Any]]  # some are measured only if they are asked for

    def delivered(self, arranged: Callable[[Tensor], Any], return_solution: bool) -> Any:
        """`arranged` gives the picture the caller's layout."""
        if not return_solution:
            return arranged(self.picture)
        kind = RecipeSolution if isinstance(self.solution, Solution) else TiledSolution
        return arranged(self.picture), kind(**vars(self.solution) | self.findings())
