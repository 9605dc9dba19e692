"""Finding the pictures in folders and patterns, and what is passed over there."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ...io.kinds import kind_of


@dataclass
class FoundFiles:
    sources: dict[str, Path] = field(default_factory=dict)  # by their absolute paths
    roots: list[Path] = field(default_factory=list)
    left_out: dict[Path, str] = field(default_factory=dict)  # with the reason


def _entries(folder: Path) -> Iterator[Path]:
    """The files in `folder` and below it, and the subfolders that are not entered."""
    for path in sorted(folder.iterdir()):
        entered = path.is_dir() and not path.is_symlink() and not path.name.startswith(".")
        yield from _entries(path) if entered and os.access(path, os.R_OK) else [path]


def _objection(path: Path) -> str | None:
    """Why `path` is skipped. None means a picture, and "" a file not worth a mention."""
    if path.name.startswith("."):
        return "a hidden file" if kind_of(path) and not path.name.startswith("._") else ""
    if path.is_dir():
        return "a linked folder; give it as an input" if path.is_symlink() else "a closed folder"
    return None if kind_of(path) else "not a format that --help lists"


def pictures_in(folder: Path) -> tuple[list[Path], dict[Path, str]]:
    """The pictures in a folder and below it, and what is left out."""
    return _sorted_out(list(_entries(folder)))


def _sorted_out(paths: list[Path]) -> tuple[list[Path], dict[Path, str]]:
    objections = {path: _objection(path) for path in paths}
    pictures = [path for path, objection in objections.items() if objection is None]
    return pictures, {path: objection for path, objection in objections.items() if objection}


def search(inputs: list[str], output: Path, aids: set[Path]) -> FoundFiles:
    """Expand the inputs into files.

    The `aids`, such as the kernel, and earlier results are skipped.
    """
    findings, results = FoundFiles(), output.resolve()
    for text in inputs:
        path = Path(text)
        if path.is_dir():
            paths, root = list(_entries(path)), path
        elif path.exists() or not glob.has_magic(text):
            findings.sources.setdefault(os.path.abspath(path), path)
            findings.roots.append(path.parent)
            continue
        else:
            paths = [p for p in sorted(map(Path, glob.glob(text, recursive=True))) if p.is_file()]
            root = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
        below = results != root.resolve() and results.is_relative_to(root.resolve())
        ours = (
            p
            for p in paths
            if p.resolve() in aids
            or (below and output.is_dir() and p.resolve().is_relative_to(results))
        )
        found, left_out = _sorted_out(sorted(set(paths) - set(ours)))
        if not found:
            raise ValueError(f"There is no picture in {text}{summary(left_out, ', only ')}.")
        findings.sources.update({os.path.abspath(each): each for each in found})
        findings.roots.append(root)
        findings.left_out |= left_out
    given = {*findings.sources, *map(os.path.abspath, inputs)}
    findings.left_out = {
        p: x for p, x in findings.left_out.items() if os.path.abspath(p) not in given
    }
    return findings


def summary(left_out: dict[Path, str], lead: str, most: int = 8) -> str:
    names = [f"{path} ({reason})" for path, reason in left_out.items()]
    rest = f" and {len(names) - most} more, which --report lists" if len(names) > most else ""
    return lead + ", ".join(names[:most]) + rest if names else ""
