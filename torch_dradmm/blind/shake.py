"""A kernel of any shape: found from coarse to fine, and polished with the learned prior."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from . import shapes
from .alternation import Alternation
from .view import View

_STEP = math.sqrt(2)
_FIRST_HALF, _GROWTH = 3, 3  # the kernel's half-width at first, and its room to grow on each level
_WINDOW, _CHEAP_WINDOW = 352, 270
_ROUNDS, _DEAR_ROUNDS, _LEAST_WEIGHT = 6, 5, 3e-4
_POLISH_WINDOW, _POLISH_PIXELS = 320, 400_000  # the latter for all rounds together


@dataclass(frozen=True)
class Attempt:
    """No one setting suits all: what rids one kernel of haze cuts the faint tail of another."""

    weight: float  # of an edge, at first
    fall: float  # of that, in each round
    haze: float  # the share of the surrounding level that an entry must exceed
    severity: float  # the least threshold, times the kernel's half-width


ATTEMPTS = (Attempt(4e-3, 1.08, 0, 0), Attempt(8e-3, 1.12, 0.6, 0), Attempt(2e-3, 1.06, 0.2, 0.03))


@dataclass(frozen=True, eq=False)
class Trail:
    attempt: Attempt
    kernel: Tensor
    weight: float
    levels: int  # that are done


class Pyramid:
    """The best window of a picture at each scale, from the coarsest on."""

    def __init__(self, view: View, largest: int) -> None:
        coarsest = max(min(min(view.b.shape) / 38, largest / 9), 1)
        scales = [_STEP**-level for level in range(round(2 * math.log2(coarsest)), -1, -1)]
        self.levels = [(scale, view.reduced(scale).best_window(_WINDOW)) for scale in scales]
        dear = sum(view.b.numel() > _CHEAP_WINDOW**2 for _, view in self.levels[-2:])
        self.largest, self.cheap = largest, max(len(self.levels) - dear, 1)

    def rough(self, attempt: Attempt) -> Trail:
        """The cheap levels, on which several attempts can be afforded."""
        start = Trail(attempt, shapes.gaussian(0.63, self.levels[0][1].b), attempt.weight, 0)
        return self._advanced(start, self.cheap)

    def finished(self, trail: Trail) -> Tensor:
        return self.at_full_scale(self._advanced(trail, len(self.levels)))

    def at_full_scale(self, trail: Trail) -> Tensor:
        scale, kernel = self.levels[trail.levels - 1][0], trail.kernel
        kernel = kernel if scale == 1 else shapes.enlarged(kernel, 1 / scale)
        return shapes.trimmed(shapes.framed(kernel, self.largest // 2))

    def _advanced(self, trail: Trail, levels: int) -> Trail:
        """The kernel's size is free: on each level it may grow a little beyond what it fills."""
        attempt, kernel, weight = trail.attempt, trail.kernel, trail.weight
        for index in range(trail.levels, levels):
            (scale, view), half = self.levels[index], _FIRST_HALF
            if index:
                kernel = shapes.enlarged(kernel, _STEP)
                half = shapes.reach(kernel, 0.005) + _GROWTH
            half = max(min(half, math.ceil(self.largest // 2 * scale), min(view.b.shape) // 4), 1)
            rounds, kernel = Alternation(view, half), shapes.framed(kernel, half)
            faint = max(7e-4 / scale, attempt.severity / half)
            for _ in range(_ROUNDS if index < self.cheap else _DEAR_ROUNDS):
                kernel = shapes.cleaned(rounds.fit_to_edges(kernel, weight), faint, attempt.haze)
                weight = max(weight / attempt.fall, _LEAST_WEIGHT)
            kernel = shapes.recentred(kernel)
        return Trail(attempt, kernel, weight, levels)


def polished(
    view: View, kernel: Tensor, largest: int, first_noise: float, last_noise: float
) -> Iterator[Tensor]:
    """The kernel after each round. Assuming too much noise makes the first guesses move further."""
    half = max(min(shapes.reach(kernel) + 2, largest // 2), 1)
    view = view.best_window(max(_POLISH_WINDOW, 8 * half))
    rounds, kernel = Alternation(view, half), shapes.framed(kernel, half)
    count = min(max(_POLISH_PIXELS // view.b.numel(), 2), 8)
    faint = min(1.2e-3, 0.05 * float(kernel.max()))
    for noise in torch.linspace(math.log(first_noise), math.log(last_noise), count).exp().tolist():
        kernel = rounds.fit_to_details(kernel, noise)
        kernel = shapes.cleaned(kernel, faint)
        yield shapes.trimmed(kernel)
