"""The run over a scan's slices. Each gets a file of its own, and so can be resumed and shared."""

from __future__ import annotations

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ...io.kinds import kind_of, require_extra
from ...io.picture import Picture, arranged, with_voxel_size
from ..batch.job import run
from ..batch.outcomes import Outcome
from ..batch.output import deliver
from ..batch.plan import Assignment, checked, identities
from ..batch.transfers import Upload
from ..batch.worker import Worker
from ..messages import in_flags, one_line
from ..ranks import Ranks
from .ct import CTScanner
from .mri import MRIScanner
from .scanner import Scanner

_ON_A_CPU, _ON_A_GPU = 4, 16  # slices in a batch
_WITH_SIZES = ("tif", "nii", "nii.gz")  # formats that state the size of a pixel
_USUAL_VALUES = 2**20  # in a slice; larger ones get smaller batches


def reconstruct_scans(options: Namespace, ranks: Ranks) -> int:
    output, sources = Path(options.output), list(dict.fromkeys(map(Path, options.inputs)))
    if output.is_file() or (kind_of(output) and not options.output.endswith("/")):
        raise ValueError(f"-o {output} must be a folder, which gets a file for each slice.")
    require_extra(options.format)
    aids = [x for x in vars(options).values() if isinstance(x, Path) and x != options.report]
    worker, protected = _Slices(options, ranks.device), identities([*sources, *aids])
    if options.report is not None and identities([options.report]) & protected:
        raise ValueError(f"--report {options.report} is also an input; choose another name.")
    tasks, taken = list[Assignment](), set[Path]()
    for source in sources:
        try:
            tasks += [checked(x, protected, taken) for x in worker.tasks_for(source, output)]
        except Exception as error:
            if len(sources) == 1:
                raise ValueError(f"{source}: {one_line(error, options)}") from error
            tasks.append(Assignment(source, output / source.name, one_line(error, options)))
    return run(worker, tasks, {}, ranks)


class _Slices(Worker):
    unit = "slice"

    def __init__(self, options: Namespace, device: torch.device) -> None:
        super().__init__(options)
        self.device, self.current = device, dict[Path, Scanner]()
        self.sizes = dict[Path, int]()

    def tasks_for(self, source: Path, folder: Path) -> list[Assignment]:
        """One for each image. Its name has its slice, and those of its counters that vary."""
        scanner, options = self._scanner(source), self.options
        self.warnings += scanner.warnings
        labels, count = scanner.labels, scanner.labels[-1]["slice"] + 1
        if not (wanted := range(count)[options.slices]):
            raise ValueError(f"--slices picks none of its {count}.")
        widths = {
            name: len(str(max(values)))
            for name in labels[0]
            if name not in ("slice", "position") and len(values := {x[name] for x in labels}) > 1
        }
        self.sizes[source], tasks = scanner.values, []
        for index, own in enumerate(labels):
            if own["slice"] in wanted:
                counters = "".join(f"_{name}{own[name]:0{n}}" for name, n in widths.items())
                name = f"{source.resolve().stem}_{own['slice']:05}{counters}.{options.format}"
                tasks.append(
                    Assignment(source, folder / name, index=index, slab=scanner.slab(index))
                )
        return tasks

    def _scanner(self, source: Path) -> Scanner:
        """The scanner for `source`. Only the latest is kept, since it may hold much of its file."""
        if not source.exists():
            raise ValueError("There is no such file.")
        if source not in self.current:
            kind = CTScanner if self.options.command == "ct" else MRIScanner
            self.current = {source: kind(source, self.options, self.device)}
        return self.current[source]

    def batches(self) -> Iterator[list[Assignment]]:
        most = _ON_A_GPU if self.device.type == "cuda" else _ON_A_CPU
        fitting = most * _USUAL_VALUES // max(self.sizes.values(), default=1)
        size = self.options.batch or max(min(most, fitting), 1)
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
        return loaded[0][0].solve(
            (staged or self.stage(loaded)).result(), [own for _, own in loaded]
        )

    def save(self, task: Assignment, loaded: Any, result: Outcome) -> dict[str, Any]:
        (scanner, own), facts = loaded, result.facts
        if facts["status"] == "diverged":
            raise ValueError("The solver diverged; rescale values that are very large.")
        values = result.image.movedim(0, -1).squeeze(-1).float().numpy()
        axes = "ZYX"[1 - result.image.ndim :] + "S" * (len(result.image) > 1)
        picture = Picture(arranged(values, axes)[0], axes)
        if self.options.format in _WITH_SIZES and "S" not in axes:
            picture = with_voxel_size(picture, scanner.voxel_size(own))
        notes = [
            in_flags(f"{x['finding']} {x['remedy']}", self.options) for x in facts["diagnostics"]
        ]
        record = {**scanner.labels[task.index], **facts, "notes": notes}
        return deliver(task, [picture], record, partial(self.log, task))
