"""The run of a picture recipe over files."""

from __future__ import annotations

import importlib.util
import itertools
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...io.formats import read_header, read_picture
from ...io.formats.photo import require_plain
from ...io.kinds import SCIENTIFIC
from ...io.picture import Picture, joined_mosaic
from ...io.writing import output_dtype
from ..ranks import Ranks
from .job import run
from .output import save
from .plan import Assignment, plan
from .restorer import Restorer
from .worker import Worker

_MOST_FILES = 64  # in one batch


def restore_pictures(options: Namespace, ranks: Ranks) -> int:
    if options.plot and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib; install it with `pip install matplotlib`.")
    worker, (tasks, left_out) = _Pictures(options, Restorer(options, ranks.device)), plan(options)
    if options.depth is not None:
        for kind in {task.kind for task in tasks} if options.format or len(tasks) == 1 else ():
            output_dtype(np.dtype("uint8"), kind, options.depth)
    return run(worker, tasks, left_out, ranks)


class _Pictures(Worker):
    def __init__(self, options: Namespace, restorer: Restorer) -> None:
        super().__init__(options)
        self.restorer, self.warnings = restorer, restorer.warnings

    def batches(self) -> Iterator[list[Assignment]]:
        shapes: dict[tuple[int, ...], list[Assignment]] = {}
        for task in self.tasks:
            try:
                if task.refusal is not None:
                    raise ValueError(task.refusal)
                shapes.setdefault(read_header(task.source), []).append(task)
            except Exception as error:
                self.fail(task, error)
        for shape, tasks in shapes.items():
            rest = iter(tasks)
            while batch := list(itertools.islice(rest, self._files_at_once(shape))):
                yield batch

    def _files_at_once(self, shape: tuple[int, ...]) -> int:
        return min(
            self.restorer.budget.batch_size(max(math.prod(shape), 1)),
            self.options.batch or _MOST_FILES,
        )

    def load(self, task: Assignment) -> Picture:
        """Read the file. A picture that the output format cannot hold fails before the solve."""
        picture = read_picture(task.source, self.options.max_pixels)
        output_dtype(picture.pixels.dtype, task.kind, self.options.depth)
        if task.kind not in SCIENTIFIC:
            require_plain(joined_mosaic(picture), task.kind)
        return picture

    def kind(self, loaded: Picture) -> Any:
        pixels = loaded.pixels.shape, loaded.pixels.dtype, "Y" in loaded.axes, loaded.mosaic
        optics = loaded.spacing, loaded.voxel_size, *loaded.optics.items()
        return *pixels, *optics, loaded.linear, loaded.bits, loaded.known is None

    def stage(self, loaded: list[Picture]) -> Any:
        return self.restorer.stage(loaded)

    def restore(self, loaded: list[Picture], staged: Any) -> Callable[[], list[Any]]:
        return self.restorer.restore(loaded, staged, self.show and len(self.tasks) == 1)

    def save(self, task: Assignment, loaded: Picture, result: Any) -> dict[str, Any]:
        x, outcomes = result
        return save(task, loaded, x, outcomes, self.options, partial(self.log, task))
