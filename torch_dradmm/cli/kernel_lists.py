"""Kernels as programs print them: JSON, Python and NumPy lists, and MATLAB matrices."""

from __future__ import annotations

import json
import re

import numpy as np

# An assignment, a JSON key or a constructor before the brackets, and what closes those after them.
_WRAPPED = re.compile(
    r"""\s*(?:\{\s*"\w+"\s*:|[\w.]+\s*=)?\s*(?:[\w.]+\()?\s*(\[.*\])"""
    r"""\s*(?:,\s*dtype=[\w.]+)?\s*\)?\s*[;}]?\s*""",
    re.DOTALL,
)
_TOKEN = re.compile(r"[\[\]]|[^\[\]\s,]+")


def parse_list(text: str) -> np.ndarray | None:
    """None if the text is not one pair of brackets around the whole kernel."""
    if not (match := _WRAPPED.fullmatch(text)):
        if re.match(r'\s*(\{\s*"|[\w.]+\s*=\s*\[)', text):
            raise ValueError(
                "It holds more than one matrix, or is cut short; keep only the kernel."
            )
        return None
    body = re.sub(r"(?<=\s)\.\.\.[ \t]*\r?\n", "", match[1])  # MATLAB's continued lines
    if "[" not in body[1:] and re.search(r"\d,\d+[ \t]+\d", body):
        return None  # decimal commas
    if "[" not in body[1:]:
        rows = [row for row in re.split(r"[;\r\n]+", body[1:-1]) if row.strip(" \t,")]
        body = "[" + "".join(f"[{row}]" for row in rows) + "]"
    pieces = [token if token in "[]" else repr(_number(token)) for token in _TOKEN.findall(body)]
    try:
        nested = json.loads(",".join(pieces).replace("[,", "[").replace(",]", "]"))
    except ValueError:  # each row has brackets of its own, and there are none around all
        return None
    try:
        return np.array(nested, float)
    except ValueError:
        raise ValueError("Its rows are not equally long; make them so.") from None


def _number(token: str) -> float:
    try:
        if np.isfinite(value := float(token)):
            return value
    except ValueError:
        pass
    shortened = " It was printed with entries left out; save it as .npy." * (token == "...")
    raise ValueError(f"It has {token[:20]!r} where a number should be.{shortened}")
