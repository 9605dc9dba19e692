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

from ...io.formats import read_header, read_pictures, require_room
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

    def load(self, task: Assignment) -> list[Picture]:
        """Read the file's images. What the output format cannot hold fails before the solve."""
        pictures = read_pictures(task.source, self.options.max_pixels)
        require_room(len(pictures), task.kind)
        for picture in pictures:
            output_dtype(picture.pixels.dtype, task.kind, self.options.depth)
            if task.kind not in SCIENTIFIC:
                require_plain(joined_mosaic(picture), task.kind)
        return pictures

    def kind(self, loaded: list[Picture]) -> Any:
        return tuple(map(_kind, loaded))

    def stage(self, loaded: list[list[Picture]]) -> Any:
        return self.restorer.stage([images[0] for images in loaded])

    def restore(self, loaded: list[list[Picture]], staged: Any) -> Callable[[], list[Any]]:
        """Solve the files' first images as one batch, then their second ones, and so on."""
        progress = self.show and len(self.tasks) == 1
        batches = [
            self.restorer.restore(pictures, None if number else staged, progress)
            for number, pictures in enumerate(zip(*loaded, strict=True))
        ]
        return lambda: list(zip(*(results() for results in batches), strict=True))

    def save(self, task: Assignment, loaded: list[Picture], result: Any) -> dict[str, Any]:
        images = [(picture, x, own) for picture, (x, own) in zip(loaded, result, strict=True)]
        return save(task, images, self.options, partial(self.log, task))


def _kind(picture: Picture) -> Any:
    pixels = picture.pixels.shape, picture.pixels.dtype, "Y" in picture.axes, picture.mosaic
    optics = picture.spacing, picture.voxel_size, picture.sky_pixel, *picture.optics.items()
    return *pixels, *optics, picture.linear, picture.bits, picture.known is None
