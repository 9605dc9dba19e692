"""The run over a scan's slices. Each gets a file of its own, and so can be resumed and shared."""

from __future__ import annotations

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..._diagnostics import collecting
from ...io.kinds import kind_of, require_extra
from ...io.picture import Picture, arranged
from ..batch.job import run
from ..batch.outcomes import Outcome, SolvedBatch
from ..batch.output import deliver
from ..batch.plan import Assignment, identities, refusal_of
from ..batch.transfers import Upload
from ..batch.worker import Worker
from ..messages import one_line
from ..ranks import Ranks
from .ct import CTScanner
from .mri import MRIScanner
from .scanner import Scanner

_ON_A_CPU, _ON_A_GPU = 4, 16  # slices in a batch


def reconstruct_scans(options: Namespace, ranks: Ranks) -> int:
    output, sources = Path(options.output), list(dict.fromkeys(map(Path, options.inputs)))
    if output.is_file() or (kind_of(output) and not options.output.endswith("/")):
        raise ValueError(f"-o {output} must be a folder, which gets a file for each slice.")
    require_extra(options.format)
    aids = [x for name in ("flat", "dark") if isinstance(x := getattr(options, name, None), Path)]
    worker, protected = _Slices(options, ranks.device), identities([*sources, *aids])
    if options.report is not None and identities([options.report]) & protected:
        raise ValueError(f"--report {options.report} is also an input; choose another name.")
    tasks, taken = list[Assignment](), set[Path]()
    for source in sources:
        try:
            count = worker.open(source)
            if not (indices := range(count)[options.slices]):
                raise ValueError(f"--slices picks none of its {count}.")
        except Exception as error:
            if len(sources) == 1:
                raise ValueError(f"{source}: {one_line(error)}") from error
            tasks.append(Assignment(source, output / source.name, one_line(error)))
            continue
        for index in indices:
            target = output / f"{source.resolve().stem}_{index:05}.{options.format}"
            refusal = refusal_of(source, [target], protected, taken, options)
            tasks.append(Assignment(source, target, refusal, index=index))
            taken.add(target)
    return run(worker, tasks, {}, ranks)


class _Slices(Worker):
    unit = "slice"

    def __init__(self, options: Namespace, device: torch.device) -> None:
        super().__init__(options)
        self.device, self.current = device, dict[Path, Scanner]()

    def open(self, source: Path) -> int:
        scanner = self._scanner(source)
        self.warnings += scanner.warnings
        return scanner.count

    def _scanner(self, source: Path) -> Scanner:
        """The scanner for `source`. Only the latest is kept, since it may hold much of its file."""
        if not source.exists():
            raise ValueError("There is no such file.")
        if source not in self.current:
            kind = CTScanner if self.options.command == "ct" else MRIScanner
            self.current = {source: kind(source, self.options)}
        return self.current[source]

    def batches(self) -> Iterator[list[Assignment]]:
        size = self.options.batch or (_ON_A_GPU if self.device.type == "cuda" else _ON_A_CPU)
        for task in self.tasks:
            if task.refusal is not None:
                self.fail(task, ValueError(task.refusal))
        wanted = (task for task in self.tasks if task.refusal is None)
        while batch := list(itertools.islice(wanted, size)):
            yield batch

    def load(self, task: Assignment) -> tuple[Scanner, Any]:
        assert task.index is not None
        scanner = self._scanner(task.source)
        return scanner, scanner.load(task.index)

    def kind(self, loaded: tuple[Scanner, Any]) -> Any:
        return loaded[0], loaded[0].kind(loaded[1])

    def stage(self, loaded: list[tuple[Scanner, Any]]) -> Upload[Any]:
        return Upload(loaded[0][0].batch([own for _, own in loaded]), self.device)

    def restore(self, loaded: list[tuple[Scanner, Any]], staged: Any) -> Callable[[], list[Any]]:
        scanner, first = loaded[0]
        with collecting() as said:
            x, solution = scanner.solve((staged or self.stage(loaded)).result(), first)
        return SolvedBatch(x, solution, said).outcomes

    def save(self, task: Assignment, loaded: Any, result: Outcome) -> dict[str, Any]:
        values = result.image.movedim(0, -1).squeeze(-1).numpy()
        if result.facts["status"] == "diverged":
            raise ValueError("The solver diverged; rescale values that are very large.")
        axes = "ZYX"[1 - result.image.ndim :] + "S" * (len(result.image) > 1)
        notes = [f"{each['finding']} {each['remedy']}" for each in result.facts["diagnostics"]]
        picture = Picture(arranged(values, axes)[0], axes)
        return deliver(task, picture, {**result.facts, "notes": notes}, partial(self.log, task))
