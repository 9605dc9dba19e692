"""The JSON Lines report. Each rank appends to a hidden part; they are merged at the end."""

from __future__ import annotations

import glob
import json
import math
import threading
from pathlib import Path
from typing import Any

from ..._files import atomic_path

FORMAT_VERSION = 1


class Report:
    def __init__(self, path: Path, rank: int) -> None:
        self.path, self.lock = path, threading.Lock()
        self.part = path.with_name(f".{path.name}.rank{rank}.part")

    def _parts(self) -> list[Path]:
        return sorted(self.path.parent.glob(f".{glob.escape(self.path.name)}.rank*.part"))

    def require_usable(self, resume: bool, overwrite: bool) -> None:
        if self.path.is_dir() or (self.path.exists() and not (resume or overwrite)):
            raise ValueError(
                f"The report {self.path} exists; add --overwrite or --resume, or rename it."
            )
        if resume and self.path.exists() and not all(map(_record, self._lines(self.path))):
            raise ValueError(
                f"{self.path} is not a report that this release can extend; choose another name."
            )

    def latest(self) -> dict[str, dict[str, Any]]:
        """The last record of each input that earlier runs wrote an output for."""
        paths = [self.path] * self.path.exists() + self._parts()
        records = filter(None, (_record(line) for path in paths for line in self._lines(path)))
        return {record["input"]: record for record in records if record.get("output")}

    def begin(self, resume: bool) -> None:
        """Merge the parts that a killed run left, or delete them.

        One rank calls this before any write.
        """
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if resume and self._parts():
            self.merge(keep=True)
        for part in self._parts():
            part.unlink()

    def add(self, record: dict[str, Any]) -> None:
        line = json.dumps(_finite({"format_version": FORMAT_VERSION, **record}))
        with self.lock, self.part.open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    def merge(self, keep: bool) -> None:
        """Write the latest line for each input. With `keep`, the existing report is included."""
        parts, latest = self._parts(), {}
        for path in [self.path] * (keep and self.path.exists()) + parts:
            for line in self._lines(path):
                if record := _record(line):  # a kill can cut the last line short
                    latest[record["input"]] = line
        with atomic_path(self.path) as temporary:
            temporary.write_text(
                "".join(latest[name] + "\n" for name in sorted(latest)), encoding="utf-8"
            )
        for part in parts:
            part.unlink()

    @staticmethod
    def _lines(path: Path) -> list[str]:
        return [line for line in path.read_text("utf-8-sig", "replace").split("\n") if line.strip()]


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
        return record if record["format_version"] <= FORMAT_VERSION and "input" in record else None
    except (ValueError, KeyError, TypeError):
        return None


def _finite(value: Any) -> Any:
    """Replace NaN and Inf by None, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
