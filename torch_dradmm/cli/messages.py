"""Error messages for the command, in which keywords become flags."""

from __future__ import annotations

import re

_KEYWORD = re.compile(
    r"\b(prior|noise|weight|mask|background|gain|read_noise|robust|nonnegative|boundary|tile|psf_background|center)"
    r"""=(?:True|"(\w+)"|(\d+))?"""
)


def _in_flags(text: str) -> str:
    """Rewrite a recipe's keywords as flags: `prior="tv"` becomes `--prior tv`."""

    def flag(match: re.Match[str]) -> str:
        return " ".join(filter(None, ["--" + match[1].replace("_", "-"), match[2], match[3]]))

    return _KEYWORD.sub(flag, text)


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, OSError) and text:
        return text
    return (
        _in_flags(text)
        if text and isinstance(error, ValueError)
        else f"{type(error).__name__}: {text}"
    )
