"""What is reported of a picture's blur."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from ..._tone import ToneCurve

MODELS = ("auto", "shake", "defocus", "motion", "gaussian")
LARGEST = 137  # pixels


@dataclass(frozen=True, eq=False)
class Finding:
    """The blur of one picture.

    `model` is `"shake"`, `"defocus"`, `"motion"`, `"gaussian"`, `"map"`, `"given"` or `"none"`, and
    `parameters` are its sizes in pixels and degrees. `verdict` is `"trusted"`, `"sharp"`, or why
    the kernel is in doubt: `"flat"`, `"varies"` or `"unclear"`. With `linear`, it acts on linear
    light and not on the file's values. `strength` is the share of the restoration in the result,
    on average over the picture's edges; the rest is the input, as a blur map restores it if one
    does. If the camera also rolled, the `parameters` have that `roll`, and `grid` has the kernels
    of which `kernel` is the middle one.

    A `"map"` has such a grid too. Its `map` is `(2, rows, columns)` at about every fourth pixel:
    the width of the blur, which is 0 where the picture is sharp, and a motion's angle, which is NaN
    for defocus. Its `strength` is the share of the picture that was restored.
    """

    model: str
    parameters: dict[str, float]
    verdict: str
    linear: bool
    kernel: Tensor = field(repr=False)
    strength: float = 1.0
    grid: Tensor | None = field(default=None, repr=False)  # (rows, columns, side, side)
    map: Tensor | None = field(default=None, repr=False)


def prevails(finding: Finding) -> bool:
    """Whether its restoration is at least half of the result."""
    return finding.strength >= 0.5


@dataclass(frozen=True, eq=False)
class BlurFindings:
    """Those of a batch, with what its restoration needs."""

    each: list[Finding]
    tone: ToneCurve
    strength: Tensor  # (N, 1, rows, columns): a coarse map over each picture
