"""One rank's share of a run. Reading, solving and writing overlap, and no failure stops it."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from tqdm import tqdm

from ..messages import one_line
from .output import is_finished, settings_of
from .plan import Assignment
from .report import Report

Loaded = list[tuple[Assignment, Any]]


class Worker:
    """A subclass says how its kind of input is read, solved and saved."""

    unit = "file"

    def __init__(self, options: Namespace) -> None:
        self.options, self.counts, self.warnings = options, Counter[str](), list[str]()

    def batches(self) -> Iterator[list[Assignment]]:
        raise NotImplementedError

    def load(self, task: Assignment) -> Any:
        raise NotImplementedError

    def kind(self, loaded: Any) -> Any:
        """Those of one kind are solved together."""
        raise NotImplementedError

    def restore(self, loaded: list[Any]) -> list[Any]:
        raise NotImplementedError

    def save(self, task: Assignment, loaded: Any, result: Any) -> dict[str, Any]:
        """Write it, `log` its record just before, and return that."""
        raise NotImplementedError

    def work(self, tasks: list[Assignment], report: Report | None, first: bool) -> None:
        """At most three batches are in memory: one being read, one solved and one written."""
        self.tasks, self.report = tasks, report
        self.show = first and not self.options.quiet and sys.stderr.isatty()
        self.bar = tqdm(total=len(tasks), unit=self.unit, disable=not self.show or len(tasks) < 2)
        with self.bar, ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            loads = (reader.submit(self._read, batch) for batch in self.batches())
            writing: Future[None] | None = None
            loading = next(loads, None)
            while loading is not None:
                loaded, loading = loading.result(), next(loads, None)
                results = [result for group in self._alike(loaded) for result in self._solve(group)]
                if writing is not None:
                    writing.result()
                writing = writer.submit(self._write, results)
            if writing is not None:
                writing.result()

    def _read(self, tasks: list[Assignment]) -> Loaded:
        loaded = []
        for task in tasks:
            try:
                loaded.append((task, self.load(task)))
            except Exception as error:
                self.fail(task, error)
        return loaded

    def _alike(self, loaded: Loaded) -> list[Loaded]:
        groups: dict[Any, Loaded] = {}
        for pair in loaded:
            groups.setdefault(self.kind(pair[1]), []).append(pair)
        return list(groups.values())

    def _solve(self, group: Loaded) -> list[tuple[Any, ...]]:
        try:
            results = self.restore([loaded for _, loaded in group])
            return [(*pair, result) for pair, result in zip(group, results, strict=True)]
        except Exception as error:
            if len(group) == 1:
                self.fail(group[0][0], error)
                return []
        return [result for pair in group for result in self._solve([pair])]

    def _write(self, results: list[tuple[Any, ...]]) -> None:
        for task, loaded, result in results:
            try:
                record = self.save(task, loaded, result)
            except Exception as error:
                self.fail(task, error)
                continue
            for note in record["notes"]:
                self._say(task, f"warning: {note}")
            if not is_finished(record):
                self._say(
                    task, f"did not converge ({record['status']}); raise --max-iter or --rtol."
                )
            elif len(self.tasks) == 1 and not self.options.quiet:
                print(f"{task.target}: {_digest(record)}")
            self._count(task, "restored" if is_finished(record) else "not converged")

    def log(self, task: Assignment, record: dict[str, Any]) -> None:
        if self.report is not None:
            names = {"input": task.name, "output": str(task.target)}
            self.report.add({**names, **record, "settings": settings_of(self.options)})

    def fail(self, task: Assignment, error: Exception) -> None:
        self._say(task, one_line(error))
        self._count(task, "failed")
        with suppress(OSError):  # on a full disk the message above has to do
            self.log(task, {"output": None, "status": "failed", "error": one_line(error)})

    def _say(self, task: Assignment, message: str) -> None:
        tqdm.write(f"dradmm: {task.name}: {message}", file=sys.stderr)

    def _count(self, task: Assignment, outcome: str) -> None:
        with tqdm.get_lock():
            self.counts[outcome] += 1
            self.bar.update()
            if not (self.options.quiet or sys.stderr.isatty()) and len(self.tasks) > 1:
                done = f"{self.counts.total()}/{len(self.tasks)}"
                print(f"{done} {task.name}: {outcome}", flush=True)


def _digest(record: dict[str, Any]) -> str:
    weight = "" if record["weight"] is None else f", weight {record['weight']:.2g}"
    scope, found = record["certificate"], ""
    if blur := record.get("blur"):
        sizes = "".join(f", {name} {value:.3g}" for name, value in blur["parameters"].items())
        light = ", in linear light" * blur["linear"]
        faded = f", at {blur['strength']:.0%} strength" * (0 < blur["strength"] < 0.95)
        found = f"blur: {blur['model']}{sizes}{light} ({blur['verdict']}{faded}); "
        scope += ", for the estimated kernel" * (scope != "none")
    return (
        f"{found}noise {record['noise']:.2g}{weight}, {record['iterations']} iterations, "
        f"residual {record['residual']:.2g} (certificate: {scope})"
    )
