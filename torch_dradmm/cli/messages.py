"""Errors in the command's words."""

from __future__ import annotations


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return (
        text
        if text and isinstance(error, ValueError | OSError)
        else f"{type(error).__name__}: {text}"
    )
