"""Turning a restored picture into its file, its plot and its record."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..._files import atomic_path
from ...io.formats import write_picture
from ...io.kernel_files import save_kernel
from ...io.kinds import SCIENTIFIC
from ...io.picture import Picture, from_floats, to_floats
from .plan import Assignment
from .plot import plot
from .restorer import Outcome

_SETTINGS = (
    *("command", "psf", "psf_key", "center_psf", "mask", "invert_mask", "ignore_saturated"),
    *("factor", "prior", "weight", "noise", "background", "boundary", "nonnegative", "linear"),
    *("rtol", "tol", "max_iter", "tile", "robust", "refine_psf"),
    *("psf_background", "gain", "read_noise", "no_nonnegative"),
)
_FINISHED = ("converged", "unrolled")
_NOTICEABLE = 0.15  # of the contrast


def settings_of(options: Namespace) -> dict[str, Any]:
    values = {name: getattr(options, name, None) for name in _SETTINGS}
    return {name: str(x) if isinstance(x, Path) else x for name, x in values.items()}


def output_dtype(own: np.dtype, kind: str, depth: str | None) -> np.dtype:
    """The input's type, or `depth`, as far as the format allows."""
    wanted = np.dtype({"8": "uint8", "16": "uint16", "float": "float32"}.get(depth or "", own))
    if wanted.kind == "b":
        return np.dtype("uint8")
    if kind in SCIENTIFIC or wanted == np.uint8:
        return wanted
    held = np.dtype("uint16" if kind == "png" else "uint8")
    if depth is not None and wanted != held:
        raise ValueError(f"A {kind} file cannot hold --depth {depth}; write tif or npy.")
    return held


def save(
    task: Assignment,
    picture: Picture,
    x: Tensor,
    outcomes: list[Outcome],
    options: Namespace,
    log: Callable[[dict[str, Any]], None],
) -> dict[str, Any]:
    """Write the result. It is logged just before it gets its name, so none is without a record."""
    worst = next((o for o in outcomes if o.facts["status"] not in _FINISHED), outcomes[0])
    if worst.facts["status"] == "diverged" or not x.sum(-1).isfinite().all():
        raise ValueError("The solver diverged; rescale values that are very large.")
    dtype = output_dtype(picture.pixels.dtype, task.kind, options.depth)
    # A RAW file's light stays linear only where a format can hold it so.
    lit = options.linear and options.command != "deblur"  # that recipe returns the file's values
    curved = task.kind not in SCIENTIFIC if picture.linear else lit
    pixels, clipped = from_floats(x, dtype, curved)
    alpha = picture.alpha
    if alpha is not None:
        alpha = alpha.repeat(options.factor, -1).repeat(options.factor, -2)
        alpha = alpha if alpha.dtype == dtype else from_floats(to_floats(alpha), dtype)[0]
    factor, dpi = options.factor, picture.dpi
    if dpi is not None and task.kind != "tif":
        dpi = factor * dpi[0], factor * dpi[1]
    result = replace(picture, pixels=pixels, alpha=alpha, dpi=dpi, magnification=factor)
    kinds = {d["kind"]: d for outcome in reversed(outcomes) for d in outcome.facts["diagnostics"]}
    notes = [*picture.notes, *(f"{d['finding']} {d['remedy']}" for d in kinds.values())]
    if dtype != picture.pixels.dtype and options.depth is None:
        notes.append(f"{picture.pixels.dtype} became {dtype}, which {task.kind} can hold.")
    if clipped and _clipping_matters(x, picture, dtype):
        notes.append(
            f"{clipped:,} of {x.numel():,} values were clipped; --depth float with tif or npy "
            "keeps them."
        )
    if options.plot:
        plot(task.plot, to_floats(picture.pixels), to_floats(pixels), worst)
    if task.psf is not None and worst.psf is not None:
        whole = worst.grid is not None and task.psf.suffix.lower() == ".npy"
        kernel = worst.grid.movedim(-1, 0) if worst.grid is not None and whole else worst.psf
        save_kernel(kernel.numpy(), task.psf)
        if worst.grid is not None and not whole:
            notes.append(f"{task.psf} holds only the middle kernel; a .npy file holds the grid.")
        if len(outcomes) > 1 and "blur" in worst.facts:
            notes.append(f"{task.psf} holds the kernel of only one of {len(outcomes)} frames.")
    with atomic_path(task.target) as temporary:
        notes += write_picture(temporary, result, task.kind)
        record = {**worst.facts, "clipped": clipped, "notes": notes}
        if len(outcomes) > 1:
            record["frames"] = [outcome.facts for outcome in outcomes]
        log(record)
        if not is_finished(record):
            task.mark.touch()
    if is_finished(record):
        task.mark.unlink(missing_ok=True)
    return record


def _clipping_matters(x: Tensor, picture: Picture, dtype: np.dtype) -> bool:
    """Any sharp edge overshoots a little, and what the sensor had clipped is only clipped again."""
    if dtype.kind == "f" or dtype.itemsize > 2:
        return True
    x = x.flatten()[:: x.numel() // 2**22 | 1]
    source = picture.pixels
    saturated = source.dtype.kind in "ui" and source.max() == np.iinfo(source.dtype).max
    shown = x.clamp(-1.0 if dtype.kind == "i" else 0.0, 1.0)
    lost = (x.clamp(max=1.0) if saturated else x) - shown
    return bool(lost.square().mean().sqrt() > _NOTICEABLE * shown.std())


def is_finished(record: dict[str, Any]) -> bool:
    return record["status"] in _FINISHED
