"""The test of whether a result explains its measurement as well as the noise allows."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from .._tensors import widened
from .._warnings import RowWarning, warn_of_rows
from ..estimates.noise import noise_without_kernel
from ..estimates.robust import median, quantiles
from .priors.base import Restored, Task

_TOLERATED = 1.5  # times the noise; with the right kernel, simulated cameras stay below 1.2
_TAIL, _TAIL_OF_NORMAL = 0.95, 1.96  # a wrong kernel shows at the edges, which are few
_NEGLIGIBLE = 2e-3  # of the scale
_OF_CURVES = 1e-2  # of the scale: a tone curve is never known better
_OF_STACKS = 5e-3  # of the peak: a microscope's kernel is never known better


class MisfitWarning(RowWarning):
    """A result does not explain its measurement."""


class Misfit:
    """Gathers the misfit of each tile. Only a `judged` one, with an automatic weight, can warn."""

    def __init__(self, task: Task, judged: bool) -> None:
        self.task, self.sizes = task, list[Tensor]()
        self.finished: Tensor | bool = True
        self.judged = judged and task.model.gaussian and task.camera.blurs
        self.judged &= task.camera.factor == 1 and "unroll" not in task.options

    @torch.no_grad()
    def add(self, b: Tensor, seen: Tensor | None, restored: Restored) -> None:
        self.judged &= not restored.picture.requires_grad  # in training, a model may still be poor
        if self.judged:
            if "max_iter" in self.task.options:  # a run that the caller cut short says nothing
                self.finished = self.finished & restored.solution.converged
            counted = b < self.task.observed.coverage.white
            if self.task.tone is not None:  # a lamp magnifies the curve's least error
                counted = ~widened(~counted, max(self.task.observed.kernel.shape[2:]) // 2)
            counted = counted if seen is None else counted & seen
            errors = (restored.predicted() - b).abs()
            (tails,) = quantiles(errors.flatten(0, 1), [_TAIL], counted.flatten(0, 1))
            # One channel may be much noisier than the others, but a kernel is wrong for all.
            self.sizes.append(median(tails.view(b.shape[:2]), self._channels) / _TAIL_OF_NORMAL)

    @functools.cached_property
    def _channels(self) -> Tensor:
        """`(N, C)`: those that hold any data."""
        return self.task.observed.coverage.informative.flatten(2).any(2)

    @torch.no_grad()
    def excess(self) -> Tensor:
        """The misfit over the noise, `(N,)`. A wrong kernel inflates the usual estimate of that."""
        observed, scene, size = self.task.observed, self.task.scene, torch.stack(self.sizes).mean(0)

        def generous() -> Tensor:
            enough = size / _TOLERATED
            return noise_without_kernel(observed.b, observed.coverage, scene.noise, enough)

        least = _NEGLIGIBLE * scene.scale
        if self.task.tone is not None:
            least = _OF_CURVES * scene.scale
        if observed.b.ndim == 5:
            least = least.maximum(_OF_STACKS * (observed.b.flatten(1).amax(1) - scene.brightness))
        return self.finished * size / torch.maximum(self.task.model.level(generous), least)

    def warn(self) -> None:
        findings = {
            row: f"The result fits the data {excess:.1f} times worse than the noise explains, so "
            "the kernel is probably wrong. Check its size, its orientation, that it belongs to "
            "this picture, and any noise level that you gave."
            for row, excess in enumerate(self.excess().tolist() if self.judged else [])
            if excess > _TOLERATED
        }
        warn_of_rows(MisfitWarning, findings, len(self.task.observed.b))
