"""A run over many files or slices: what is left to do, who does it, and how it went."""

from __future__ import annotations

import sys
from pathlib import Path

from ..ranks import Ranks
from .plan import Assignment
from .report import Report
from .search import summary
from .worker import Worker

_OUTCOMES = ("restored", "not converged", "failed", "skipped")


def run(worker: Worker, tasks: list[Assignment], left_out: dict[Path, str], ranks: Ranks) -> int:
    """Share the tasks among the ranks, do them, merge the report, and return the exit status."""
    options = worker.options
    report = None if options.report is None else Report(options.report, ranks.rank)
    if report is not None:
        report.require_usable(options.resume, options.overwrite)
    again = report.unfinished() if report is not None and options.resume else set()
    skipped = [options.resume and _is_done(task) and task.name not in again for task in tasks]
    pending = [task for task, skip in zip(tasks, skipped, strict=True) if not skip]
    # No rank writes before all have looked, so that they share one list of pending files.
    if ranks.add_up([len(pending)])[0] != ranks.count * len(pending):
        raise ValueError("The ranks see different files; give them the same shared folders.")
    if ranks.rank == 0:
        for warning in worker.warnings:
            print(f"dradmm: warning: {warning}", file=sys.stderr)
        if report is not None:
            report.begin(options.resume)
            for path, reason in left_out.items():
                report.add(
                    {"input": str(path), "output": None, "status": "left out", "error": reason}
                )
    ranks.add_up([0])

    worker.work(pending[ranks.rank :: ranks.count], report, ranks.rank == 0)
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
