"""Warnings that point at the caller's own line."""

from __future__ import annotations

import inspect
import warnings


class ModelWarning(UserWarning):
    """The solve went well, but the kernel or the noise level does not seem to describe the data.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", dr.ModelWarning)  # the odd kernel is meant
    """


class RowWarning(ModelWarning):
    """`findings` has a sentence for each row of the batch that it concerns."""

    def __init__(self, message: str, findings: dict[int, str] | None = None) -> None:
        super().__init__(message)
        self.findings = findings or {}


def warn_of_rows(kind: type[RowWarning], findings: dict[int, str], count: int) -> None:
    """One warning for a batch of `count`, if there are any findings."""
    if findings:
        first = min(findings)
        where = f" (sample {first}; {len(findings)} of {count} in all)" if count > 1 else ""
        warn(kind(findings[first] + where, findings))


def warn(warning: Warning) -> None:
    """Warn at the caller's own line, however many of our and torch's frames lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_dradmm", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
