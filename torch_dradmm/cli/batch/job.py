"""A run over many files or slices: what is left to do, who does it, and how it went."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..ranks import Ranks
from .ledger import LEDGER, Ledger
from .output import is_finished, settings_of
from .plan import Assignment
from .report import Report
from .search import summary
from .worker import Worker

_OUTCOMES = ("restored", "not converged", "failed", "skipped")


def run(worker: Worker, tasks: list[Assignment], left_out: dict[Path, str], ranks: Ranks) -> int:
    """Share the tasks among the ranks, do them, merge the report, and return the exit status."""
    options, output = worker.options, Path(worker.options.output)
    report = None if options.report is None else Report(options.report, ranks.rank)
    if report is not None:
        report.require_usable(options.resume, options.overwrite)
    # Runs that write one file each may share a folder.
    to_file = tasks[0].target == output
    claims = {output: _beside(output) if to_file else output / f"{LEDGER}.lock"}
    claims |= {} if report is None else {report.path: _beside(report.path)}
    with _alone(claims, ranks):
        ledger = Ledger(output.parent if to_file else output, options)
        reported = report.latest() if report is not None and options.resume else {}
        pending = [x for task in tasks if (x := _if_pending(task, ledger, reported, options))]
        # No rank writes before all have looked, so that they share one list of pending files.
        if ranks.add_up([len(pending)])[0] != ranks.count * len(pending):
            raise ValueError("The ranks see different files; give them the same shared folders.")
        if ranks.rank == 0:
            _begin(worker, report, left_out)
        ranks.add_up([0])
        worker.work(_share(pending, ranks), ledger, report, ranks.rank == 0)
        totals = ranks.add_up([worker.counts[name] for name in _OUTCOMES])
        if ranks.rank == 0 and report is not None:
            report.merge(keep=options.resume)
    counts = dict(zip(_OUTCOMES, totals, strict=True))
    counts |= {"skipped": len(tasks) - len(pending), "left out": len(left_out)}
    trouble = counts["failed"] + counts["not converged"]
    worth_saying = (trouble and len(tasks) > 1) or left_out or not (options.quiet or trouble)
    if ranks.rank == 0 and worth_saying:
        line = ", ".join(f"{n} {name}" for name, n in counts.items() if n)
        print(line + summary(left_out, ": "), file=sys.stderr)
    ranks.add_up([0])  # torchrun ends all ranks as soon as one exits with a failure
    return 1 if trouble else 0


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.lock")


@contextmanager
def _alone(claims: dict[Path, Path], ranks: Ranks) -> Iterator[None]:
    """Hold the lock file of each claimed path. The system frees those of a run that is killed."""
    with ExitStack() as held:
        busy = 0
        for number, lock in enumerate(claims.values() if ranks.rank == 0 else (), 1):
            try:
                lock.parent.mkdir(parents=True, exist_ok=True)
                mine = FileLock(lock)
                mine.acquire(timeout=0)
            except Timeout:
                busy = number
                break
            held.callback(lock.unlink, missing_ok=True)
            held.callback(mine.release)
        if busy := ranks.add_up([busy])[0]:
            raise ValueError(
                f"Another run is writing to {list(claims)[busy - 1]}; wait for it, or choose "
                "another name."
            )
        yield


def _if_pending(
    task: Assignment, ledger: Ledger, reported: dict[str, Any], options: Namespace
) -> Assignment | None:
    """None if the task is done; else the task, refused if it would replace a foreign file."""
    existing = [path for path in task.written if path.exists()]
    if task.refusal is not None or options.overwrite or not existing:
        return task
    if not options.resume:
        remedy = "add --overwrite to replace it, or --resume to skip it."
        return replace(task, refusal=f"{existing[0]} exists; {remedy}")
    if task.target not in existing:
        return task
    is_current = ledger.is_current(task)
    if is_current is None and not ledger.knows(task) and task.name in reported:
        is_current = _was_current(task, reported[task.name], options)
    if is_current is None:
        finding = f"{task.target} exists, but no run recorded it, or it has been changed since"
        return replace(task, refusal=f"{finding}; delete it, or use --overwrite.")
    return None if is_current and len(existing) == len(task.written) else task


def _was_current(task: Assignment, record: dict[str, Any], options: Namespace) -> bool:
    """Judge by its report an output of a release that kept no ledger."""
    same = (
        record.get("settings", {}).items() <= json.loads(json.dumps(settings_of(options))).items()
    )
    return (
        same and is_finished(record) and task.target.stat().st_mtime >= task.source.stat().st_mtime
    )


def _begin(worker: Worker, report: Report | None, left_out: dict[Path, str]) -> None:
    for warning in worker.warnings:
        print(f"dradmm: warning: {warning}", file=sys.stderr)
    if report is not None:
        report.begin(worker.options.resume)
        for path, reason in left_out.items():
            report.add({"input": str(path), "output": None, "status": "left out", "error": reason})


def _share(tasks: list[Assignment], ranks: Ranks) -> list[Assignment]:
    """Every so many tasks, where those that one solve yields together count as one."""
    keys = [task.name if task.slab is None else (task.source, task.slab) for task in tasks]
    mine = set(list(dict.fromkeys(keys))[ranks.rank :: ranks.count])
    return [task for task, key in zip(tasks, keys, strict=True) if key in mine]
