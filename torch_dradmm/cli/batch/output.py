"""Turning a restored picture into its file, its plot and its record."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._files import atomic_path
from ...io.formats import write_picture
from ...io.kernel_files import save_kernel
from ...io.picture import Picture, to_floats
from ...io.writing import stored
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
_OF_INSTRUMENTS = (
    *("numerical_aperture", "wavelength", "immersion_index", "sample_index", "voxel_size"),
    *("flat", "dark", "angles", "center", "size", "source_to_axis", "source_to_detector"),
    *("detector_pixel", "image_pixel"),
)
_FINISHED = ("converged", "unrolled")


def settings_of(options: Namespace) -> dict[str, Any]:
    values = {name: getattr(options, name, None) for name in _SETTINGS}
    values |= {
        name: x for name in _OF_INSTRUMENTS if (x := getattr(options, name, None)) is not None
    }
    return {name: str(x) if isinstance(x, Path) else x for name, x in values.items()}


def save(
    task: Assignment,
    picture: Picture,
    x: Tensor,
    outcomes: list[Outcome],
    options: Namespace,
    log: Callable[[dict[str, Any]], None],
) -> dict[str, Any]:
    worst = next((o for o in outcomes if o.facts["status"] not in _FINISHED), outcomes[0])
    if worst.facts["status"] == "diverged" or not x.sum(-1).isfinite().all():
        raise ValueError("The solver diverged; rescale values that are very large.")
    # Deblur itself converts back to the file's values.
    lit = options.linear and options.command != "deblur"
    if options.command == "inpaint":
        picture = replace(picture, keeps_missing=False)
    result, clipped, losses = stored(x, picture, task.kind, options.depth, lit)
    kinds = {d["kind"]: d for outcome in reversed(outcomes) for d in outcome.facts["diagnostics"]}
    notes = [
        *picture.notes,
        *(f"{d['finding']} {d['remedy']}".strip() for d in kinds.values()),
        *losses,
    ]
    if options.plot:
        plot(task.plot, to_floats(picture.pixels), to_floats(result.pixels), worst)
    if task.psf is not None and worst.psf is not None:
        whole = worst.grid is not None and task.psf.suffix.lower() == ".npy"
        kernel = worst.grid.movedim(-1, 0) if worst.grid is not None and whole else worst.psf
        save_kernel(kernel.numpy(), task.psf)
        if worst.grid is not None and not whole:
            notes.append(f"{task.psf} holds only the middle kernel; a .npy file holds the grid.")
        if len(outcomes) > 1 and "blur" in worst.facts:
            notes.append(f"{task.psf} holds the kernel of only one of {len(outcomes)} frames.")
    record = {**worst.facts, "clipped": clipped, "notes": notes}
    if len(outcomes) > 1:
        record["frames"] = [outcome.facts for outcome in outcomes]

    def finish(record: dict[str, Any]) -> None:
        if options.compare:
            write_comparison(task, picture, result, worst, record)
        log(record)

    return deliver(task, result, record, finish)


def deliver(
    task: Assignment,
    picture: Picture,
    record: dict[str, Any],
    log: Callable[[dict[str, Any]], None],
) -> dict[str, Any]:
    """Write the picture. Its record is logged before the rename, so that no file lacks one."""
    with atomic_path(task.target) as temporary:
        record = record | {"notes": record["notes"] + write_picture(temporary, picture, task.kind)}
        log(record)
        if not is_finished(record):
            task.mark.touch()
    if is_finished(record):
        task.mark.unlink(missing_ok=True)
    return record


def is_finished(record: dict[str, Any]) -> bool:
    return record["status"] in _FINISHED
