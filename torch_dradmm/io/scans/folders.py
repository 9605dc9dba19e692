"""The TIFFs in a scanner's folder: which are views, flats and darks, and in what order."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..kinds import kind_of

_NUMBER = re.compile(r"([-+]?)(\d+(?:\.\d+)?)( ?(?:deg|°))?", re.IGNORECASE)
_WORDS = {
    "flat": r"flats?|flatfield|ff|white|bright|ref(erence|hst)?|ob|open|openbeam|io|i0|gain|air",
    "dark": r"darks?|darkfield|darkend|df|dk|dc|di|black|offset",
}


@dataclass(frozen=True)
class Folder:
    views: list[Path]
    flats: list[Path]
    darks: list[Path]
    angles: np.ndarray | None  # in degrees, if the names state them


def tiffs_in(path: Path) -> list[Path]:
    """The file `path`, or the TIFFs in that folder."""
    if not path.exists():
        raise ValueError(f"There is no file or folder {path}; check its name.")
    files = (
        [x for x in path.iterdir() if kind_of(x) == "tif" and x.name[0] != "."]
        if path.is_dir()
        else [path]
    )
    if not files:
        raise ValueError(f"There is no TIFF in {path}.")
    return sorted(files)


def sorted_folder(path: Path, fields: Collection[Path]) -> Folder:
    """Sort the files into series, whose names differ only in numbers.

    A series with a word such as flat or dark is that. One with a file among the `fields`, which the
    user named as flats or darks, is not the views either, unless it is the largest.
    """
    series: dict[str, list[Path]] = {}
    for file in tiffs_in(path):
        series.setdefault(_NUMBER.sub(" ", file.stem.lower()), []).append(file)
    named = {file.resolve() for file in fields}
    words = {name: set(re.findall("[a-z]+", name)) for name in series}
    shared = set.intersection(*words.values())
    found = {
        kind: [
            name for name in series if any(re.fullmatch(pattern, x) for x in words[name] - shared)
        ]
        for kind, pattern in _WORDS.items()
    }
    found["flat"] = [name for name in found["flat"] if name not in found["dark"]]
    rest = sorted(
        set(series) - {*found["flat"], *found["dark"]}, key=lambda name: (-len(series[name]), name)
    )
    rest[1:] = [name for name in rest[1:] if not named & {x.resolve() for x in series[name]}]
    if len(rest) != 1:
        examples = " and ".join(series[name][0].name for name in (rest or list(series))[:3])
        raise ValueError(
            f"It is not clear which of its series are the views, as of {examples}; keep only the "
            "views, flats and darks in it."
        )
    views, angles = _in_order([x for x in series[rest[0]] if x.resolve() not in named])
    flats, darks = ([x for name in found[kind] for x in series[name]] for kind in _WORDS)
    return Folder(views, flats, darks, angles)


def _in_order(files: list[Path]) -> tuple[list[Path], np.ndarray | None]:
    """Sort a series by the numbers in its names. Also returns those that are angles."""
    if not files:
        raise ValueError("It holds only flats and darks, and no views.")
    columns, angles = [], None
    for own in zip(*(_NUMBER.findall(file.stem) for file in files), strict=True):
        # A hyphen that every name has only joins words.
        signed = len({sign for sign, *_ in own}) > 1
        columns.append(np.array([float(sign * signed + digits) for sign, digits, _ in own]))
        decimal = any("." in digits for _, digits, _ in own) and 20 < np.ptp(columns[-1]) <= 720
        if np.ptp(columns[-1]) and (signed or decimal or own[0][2]):
            angles = columns[-1]
    order = np.lexsort(columns[::-1]) if columns else np.arange(len(files))
    return [files[n] for n in order], None if angles is None else angles[order]
