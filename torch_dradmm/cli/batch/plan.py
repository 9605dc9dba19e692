"""Which files to read, and where each result goes."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from ...io.kinds import READ_ONLY, WRITTEN, kind_of, require_extra
from .search import search

KERNEL_SUFFIXES = (".npy", ".tif", ".tiff", ".png", ".txt", ".csv")


@dataclass(frozen=True, slots=True)
class Assignment:
    """One input, or one slice of a scan, and the files that are written for it."""

    source: Path
    target: Path
    refusal: str | None = None  # the reason why it is not processed
    psf: Path | None = None  # where its kernel is saved
    plot: Path | None = None
    comparison: Path | None = None
    index: int | None = None  # the slice's index, if the source is a scan
    slab: int | None = None  # equal for the slices of a scan that one solve yields together

    @property
    def name(self) -> str:
        return str(self.source) if self.index is None else f"{self.source}#{self.index}"

    @property
    def kind(self) -> str:
        kind = kind_of(self.target)
        assert kind is not None
        return kind

    @property
    def written(self) -> list[Path]:
        return [x for x in (self.target, self.psf, self.plot, self.comparison) if x is not None]


def plan(options: Namespace) -> tuple[list[Assignment], dict[Path, str]]:
    """A task for each input, and what was left out. Outputs mirror the inputs' common folder."""
    output = Path(options.output)
    aids = [Path(p) for p in (options.psf, options.mask) if p is not None]
    maps = options.noise, options.background, getattr(options, "region", None)
    aids += [p for p in maps if isinstance(p, Path)]
    own = {path.resolve() for path in aids}
    # a picture of that name is an input
    if options.report is not None and kind_of(options.report) is None:
        own.add(options.report.resolve())
    found = search(options.inputs, output, own)
    sources, roots = list(found.sources.values()), found.roots
    is_folder = output.is_dir() or options.output.endswith(("/", os.sep))
    to_file = kind_of(output) in WRITTEN and not is_folder
    require_extra((kind_of(output) if to_file else options.format) or "")
    if to_file:
        if len(sources) > 1:
            raise ValueError(
                f"-o {output} is one file but there are {len(sources)} inputs; give a folder."
            )
        if options.format not in (None, kind_of(output)):
            raise ValueError(f"--format {options.format} contradicts -o {output}; leave it out.")
        targets = [output]
    elif output.is_file() or (re.fullmatch(r"\.[a-zA-Z]\w{0,4}", output.suffix) and not is_folder):
        raise ValueError(
            f"-o {output} is not a {', '.join(WRITTEN[:-1])} or {WRITTEN[-1]} file; for a folder, "
            "end it with a slash."
        )
    else:
        root = os.path.commonpath([os.path.abspath(path) for path in roots])
        targets = [
            _renamed(output / os.path.relpath(os.path.abspath(s), root), options.format)
            for s in sources
        ]

    protected = identities([*sources, *aids])
    if options.report is not None and identities([options.report]) & (
        protected | identities(targets)
    ):
        raise ValueError(
            f"--report {options.report} is also an input or output; choose another name."
        )
    taken: set[Path] = set()
    tasks = []
    kernels = _kernel_paths(options.save_psf, targets, output.parent if to_file else output)
    for source, target, psf in zip(sources, targets, kernels, strict=True):
        plot, comparison = (
            target.with_name(target.name + suffix) if wanted else None
            for suffix, wanted in ((".plot.png", options.plot), (".compare.html", options.compare))
        )
        task = Assignment(source, target, None, psf, plot, comparison)
        tasks.append(checked(task, protected, taken))
    return tasks, found.left_out


def _kernel_paths(text: str | None, targets: list[Path], root: Path) -> list[Path | None]:
    if text is None:
        return [None] * len(targets)
    path, beside = Path(text), [t.with_name(f"{t.name}.psf.npy") for t in targets]
    if not text or not path.suffix or path.is_dir() or text.endswith(("/", os.sep)):
        return [path / each.relative_to(root) if text else each for each in beside]
    if path.suffix.lower() not in KERNEL_SUFFIXES:
        raise ValueError(
            f"--save-psf {path} must be a folder or end in {', '.join(KERNEL_SUFFIXES)}."
        )
    if len(targets) > 1:
        raise ValueError(f"--save-psf {path} is one file for {len(targets)} inputs; give a folder.")
    if path.resolve() == targets[0].resolve():
        raise ValueError(f"--save-psf {path} is also the output; choose another name.")
    return [path]


def _renamed(target: Path, kind: str | None) -> Path:
    """The output's name. A new format appends its suffix, so that a.png and a.jpg stay distinct."""
    own = kind_of(target)
    if own in WRITTEN and kind in (None, own):
        return target
    return target.with_name(f"{target.name}.{kind or READ_ONLY.get(own or '', 'tif')}")


def identities(paths: Iterable[Path]) -> set[object]:
    """The resolved paths and inodes of `paths`, which detect one file under several names."""
    found: set[object] = set()
    for path in paths:
        found.add(path.resolve())
        if path.is_file():
            found.add((path.stat().st_dev, path.stat().st_ino))
    return found


def checked(task: Assignment, protected: set[object], taken: set[Path]) -> Assignment:
    """`task`, with a refusal if it would write an input, or what another task has `taken`."""
    refusal = None if task.source.exists() else "There is no such file."
    for path in task.written:
        if identities([path]) & protected:
            refusal = (
                f"Its output {path} is an input, which is never overwritten; choose another -o."
            )
        elif path in taken:
            refusal = f"Another input also becomes {path}; rename one of them."
    taken.update(task.written)
    return replace(task, refusal=refusal)
