"""What each output was made from, so that `--resume` skips only what would come out the same.

The output folder has one hidden file with a line of JSON for each output that was ever written.
"""

from __future__ import annotations

import hashlib
import json
import os
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from .plan import Assignment

LEDGER = ".dradmm"
# These say which outputs are made, where and how fast, but not what is in them.
_OF_THE_RUN = {"inputs", "output", "slices", "report", "quiet", "overwrite", "resume"}
_OF_THE_RUN |= {"batch", "device", "compile", "max_pixels"}
_LARGEST_READ = 2**26  # bytes; beyond that, a size and a date stand for the content


class Ledger:
    def __init__(self, folder: Path, options: Namespace) -> None:
        self.folder, self.path = folder, folder / LEDGER
        given = {name: x for name, x in vars(options).items() if name not in _OF_THE_RUN}
        # Options at rest are left out, so that a release which adds one changes nothing here.
        self.settings = repr(
            [
                (name, _stated(name, x))
                for name, x in sorted(given.items())
                if x is not None and x is not False
            ]
        )
        self.origins: dict[Path, str] = {}
        self.entries: dict[tuple[str, str], str | None] = {}
        for line in self.path.read_bytes().splitlines() if self.path.is_file() else ():
            with suppress(ValueError, KeyError, TypeError):  # a kill can cut a line short
                entry = json.loads(line)
                self.entries[entry["output"], entry["content"]] = entry["origin"]
        self.names = {name for name, _ in self.entries}

    def origin(self, task: Assignment) -> str:
        """A digest of the task's input and of the settings. The input is read once."""
        if task.source not in self.origins:
            self.origins[task.source] = fingerprint(task.source)
        return _digest(f"{self.origins[task.source]} {task.index} {self.settings}".encode())

    def knows(self, task: Assignment) -> bool:
        return self._name(task) in self.names

    def is_current(self, task: Assignment) -> bool | None:
        """Whether the existing output is what this run would write; None if no run wrote it."""
        key = self._name(task), fingerprint(task.target)
        return self.entries[key] == self.origin(task) if key in self.entries else None

    def add(self, task: Assignment, written: Path, finished: bool) -> None:
        """Record the file `written`, just before it becomes the task's output."""
        origin = self.origin(task) if finished else None
        entry = {"output": self._name(task), "content": fingerprint(written), "origin": origin}
        with self.path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(entry))

    def _name(self, task: Assignment) -> str:
        return task.target.relative_to(self.folder).as_posix()


def fingerprint(path: Path) -> str:
    """A digest of a file, or of the files in a folder."""
    files = sorted(x for x in path.iterdir() if x.is_file()) if path.is_dir() else [path]
    files = [x for x in files if x is path or not x.name.startswith(".")]
    stats = [x.stat() for x in files]
    if sum(each.st_size for each in stats) > _LARGEST_READ:
        parts = [f"{each.st_size} {each.st_mtime_ns}" for each in stats]
    else:
        parts = [_digest(x.read_bytes()) for x in files]
    return _digest(repr((parts, [x.name for x in files if x is not path])).encode())


def _stated(name: str, value: Any) -> Any:
    """An option's value, or the content of the file that it names."""
    names_input = isinstance(value, str | Path) and name not in ("command", "format", "save_psf")
    return (
        fingerprint(Path(value)) if names_input and value and os.path.exists(value) else str(value)
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
