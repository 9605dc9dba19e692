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


def warn(warning: Warning) -> None:
    """Warn at the caller's own line, however many of our and torch's frames lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_dradmm", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
