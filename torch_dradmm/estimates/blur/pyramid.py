"""A kernel of any shape: the trained round, from coarse to fine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ..._precision import has_bfloat16
from ..._tensors import choose_rows, map_tensors
from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.round import Estimate, KernelRound, RoundResult, View
from ...models.weights import load_model, shipped_path
from . import scales
from .photographs import PhotoBatch, Photographs

T = TypeVar("T")
Report = Callable[[], object]  # called after each stage
_ROUNDS = (3, 5, 8, 8, 8)  # on each level, from the finest
_PIXELS = (288**2, 256**2)  # the area that a round sees, on the finest level and on the others


@dataclass(frozen=True, eq=False)
class Rounds:
    """The trained round on a batch of photographs."""

    photographs: Photographs
    largest: int  # the side that no kernel may exceed
    curved: Tensor  # (N,): whether the values may have a tone curve at all

    @staticmethod
    def of(photos: PhotoBatch, largest: int) -> Rounds:
        photographs = Photographs.of(photos)
        return Rounds(photographs, largest, photographs.from_file & (photos.linear is not False))

    @property
    def model(self) -> KernelRound:
        model = load_model(shipped_path("estimator"), self.photographs.values)
        assert isinstance(model, KernelRound)
        return model

    @property
    def tone(self) -> ToneCurve:
        """A camera's usual curve, where one is allowed."""
        return self.allowed(ToneCurve.of(self.photographs.values, *scales.USUAL_CURVE))

    def start(self, kernel: Tensor | None = None) -> Estimate:
        values = self.photographs.values
        kernel = values.new_ones(len(values), 1, 1, 1) if kernel is None else kernel
        return Estimate(kernel, self.allowed(scales.first_tone(values)))

    def allowed(self, tone: ToneCurve) -> ToneCurve:
        """`tone` for the pictures that may have a curve, and the identity for the others."""
        return choose_rows(self.curved, tone, ToneCurve.of(self.photographs.values))

    def once(self, view: View, old: Estimate) -> RoundResult:
        outcome = self.model(view, old, has_bfloat16(view.values.device))
        new = replace(outcome.estimate, tone=self.allowed(outcome.estimate.tone))
        return replace(outcome, estimate=new)

    def view(self, estimate: Estimate, level: int) -> View:
        side = estimate.kernel.shape[-1]
        pixels = max(_PIXELS[level > 0], (4 * side) ** 2)
        return self.photographs.regions(estimate.tone, level, max(4 * side, 144), pixels)

    def descend(self, report: Report) -> Estimate:
        estimate, factor = self.start(), 1
        for level in range(scales.coarsest_level(self.photographs.frame), -1, -1):
            estimate, factor = self.on_level(estimate, level, factor), 2
            report()
        return estimate

    def masked(self, cells: Tensor) -> Rounds:
        return replace(self, photographs=self.photographs.masked(cells))

    def resumed(self, kernel: Tensor) -> Tensor:
        """Go through the two finest levels again, from this kernel."""
        return self.on_level(self.on_level(Estimate(kernel, self.tone), 1, 0.5), 0, 2).kernel

    def attempts(self, flips: Sequence[tuple[int, ...]], report: Report) -> list[Tensor]:
        """Estimate one picture's kernel from each mirror image, so that the errors differ."""

        def flipped(x: Tensor) -> Tensor:
            return torch.cat([x.flip(axes) if x.ndim == 4 else x for axes in flips])

        kernels = map_tensors(flipped, self).descend(report).kernel.split(1)
        return [kernel.flip(axes) for kernel, axes in zip(kernels, flips, strict=True)]

    def on_level(self, old: Estimate, level: int, factor: float) -> Estimate:
        def advanced(rounds: Rounds, estimate: Estimate) -> Estimate:
            view = rounds.view(estimate, level)
            for _ in range(_ROUNDS[level]):
                estimate = rounds.once(view, estimate).estimate
            return Estimate(scales.padded(estimate.kernel), estimate.tone)

        return self.by_support(old, level, factor, advanced)

    def fitted(
        self, fit: Callable[[Photographs, ToneCurve, Tensor], Tensor], start: Estimate
    ) -> Tensor:
        """Improve the kernels of `start` by `fit`, and centre them."""

        def centred(group: Rounds, old: Estimate) -> Tensor:
            kernel = fit(group.photographs, old.tone, old.kernel)
            return batches.centred(kernel, start.kernel.shape[-1])

        return self.by_support(start, 0, 1, centred)

    def by_support(
        self, old: Estimate, level: int, factor: float, step: Callable[[Rounds, Estimate], T]
    ) -> T:
        """Run `step` on each group of samples whose kernels need the same room.

        So a picture's result does not depend on the others in its batch.
        """
        room = self.largest / 2**level + 4
        lengths = (factor * batches.extent(old.kernel)).tolist()
        sides = [scales.support_for(length, room) for length in lengths]
        groups = {side: [row for row, own in enumerate(sides) if own == side] for side in sides}
        results = []
        for side, rows in groups.items():
            index = torch.tensor(rows, device=old.kernel.device)
            kernel, tone = map_tensors(lambda x, index=index: x[index], (old.kernel, old.tone))
            rounds = Rounds(self.photographs.rows(index), self.largest, self.curved[index])
            results.append(step(rounds, Estimate(scales.entered(kernel, factor, side), tone)))
        order = torch.tensor([row for rows in groups.values() for row in rows]).argsort()
        return map_tensors(lambda *parts: torch.cat(parts)[order.to(parts[0].device)], *results)
