"""What is reported of a picture's blur."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from ..._tone import ToneCurve

MODELS = ("auto", "shake", "defocus", "motion", "gaussian")
LARGEST = 101  # pixels


@dataclass(frozen=True, eq=False)
class Finding:
    """The blur of one picture.

    `model` is `"shake"`, `"defocus"`, `"motion"`, `"gaussian"`, `"given"` or `"none"`, and
    `parameters` are its sizes in pixels and degrees. `verdict` is `"trusted"`, `"sharp"`, or why
    the kernel is in doubt: `"flat"`, `"varies"` or `"unclear"`. With `linear`, it acts on linear
    light and not on the file's values. `strength` is the share of the restoration in the result,
    on average over the picture's edges; the rest is the input. If the camera also rolled, the
    `parameters` have that `roll`, and `grid` has the kernels of which `kernel` is the middle one.
    """

    model: str
    parameters: dict[str, float]
    verdict: str
    linear: bool
    kernel: Tensor = field(repr=False)
    strength: float = 1.0
    grid: Tensor | None = field(default=None, repr=False)  # (rows, columns, side, side)


@dataclass(frozen=True, eq=False)
class BlurFindings:
    """Those of a batch, with what its restoration needs."""

    each: list[Finding]
    tone: ToneCurve
    strength: Tensor  # (N, 1, rows, columns): a coarse map over each picture
