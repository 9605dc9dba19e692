"""One rank's share of a run. Reading, solving and writing overlap, and no failure stops it."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..messages import one_line
from .ledger import Ledger
from .output import is_finished, settings_of
from .plan import Assignment
from .report import Report

Loaded = list[tuple[Assignment, Any]]
Solved = list[tuple[Loaded, Callable[[], list[Any]]]]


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
        """A key that is equal for inputs which can be solved in one batch."""
        raise NotImplementedError

    def stage(self, loaded: list[Any]) -> Any:
        """Start copying `loaded` to the device, if that can overlap a solve.

        Runs in the reader's thread.
        """
        return None

    def restore(self, loaded: list[Any], staged: Any) -> Callable[[], list[Any]]:
        """Solve a batch. The returned function gives the results in the writer's thread."""
        raise NotImplementedError

    def save(self, task: Assignment, loaded: Any, result: Any) -> dict[str, Any]:
        """Write one result, `log` its record just before, and return the record."""
        raise NotImplementedError

    def work(
        self, tasks: list[Assignment], ledger: Ledger, report: Report | None, first: bool
    ) -> None:
        """At most three batches are in memory: one being read, one solved and one written."""
        self.tasks = tasks
        self.ledger = ledger
        self.report = report
        self.show = first and not self.options.quiet and sys.stderr.isatty()
        self.bar = tqdm(total=len(tasks), unit=self.unit, disable=not self.show or len(tasks) < 2)
        with self.bar, ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            loads = (reader.submit(self._read, batch) for batch in self.batches())
            writing: Future[None] | None = None
            loading = next(loads, None)
            while loading is not None:
                loaded, loading = loading.result(), next(loads, None)
                results = [result for group in loaded for result in self._solve(*group)]
                del loaded  # its copy on the device
                if writing is not None:
                    writing.result()
                writing = writer.submit(self._write, results)
            if writing is not None:
                writing.result()

    def _read(self, tasks: list[Assignment]) -> list[tuple[Loaded, Any]]:
        """Read `tasks` into groups that are solved together, each with the result of `stage`."""
        loaded = []
        for task in tasks:
            try:
                self.ledger.origin(task)  # before the input can change
                loaded.append((task, self.load(task)))
            except Exception as error:
                self.fail(task, error)
        return [(group, self._staged(group)) for group in self._alike(loaded)]

    def _staged(self, group: Loaded) -> Any:
        with suppress(Exception):  # `restore` will meet the same error, and name its file
            return self.stage([loaded for _, loaded in group])
        return None

    def _alike(self, loaded: Loaded) -> list[Loaded]:
        groups: dict[Any, Loaded] = {}
        for pair in loaded:
            groups.setdefault(self.kind(pair[1]), []).append(pair)
        return list(groups.values())

    def _solve(self, group: Loaded, staged: Any = None) -> Solved:
        try:
            return [(group, self.restore([loaded for _, loaded in group], staged))]
        except Exception as error:
            if len(group) == 1:
                self.fail(group[0][0], error)
                return []
        return [result for pair in group for result in self._solve([pair])]

    def _results(self, solved: Solved) -> Iterator[tuple[Assignment, Any, Any]]:
        for group, results in solved:
            try:
                pairs = list(zip(group, results(), strict=True))
            except Exception as error:
                pairs = []
                for task, _ in group:
                    self.fail(task, error)
            yield from ((*pair, result) for pair, result in pairs)

    def _write(self, solved: Solved) -> None:
        for task, loaded, result in self._results(solved):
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

    def log(self, task: Assignment, record: dict[str, Any], written: Path | None = None) -> None:
        if written is not None:
            self.ledger.add(task, written, is_finished(record))
        if self.report is not None:
            names = {"input": task.name, "output": str(task.target)}
            self.report.add({**names, **record, "settings": settings_of(self.options)})

    def fail(self, task: Assignment, error: Exception) -> None:
        self._say(task, one_line(error, self.options))
        self._count(task, "failed")
        with suppress(OSError):  # on a full disk the message above has to do
            self.log(
                task, {"output": None, "status": "failed", "error": one_line(error, self.options)}
            )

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
        share = f", {blur['strength']:.0%} restored" * (0 < blur["strength"] < 0.95)
        light += f", and {len(blur['others'])} more" * bool(blur["others"])
        found = f"blur: {blur['model']}{sizes}{light} ({blur['verdict']}{share}); "
        scope += ", for the estimated kernel" * (scope != "none")
    return (
        f"{found}noise {record['noise']:.2g}{weight}, {record['iterations']} iterations, "
        f"residual {record['residual']:.2g} (certificate: {scope})"
    )
