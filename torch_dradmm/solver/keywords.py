"""The solver's options as keywords: their types, and the error for one that is unknown."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, TypedDict

from torch import Tensor

from .schedules import Schedule
from .solution import Solution


class SolverOptions(TypedDict, total=False):
    """`DRADMM` describes them."""

    tol: float | None
    rtol: float | Tensor | None
    max_iter: int
    unroll: int | None
    beta: float | Sequence[float] | Tensor | None
    theta: float | Tensor | None
    relaxation: float | None
    schedule: Literal["adaptive", "paper", "none"] | Schedule
    backward: Literal["implicit", "unrolled", "checkpoint"] | None
    backward_rtol: float | None
    learn: Collection[str]
    compile: bool
    history: bool
    callback: Callable[[Solution], bool | None] | None
    progress: bool


_OPTIONS = tuple(SolverOptions.__annotations__)


def require_known(called: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse what a function or class has collected in `**options`, unless it is an option."""
    for name in options:
        if name not in _OPTIONS:
            own = [each for each in inspect.signature(called).parameters if each != "options"]
            (nearest,) = difflib.get_close_matches(name, [*own, *_OPTIONS], 1, cutoff=0)
            raise TypeError(
                f"{called.__name__}() has no keyword {name!r}; the nearest that it has is "
                f"{nearest!r}. It takes {', '.join(own)}, and the options of DRADMM."
            )
