"""Kernels as text, the way people and spreadsheets save them."""

from __future__ import annotations

import csv
import json
import re

import numpy as np

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's error value
_PLAIN = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})
_NO_BRACKETS = str.maketrans("[]", "  ")
_SLICE = re.compile(r"\s*\w*\(:, ?:, ?\d+\) ?=\s*")  # as MATLAB prints one
Lines = list[tuple[int, str]]
# An assignment, a JSON key or a constructor before the brackets, and what closes those after them.
_WRAPPED = re.compile(
    r"""\s*(?:\{\s*"\w+"\s*:|[\w.]+\s*=)?\s*(?:[\w.]+\()?\s*(\[.*\])"""
    r"""\s*(?:,\s*dtype=[\w.]+)?\s*\)?\s*[;}]?\s*""",
    re.DOTALL,
)
_TOKEN = re.compile(r"[\[\]]|[^\[\]\s,]+")


def parse_kernel(content: bytes) -> np.ndarray:
    """Parse rows of numbers, slices of such rows, or a printed list. Ambiguous text is refused."""
    text = decoded(content).translate(_PLAIN)
    if "# name:" in text and (text.count("# name:") > 1 or "# ndims:" in text):
        raise ValueError("It is Octave's text with several variables or 3 axes; save it with -v7.")
    bare = "\n".join(line for line in text.splitlines() if not _COMMENT.match(line))
    if (listed := parse_list(bare)) is not None:
        return listed
    blocks: list[Lines] = [[]]
    for number, line in enumerate(text.translate(_NO_BRACKETS).splitlines(), 1):
        if line.strip(' \t,;"') and not (_COMMENT.match(line) or _SLICE.fullmatch(line)):
            blocks[-1].append((number, line.strip(" ")))
        elif blocks[-1]:
            blocks.append([])
    whole = _matrix([line for block in blocks for line in block])
    # Title lines stand before the rows, so these are counted from the end.
    heights = [len(block) for block in blocks if block]
    count = len(whole) // heights[-1]
    sliced = count > 1 and heights[-1] > 1 and len(whole) % heights[-1] == 0
    sliced = sliced and set(heights[1 - count :]) == {heights[-1]} and len(heights) >= count
    return whole.reshape(count, heights[-1], -1) if sliced else whole


def _matrix(lines: Lines) -> np.ndarray:
    titles = []
    while lines and _is_title(lines[0][1]):
        titles.append(lines.pop(0))
    if not lines:
        raise ValueError("It holds no rows of numbers.")
    delimiter = delimiter_of([line for _, line in lines])
    rows = [(number, cells_of(line, delimiter)) for number, line in lines]
    for number, line in titles:
        if re.search(r"=\s*[-+.\d]+[\s,;]+[-+.\d]", line):
            raise ValueError(f"Line {number} has a name before its numbers; keep only those.")
    for number, line in titles[-1:]:  # as wide as the rows and with numbers, it is a spoiled row
        cells = cells_of(line, delimiter)
        if len(cells) == len(rows[0][1]) and any(map(NUMBER.fullmatch, cells)):
            rows.insert(0, (number, cells))
    while all(cells and not cells[0] for _, cells in rows):  # an empty first column
        rows = [(number, cells[1:]) for number, cells in rows]
    for number, cells in rows:
        for cell in cells:
            if not NUMBER.fullmatch(cell):
                raise ValueError(
                    f"Line {number} has {cell[:20]!r} where a number should be; keep only the "
                    "kernel's values."
                )
        if len(cells) != len(rows[0][1]):
            raise ValueError(
                f"Line {number} has {len(cells)} values but line {rows[0][0]} has "
                f"{len(rows[0][1])}; "
                "make the rows equally long, and use semicolons if commas are decimal marks."
            )
    _require_clear_marks([cell for _, cells in rows for cell in cells])
    kernel = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    for name, edge, rest in (
        ("row", kernel[0], kernel[1:]),
        ("column", kernel[:, 0], kernel[:, 1:]),
    ):
        counts = len(edge) > 2 and edge[0] in (0, 1) and (np.diff(edge) == 1).all()
        if counts and rest.size:
            raise ValueError(
                f"Its first {name} counts {edge[0]:g}, {edge[1]:g}, ..., like labels; remove it, "
                "or save the kernel as .npy."
            )
    return kernel


def decoded(content: bytes) -> str:
    """Decode text in any Unicode encoding. Another code page can only affect a title."""
    return content.decode(json.detect_encoding(content), "replace")


def _is_title(line: str) -> bool:
    """Whether a line starts with a word or is mostly words. A row with one typo is no title."""
    tokens = [token for token in re.split(r'[\s,;"|]+', line) if token]
    words = [
        not NUMBER.fullmatch(t) and t.lower().lstrip("+-") not in ("nan", "inf") for t in tokens
    ]
    starts_with_word = words[0] and len(tokens[0]) > 2 and not any(map(str.isdigit, tokens[0]))
    return starts_with_word or 2 * sum(words) >= len(words)


def delimiter_of(lines: list[str]) -> str | None:
    """The separator between the cells of `lines`, or None for white space."""
    text = "\n".join(line.rstrip("; \t") for line in lines)
    for delimiter in ";\t|":
        if delimiter in text:
            return delimiter
    if all(re.fullmatch(r"-?\d+,\d+([eE][+-]?\d+)?", line) for line in lines):
        raise ValueError(
            f"{lines[0]!r} may be one number with a decimal comma, or two; write decimal points, "
            "or separate columns with semicolons."
        )
    spaced = all(NUMBER.fullmatch(cell) and cell[-1] != "," for cell in text.split())
    return None if spaced or "," not in text else ","


def cells_of(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip(" \t,;")
    cells = (
        line.split()
        if delimiter is None
        else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    )
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _require_clear_marks(cells: list[str]) -> None:
    """Refuse marks that may be decimal or thousands separators, as in 1,234 beside 567.

    If all cells look so, either reading gives the same normalised kernel.
    """
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise ValueError(
            f"It has both {commas[0]!r} and {points[0]!r}; use one decimal mark throughout."
        )
    marked, whole = commas or points, [c for c in cells if c.lstrip("+-").isdigit() and int(c)]
    if marked and whole and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
        raise ValueError(
            f"{marked[0]!r} may have a decimal mark or a thousands separator; save it without "
            "separators, or with more decimals."
        )


def parse_list(text: str) -> np.ndarray | None:
    """Parse a kernel in one pair of brackets, as Python or MATLAB prints it; else return None."""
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
