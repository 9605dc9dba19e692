"""Turning a restored picture into its file, its plot and its record."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._files import atomic_path
from ..._tone import to_srgb
from ...io.formats import write_pictures
from ...io.kernel_files import save_kernel
from ...io.picture import Picture, to_floats
from ...io.writing import stored
from ..messages import in_flags
from .comparison import write_comparison
from .outcomes import Outcome
from .plan import Assignment
from .plot import plot

_SETTINGS = (
    *("command", "psf", "psf_key", "center_psf", "mask", "invert_mask", "ignore_saturated"),
    *("factor", "prior", "weight", "noise", "background", "boundary", "nonnegative", "linear"),
    *("rtol", "tol", "max_iter", "tile", "robust", "refine_psf"),
    *("psf_background", "gain", "read_noise", "no_nonnegative", "no_linear"),
)
_IF_GIVEN = (
    *("region", "strength"),
    *("numerical_aperture", "wavelength", "immersion_index", "sample_index", "voxel_size"),
    *("sample_depth", "center_row", "sinograms", "line_integrals", "sensitivities"),
    *("flat", "dark", "angles", "center", "size", "source_to_axis", "source_to_detector"),
    *("detector_pixel", "image_pixel"),
)
_FINISHED = ("converged", "unrolled")


def settings_of(options: Namespace) -> dict[str, Any]:
    values = {name: getattr(options, name, None) for name in _SETTINGS}
    values |= {name: x for name in _IF_GIVEN if (x := getattr(options, name, None)) is not None}
    return {name: str(x) if isinstance(x, Path) else x for name, x in values.items()}


Restored = tuple[Picture, Tensor, list[Outcome]]  # an image, its result, and that of each frame
Log = Callable[[dict[str, Any], Path], None]  # takes the record and the file before its rename


def save(task: Assignment, images: list[Restored], options: Namespace, log: Log) -> dict[str, Any]:
    """Write the images of one file. The plot, the page and the kernel are those of the first."""
    outcomes = [outcome for *_, own in images for outcome in own]
    worst = next((o for o in outcomes if not is_finished(o.facts)), outcomes[0])
    if worst.facts["status"] == "diverged" or not all(
        x.sum(-1).isfinite().all() for _, x, _ in images
    ):
        raise ValueError("The solver diverged; rescale values that are very large.")
    # Deblur itself converts back to the file's values.
    lit = options.linear and options.command != "deblur"
    kinds = {d["kind"]: d for outcome in reversed(outcomes) for d in outcome.facts["diagnostics"]}
    notes = [note for picture, *_ in images for note in picture.notes]
    notes += [in_flags(f"{d['finding']} {d['remedy']}", options) for d in kinds.values()]
    results, clipped = [], 0
    for picture, x, _ in images:
        picture = replace(picture, missing=None) if options.command == "inpaint" else picture
        result, count, losses = stored(x, picture, task.kind, options.depth, lit)
        results.append(result)
        clipped += count
        notes += losses
    before, x, (first, *_) = images[0]
    after = to_srgb(x) if lit and not before.linear else x
    if task.plot is not None:
        plot(task.plot, to_floats(before.pixels), after, worst if len(images) == 1 else first)
    if task.psf is not None and worst.psf is not None:
        whole = worst.grid is not None and task.psf.suffix.lower() == ".npy"
        kernel = worst.grid.movedim(-1, 0) if worst.grid is not None and whole else worst.psf
        save_kernel(kernel.numpy(), task.psf)
        if worst.grid is not None and not whole:
            notes.append(
                f"{task.psf.name} holds only the middle kernel; a .npy file holds the grid."
            )
        if len(outcomes) > 1 and "blur" in worst.facts:
            notes.append(f"{task.psf.name} holds the kernel of only one of {len(outcomes)} frames.")
    record = {**worst.facts, "clipped": clipped, "notes": list(dict.fromkeys(notes))}
    if len(outcomes) > 1:
        record["frames"] = [outcome.facts for outcome in outcomes]

    def finish(record: dict[str, Any], written: Path) -> None:
        if task.comparison is not None:
            write_comparison(task, before, after, first, record)
        log(record, written)

    return deliver(task, results, record, finish)


def deliver(
    task: Assignment, pictures: list[Picture], record: dict[str, Any], log: Log
) -> dict[str, Any]:
    """Write the pictures. Their record is logged before the rename, so that no file lacks one."""
    with atomic_path(task.target) as temporary:
        record = record | {
            "notes": record["notes"] + write_pictures(temporary, pictures, task.kind)
        }
        log(record, temporary)
    return record


def is_finished(record: dict[str, Any]) -> bool:
    return record["status"] in _FINISHED
