"""What a recipe returns: the picture and, on request, its solution with the estimated values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...solver.solution import Solution

_OF_EACH_TILE = ("residual", "tolerance", "converged", "iterations")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The values that a recipe used or estimated. `RecipeSolution` describes them."""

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
    """The `Solution` of a recipe, with the values that it used or estimated.

    Its vectors are on the solver's own grid, which may be larger than the picture. A value is None
    if the recipe has no such thing. Each of the first six can be passed back by its name.

    | field | is | shape |
    |---|---|---|
    | `noise`, `weight` | the noise level and the prior's weight | `(N,)` |
    | `gain`, `read_noise` | a camera's figures, in counts; a gain of 0 is unknown | `(N,)` |
    | `center` | the axis of a CT scan on the detector | `(N,)` |
    | `psf` | the kernel | `(N or 1, C or 1, *size)` |
    | `psf_grid` | the kernels of a blur that varies | `(N or 1, rows, columns, h, w)` |
    | `blur` | an estimated blur's `model`, `parameters` and `verdict` | a list of N |

    >>> noisy = torch.rand(32, 32)
    >>> clean, solution = dr.denoise(noisy, return_solution=True)
    >>> torch.allclose(dr.denoise(noisy, weight=solution.weight), clean)
    True
    """

    def _meaning(self) -> str:
        return super()._meaning() + (" for the estimated kernel" if self.blur else "")


@dataclass(frozen=True, eq=False)
class TiledSolution(Findings):
    """The outcome of each tile, `(N, tiles)`. A certificate holds for its tile only."""

    residual: Tensor
    tolerance: Tensor
    converged: Tensor
    iterations: Tensor
    status: list[str]  # for each sample, the status of its first tile that did not converge, if any
    certified: bool

    @staticmethod
    def of(solution: Any) -> TiledSolution:
        """The outcome of one tile, without its vectors."""
        figures = {name: getattr(solution, name)[:, None] for name in _OF_EACH_TILE}
        return TiledSolution(**figures, status=solution.status, certified=solution.certified)

    @staticmethod
    def joined(tiles: list[TiledSolution]) -> TiledSolution:
        figures: Any = {n: torch.cat([getattr(x, n) for x in tiles], 1) for n in _OF_EACH_TILE}
        status = [
            next((x for x in own if x != "converged"), "converged")
            for own in zip(*(each.status for each in tiles), strict=True)
        ]
        return TiledSolution(**figures, status=status, certified=tiles[-1].certified)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A tiled solution has no {name!r}; leave out tile= to get one.")


@dataclass(frozen=True, eq=False)
class Restoration:
    picture: Tensor
    solution: Solution | TiledSolution
    findings: Callable[[], dict[str, Any]]  # some are measured only if they are asked for

    def delivered(self, arranged: Callable[[Tensor], Any], return_solution: bool) -> Any:
        """The recipe's return value. `arranged` converts the picture to the caller's layout."""
        if not return_solution:
            return arranged(self.picture)
        kind = RecipeSolution if isinstance(self.solution, Solution) else TiledSolution
        return arranged(self.picture), kind(**vars(self.solution) | self.findings())
