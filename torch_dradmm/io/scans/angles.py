"""The angles of a CT scan in a file: a list, or one column of a table."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..kernel_text import NUMBER, cells_of, decoded, delimiter_of, parse_list

_NAMES = re.compile(r"angle|theta|rot|omega|phi|tilt|deg|rad|winkel|θ|°", re.IGNORECASE)


def read_angles(path: Path) -> np.ndarray:
    """The angles in degrees. A table's heading says which column has them, and if in radians."""
    try:
        if path.suffix.lower() == ".npy":
            return _only_column(np.load(path, allow_pickle=False).astype(float))
        text = (
            decoded(path.read_bytes()).replace("−", "-").replace("\ufeff", "").replace("\x1a", "")
        )
        listed = parse_list(text)
        return _of_table(text) if listed is None else _only_column(listed)
    except ValueError as error:
        raise ValueError(f"--angles {path}: {error}") from error


def _of_table(text: str) -> np.ndarray:
    lines = [line.strip() for line in text.splitlines() if line.strip(' \t,;"\u00a0')]
    lines = [re.sub(r"^(\d+):\s+", r"\1\t", x) for x in lines]  # Nikon's numbered lines
    data = [x for x in lines if not x.startswith(("#", "%", "//", "```"))]
    if not data:
        raise ValueError("It holds no numbers.")
    last = data[-max(len(data) // 2, 1) :]
    if _counts(last):
        delimiter: str | None = ","
    else:  # a lone comma in each line is then a decimal mark
        delimiter = (
            ";" if all(re.fullmatch(r"-?\d+(,\d+)?", x) for x in last) else delimiter_of(last)
        )

    def numbers(line: str) -> list[float]:
        cells = cells_of(line, delimiter)
        return [float(x.replace(",", ".")) if NUMBER.fullmatch(x) else np.nan for x in cells]

    # The table is the rows at the end that have their numbers in the same columns.
    rows = [numbers(line) for line in data]
    pattern, count = np.isnan(rows[-1]).tolist(), 0
    while count < len(rows) and np.isnan(rows[-1 - count]).tolist() == pattern:
        count += 1
    if all(pattern):
        raise ValueError(f"It ends with {data[-1][:30]!r}, where an angle should be.")
    if count + 1 < len(rows):
        # A line between the table and more rows, or its heading, is a row with a mistake.
        is_cut_off = _NAMES.search(data[-2 - count]) and not _NAMES.search(data[-1 - count])
        is_cut_off = is_cut_off and len(rows[-2 - count]) == len(pattern)
        if is_cut_off or np.isnan(rows[-2 - count]).tolist() == pattern:
            raise ValueError(f"Line {data[-1 - count][:30]!r} breaks the table; correct it.")
    table, start = np.array(rows[-count:]), lines.index(data[-count])
    titles = cells_of(lines[start - 1].lstrip("#%/ "), delimiter) if start else []
    named = [n for n, title in enumerate(titles) if _NAMES.search(title)]
    if len(titles) != len(pattern) or len(named) != 1 or pattern[named[0]]:
        return _only_column(table[:, ~np.array(pattern)])
    in_radians = re.search(r"(?<![a-z])rad", titles[named[0]].lower())
    return np.degrees(table[:, named[0]]) if in_radians else table[:, named[0]]


def _counts(lines: list[str]) -> bool:
    """Whether lines such as `7,14` begin with a counter, and end with numbers that grow."""
    pairs = [re.fullmatch(r"(\d+),(-?\d+)", line) for line in lines]
    steps: Any = np.diff([[int(x[1]), int(x[2])] for x in pairs if x], axis=0) if all(pairs) else []
    return len(steps) > 0 and all(first == 1 and second for first, second in steps)


def _only_column(table: np.ndarray) -> np.ndarray:
    """The one list in `table`, apart from counters and constants."""
    if table.ndim < 2 or 1 in table.shape:
        return table.ravel()
    columns = [x for x in table.T if np.ptp(x)]
    is_counter = bool(columns[1:]) and columns[0][0] in (0, 1) and (np.diff(columns[0]) == 1).all()
    if len(columns) - is_counter != 1:
        raise ValueError("It is not clear which column has the angles; head that one with `angle`.")
    return columns[-1]
