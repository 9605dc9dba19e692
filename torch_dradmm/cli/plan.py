"""Which files to read, and where each result goes."""

from __future__ import annotations

import glob
import os
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from .formats import SUFFIXES

KERNEL_SUFFIXES = (".npy", ".tif", ".tiff", ".png", ".txt", ".csv")


@dataclass(frozen=True, slots=True)
class Assignment:
    source: Path
    target: Path
    refusal: str | None = None  # why it must not or cannot be done
    psf: Path | None = None  # where its kernel is saved

    @property
    def kind(self) -> str:
        return SUFFIXES[self.target.suffix.lower()]

    @property
    def plot(self) -> Path:
        return self.target.with_name(self.target.name + ".plot.png")


def pictures_in(folder: Path) -> list[Path]:
    """The pictures in a folder and below it, without hidden ones."""
    found = (
        path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES and not path.is_dir()
    )
    return sorted(
        p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts)
    )


def plan(options: Namespace) -> list[Assignment]:
    """A task for each input. Outputs keep their path below the inputs' common folder."""
    output = Path(options.output)
    aids = [Path(path) for path in (options.psf, options.mask) if path is not None]
    sources, roots = _sources(options.inputs, output, {path.resolve() for path in aids})
    to_file = (
        output.suffix.lower() in SUFFIXES
        and not output.is_dir()
        and not options.output.endswith(("/", os.sep))
    )
    if to_file:
        if len(sources) > 1:
            raise ValueError(
                f"-o {output} is one file but there are {len(sources)} inputs; give a folder."
            )
        if options.format not in (None, SUFFIXES[output.suffix.lower()]):
            raise ValueError(f"--format {options.format} contradicts -o {output}; leave it out.")
        targets = [output]
    elif output.is_file() or (
        output.suffix.lower() in (".gif", ".webp", ".pdf", ".exr", ".heic") and not output.is_dir()
    ):
        raise ValueError(f"-o {output} is neither a folder nor a png, jpg, bmp, tif or npy file.")
    else:
        root = os.path.commonpath([os.path.abspath(path) for path in roots])
        targets = [
            _renamed(output / os.path.relpath(os.path.abspath(s), root), options.format)
            for s in sources
        ]

    protected = _identities([*sources, *aids])
    if options.report is not None and _identities([options.report]) & (
        protected | _identities(targets)
    ):
        raise ValueError(
            f"--report {options.report} is also an input or output; choose another name."
        )
    taken: set[Path] = set()
    tasks = []
    kernels = _kernel_paths(options.save_psf, targets, output.parent if to_file else output)
    for source, target, psf in zip(sources, targets, kernels, strict=True):
        written = [target, *([Assignment(source, target).plot] if options.plot else [])]
        written += [] if psf is None else [psf]
        refusal = _refusal(source, written, protected, taken, options)
        tasks.append(Assignment(source, target, refusal, psf))
        taken.update(written)
    return tasks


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


def _sources(inputs: list[str], output: Path, aids: set[Path]) -> tuple[list[Path], list[Path]]:
    sources: dict[str, Path] = {}
    roots, results = [], output.resolve()
    for text in inputs:
        path = Path(text)
        if path.is_dir():
            found, root = pictures_in(path), path
        elif path.exists() or not glob.has_magic(text):
            sources.setdefault(os.path.abspath(path), path)
            roots.append(path.parent)
            continue
        else:
            matches = sorted(map(Path, glob.glob(text, recursive=True)))
            found = [
                match for match in matches if match.suffix.lower() in SUFFIXES and match.is_file()
            ]
            root = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
        # A search must not pick up the kernel, the mask, or earlier results in a folder below.
        below = (
            results != root.resolve() and results.is_relative_to(root.resolve()) and output.is_dir()
        )
        found = [
            p
            for p in found
            if p.resolve() not in aids and not (below and p.resolve().is_relative_to(results))
        ]
        if not found:
            raise ValueError(f"There is no png, jpg, bmp, tif or npy file in {text}.")
        sources.update({os.path.abspath(each): each for each in found})
        roots.append(root)
    return list(sources.values()), roots


def _renamed(target: Path, kind: str | None) -> Path:
    """A new format adds its suffix, so that a.png and a.jpg stay apart."""
    own = SUFFIXES.get(target.suffix.lower())
    return (
        target
        if own and kind in (None, own)
        else target.with_name(f"{target.name}.{kind or 'tif'}")
    )


def _identities(paths: Iterable[Path]) -> set[object]:
    """What makes files the same, whatever links and letter case hide."""
    found: set[object] = set()
    for path in paths:
        found.add(path.resolve())
        if path.is_file():
            found.add((path.stat().st_dev, path.stat().st_ino))
    return found


def _refusal(
    source: Path, written: list[Path], protected: set[object], taken: set[Path], options: Namespace
) -> str | None:
    if not source.is_file():
        return "There is no such file."
    for path in written:
        if _identities([path]) & protected:
            return f"Its output {path} is an input, which is never overwritten; choose another -o."
        if path in taken:
            return f"Another input also becomes {path}; rename one of them."
        if path.exists() and not (options.overwrite or options.resume):
            return f"{path} exists; add --overwrite to replace it, or --resume to skip it."
    return None
