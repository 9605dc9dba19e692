"""Findings that come with a result. In Python they are warnings; the command collects them."""

from __future__ import annotations

import inspect
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnostic:
    kind: str  # a word by which a program can tell it, such as "misfit"
    finding: str
    remedy: str
    sample: int | None = None  # its row of the batch; None for all
    command_remedy: str | None = None  # the remedy in terms of the command's flags, if it differs


class ModelWarning(UserWarning):
    """Warns that the solve went well, but the kernel or noise model does not seem to fit the data.

    Its attribute `diagnostics` lists a `kind`, a `finding` and a `remedy` for each `sample` of the
    batch that is affected.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", dr.ModelWarning)  # the odd kernel is meant
    """

    diagnostics: Sequence[Diagnostic] = ()


_collected = ContextVar[list[Diagnostic] | None]("diagnostics", default=None)


@contextmanager
def collecting() -> Iterator[list[Diagnostic]]:
    """Collect this thread's diagnostics in a list, in place of warnings."""
    found: list[Diagnostic] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def emit(
    diagnostics: Sequence[Diagnostic], batch: int = 1, category: type[Warning] = ModelWarning
) -> None:
    """Issue one warning for each kind of diagnostic, attributed to the user's own line."""
    if (collected := _collected.get()) is not None:
        collected.extend(diagnostics)
        return
    for kind in dict.fromkeys(each.kind for each in diagnostics):
        first, *rest = own = [each for each in diagnostics if each.kind == kind]
        where = f" (sample {first.sample}; {1 + len(rest)} of {batch} in all)" * (batch > 1)
        warning = category(f"{first.finding} {first.remedy}".rstrip() + where)
        vars(warning)["diagnostics"] = own
        warnings.warn(warning, stacklevel=_frames_to_caller())


def last_line(error: BaseException) -> str:
    """The last line of an error, which is where a compiler names the cause."""
    return (str(error).strip().splitlines() or [type(error).__name__])[-1]


_filters = threading.RLock()


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Hide torch's warnings that begin with `message`.

    The filters are the whole process's, so threads take turns, or one would leave another's behind.
    """
    with _filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def _frames_to_caller() -> int:
    frame, level = inspect.currentframe(), 0
    passed = "torch_dradmm", "torch", "contextlib"
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in passed:
        frame, level = frame.f_back, level + 1
    return level
