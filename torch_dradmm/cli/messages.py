"""Messages for the command, in which a recipe's keywords become flags."""

from __future__ import annotations

import re
from argparse import Namespace

_KEYWORD = re.compile(r"""\b([a-z_]{3,})=(?:True|(False)|"(\w+)"|(-?\d+)|(?![\w"]))""")
_SENTENCES = re.compile(r"(?<=[.;]) +")


def in_flags(text: str, options: Namespace) -> str:
    """Rewrite `prior="tv"` as `--prior tv`, and drop advice that this command has no flag for."""

    def flag(match: re.Match[str]) -> str:
        name = "--" + "no-" * bool(match[2]) + match[1].replace("_", "-")
        return " ".join(filter(None, [name, match[3], match[4]]))

    first, *rest = _SENTENCES.split(text.strip())
    usable = [x for x in rest if all(match[1] in options for match in _KEYWORD.finditer(x))]
    return re.sub(";$", ".", _KEYWORD.sub(flag, " ".join([first, *usable])))


def one_line(error: BaseException, options: Namespace) -> str:
    text = " ".join(str(error).split())
    if text and isinstance(error, OSError):
        return text
    if text and isinstance(error, ValueError):
        return in_flags(text, options)
    return f"{type(error).__name__}: {text}"
