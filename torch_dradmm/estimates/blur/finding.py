"""What is reported of a picture's blur."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

from torch import Tensor

from ..._tone import ToneCurve
from ...kernels import batches

MODELS = ("auto", "shake", "defocus", "motion", "gaussian")
LARGEST = 137  # pixels: the side of the largest kernel, at the resolution at which it is found
SMALLEST = 32  # pixels: the side of the smallest picture that can show its blur


@dataclass(frozen=True, eq=False)
class Finding:
    """The blur of one picture.

    | field | is |
    |---|---|
    | `model` | `"shake"`, `"defocus"`, `"motion"`, `"gaussian"`, `"given"` or `"none"` |
    | `parameters` | its sizes in pixels and degrees, with the `roll` if the camera rolled |
    | `verdict` | `"trusted"`, `"partial"`, `"blurred"`, `"sharp"` or `"flat"` |
    | `linear` | whether the kernel acts on linear light, and not on the file's values |
    | `kernel`, `grid` | the kernel that restores most; with a roll, the middle one of that grid |
    | `strength` | the share of the blurred detail that was restored |
    | `others` | the model and the parameters of each further kernel that restores some part |
    | `restored`, `remaining` | coarse maps from 0 to 1: where it is restored, and still blurred |
    """

    model: str
    parameters: dict[str, float]
    verdict: str
    linear: bool
    kernel: Tensor = field(repr=False)
    strength: float = 1.0
    grid: Tensor | None = field(default=None, repr=False)  # (rows, columns, side, side)
    others: tuple[tuple[str, dict[str, float]], ...] = ()
    restored: Tensor | None = field(default=None, repr=False)
    remaining: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A kernel that may restore the picture, or a part of it."""

    model: str
    parameters: dict[str, float]
    kernel: Tensor  # (1, 1, side, side)
    grid: Tensor | None = None  # (rows, columns, side, side), if it varies across the picture
    is_rotated: bool = False  # it is an estimate, turned by 180°

    @functools.cached_property
    def width(self) -> float:
        """The σ of the round Gaussian that is as wide."""
        return float(batches.width(self.kernel))

    @property
    def is_free(self) -> bool:
        """Whether it is a single kernel with no formula."""
        return self.model == "shake" and self.grid is None

    @property
    def as_grid(self) -> Tensor:
        """`(1, rows, columns, side, side)`, of one cell if the kernel does not vary."""
        return (self.kernel if self.grid is None else self.grid)[None]

    def enlarged(self, level: int) -> Proposal:
        """For a picture that is 2^level times as large."""
        if not level:
            return self
        factor, grid = 2**level, self.grid
        side = factor * (self.kernel.shape[-1] + 1) - 1
        sizes = {n: x if n in ("angle", "roll") else x * factor for n, x in self.parameters.items()}
        if grid is not None:
            kernels = batches.resampled(grid.flatten(0, 1)[:, None], factor, side)
            grid = kernels.view(*grid.shape[:2], side, side)
        return Proposal(self.model, sizes, batches.resampled(self.kernel, factor, side), grid)


@dataclass(frozen=True, eq=False)
class BlurPlan:
    """The blur found in one picture, and how to restore it."""

    finding: Finding
    tone: ToneCurve
    # Each kernel, with its share of the result as a coarse map `(1, 1, rows, columns)`.
    parts: list[tuple[Proposal, Tensor]]
    exact: bool = True  # one kernel explains the whole picture, so the solve need not doubt it
    level: int = 0  # the kernels are for the picture at 2^−level of its size
    overlay: Tensor | None = None  # (1, 1, H, W): the pixels of a caption, which was never blurred
