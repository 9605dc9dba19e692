"""A run over many files: reading, solving and writing overlap, and one failure stops nothing."""

from __future__ import annotations

import importlib.util
import itertools
import logging
import math
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from ...io.formats import read_header, read_picture
from ...io.formats.photo import require_plain
from ...io.kinds import SCIENTIFIC
from ...io.picture import Picture
from ..messages import one_line
from ..ranks import Ranks
from .output import is_finished, output_dtype, save, settings_of
from .plan import Assignment, plan
from .report import Report
from .restorer import Restorer
from .search import summary

_OUTCOMES = ("restored", "not converged", "failed", "skipped")
_MOST_FILES = 64  # in one batch
Loaded = list[tuple[Assignment, Picture]]


def run(options: Namespace, ranks: Ranks) -> int:
    if options.plot and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib; install it with `pip install matplotlib`.")
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # its errors are raised as well
    restorer, (tasks, left_out) = Restorer(options, ranks.device), plan(options)
    if options.depth is not None:
        for kind in {task.kind for task in tasks} if options.format or len(tasks) == 1 else ():
            output_dtype(np.dtype("uint8"), kind, options.depth)
    report = None if options.report is None else Report(options.report, ranks.rank)
    if report is not None:
        report.require_usable(options.resume, options.overwrite)
    again = report.unfinished() if report is not None and options.resume else set()
    skipped = [
        options.resume and _is_done(task) and str(task.source) not in again for task in tasks
    ]
    pending = [task for task, skip in zip(tasks, skipped, strict=True) if not skip]
    # No rank writes before all have looked, so that they share one list of pending files.
    if ranks.add_up([len(pending)])[0] != ranks.count * len(pending):
        raise ValueError("The ranks see different files; give them the same shared folders.")
    if ranks.rank == 0:
        for warning in restorer.warnings:
            print(f"dradmm: warning: {warning}", file=sys.stderr)
        if report is not None:
            report.begin(options.resume)
            for path, reason in left_out.items():
                report.add(
                    {"input": str(path), "output": None, "status": "left out", "error": reason}
                )
    ranks.add_up([0])

    worker = _Worker(options, restorer, report, pending[ranks.rank :: ranks.count], ranks.rank == 0)
    worker.work()
    counts = dict(
        zip(_OUTCOMES, ranks.add_up([worker.counts[name] for name in _OUTCOMES]), strict=True)
    )
    counts["skipped"], counts["left out"] = sum(skipped), len(left_out)
    trouble = counts["failed"] + counts["not converged"]
    if ranks.rank == 0:
        if report is not None:
            report.merge(keep=options.resume)
        if (trouble and len(tasks) > 1) or left_out or not (options.quiet or trouble):
            line = ", ".join(f"{n} {name}" for name, n in counts.items() if n)
            print(line + summary(left_out, ": "), file=sys.stderr)
    ranks.add_up([0])  # torchrun ends all ranks as soon as one exits with a failure
    return 1 if trouble else 0


def _is_done(task: Assignment) -> bool:
    return task.refusal is None and task.target.exists() and not task.mark.exists()


class _Worker:
    def __init__(
        self,
        options: Namespace,
        restorer: Restorer,
        report: Report | None,
        tasks: list[Assignment],
        first: bool,
    ) -> None:
        self.options, self.restorer, self.report, self.tasks = options, restorer, report, tasks
        self.counts: Counter[str] = Counter()
        self.show = first and not options.quiet and sys.stderr.isatty()
        self.bar = tqdm(total=len(tasks), unit="file", disable=not self.show or len(tasks) < 2)

    def work(self) -> None:
        """At most three batches are in memory: one being read, one solved and one written."""
        with self.bar, ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            loads = (reader.submit(self._read, batch) for batch in self._batches())
            writing: Future[None] | None = None
            loading = next(loads, None)
            while loading is not None:
                loaded, loading = loading.result(), next(loads, None)
                results = [result for group in _alike(loaded) for result in self._solve(group)]
                if writing is not None:
                    writing.result()
                writing = writer.submit(self._write, results)
            if writing is not None:
                writing.result()

    def _batches(self) -> Iterator[list[Assignment]]:
        shapes: dict[tuple[int, ...], list[Assignment]] = {}
        for task in self.tasks:
            try:
                if task.refusal is not None:
                    raise ValueError(task.refusal)
                shapes.setdefault(read_header(task.source), []).append(task)
            except Exception as error:
                self._fail(task, error)
        for shape, tasks in shapes.items():
            rest = iter(tasks)
            while batch := list(itertools.islice(rest, self._files_at_once(shape))):
                yield batch

    def _files_at_once(self, shape: tuple[int, ...]) -> int:
        return min(
            self.restorer.budget.batch_size(max(math.prod(shape), 1)),
            self.options.batch or _MOST_FILES,
        )

    def _read(self, tasks: list[Assignment]) -> Loaded:
        loaded = []
        for task in tasks:
            try:
                picture = read_picture(task.source, self.options.max_pixels)
                output_dtype(
                    picture.pixels.dtype, task.kind, self.options.depth
                )  # fail before the solve
                if task.kind not in SCIENTIFIC:
                    require_plain(picture, task.kind)
                loaded.append((task, picture))
            except Exception as error:
                self._fail(task, error)
        return loaded

    def _solve(self, group: Loaded) -> list[tuple[Any, ...]]:
        try:
            results = self.restorer.restore(
                [picture for _, picture in group], self.show and len(self.tasks) == 1
            )
            return [(*pair, *result) for pair, result in zip(group, results, strict=True)]
        except Exception as error:
            if len(group) == 1:
                self._fail(group[0][0], error)
                return []
        return [result for pair in group for result in self._solve([pair])]

    def _write(self, results: list[tuple[Any, ...]]) -> None:
        for task, picture, x, outcomes in results:
            try:
                record = save(task, picture, x, outcomes, self.options, partial(self._log, task))
            except Exception as error:
                self._fail(task, error)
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

    def _log(self, task: Assignment, record: dict[str, Any]) -> None:
        if self.report is not None:
            names = {"input": str(task.source), "output": str(task.target)}
            self.report.add({**names, **record, "settings": settings_of(self.options)})

    def _fail(self, task: Assignment, error: Exception) -> None:
        self._say(task, one_line(error))
        self._count(task, "failed")
        with suppress(OSError):  # on a full disk the message above has to do
            self._log(task, {"output": None, "status": "failed", "error": one_line(error)})

    def _say(self, task: Assignment, message: str) -> None:
        tqdm.write(f"dradmm: {task.source}: {message}", file=sys.stderr)

    def _count(self, task: Assignment, outcome: str) -> None:
        with tqdm.get_lock():
            self.counts[outcome] += 1
            self.bar.update()
            if not (self.options.quiet or sys.stderr.isatty()) and len(self.tasks) > 1:
                done = f"{self.counts.total()}/{len(self.tasks)}"
                print(f"{done} {task.source}: {outcome}", flush=True)


def _alike(loaded: Loaded) -> list[Loaded]:
    groups: dict[tuple[Any, ...], Loaded] = {}
    for task, picture in loaded:
        key: tuple[Any, ...] = (
            picture.pixels.shape,
            picture.pixels.dtype,
            picture.spacing,
            "Y" in picture.axes,
        )
        key += picture.linear, picture.bits, picture.missing is None
        groups.setdefault(key, []).append((task, picture))
    return list(groups.values())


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
