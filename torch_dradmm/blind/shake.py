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
_WINDOW, _ROUNDS, _LEAST_WEIGHT = 384, 6, 3e-4
_POLISH_WINDOW, _POLISH_PIXELS = 320, 450_000  # the latter for all rounds together


@dataclass(frozen=True)
class Attempt:
    """No one setting suits all: what rids one kernel of haze cuts the faint tail of another."""

    weight: float  # of an edge, at first
    fall: float  # of that, in each round
    haze: float  # the share of the surrounding level that an entry must exceed
    severity: float  # the least threshold, times the kernel's half-width


ATTEMPTS = (Attempt(4e-3, 1.08, 0, 0), Attempt(8e-3, 1.12, 0.6, 0), Attempt(2e-3, 1.06, 0.2, 0.03))


class Pyramid:
    """The best window of a picture at each scale, from the coarsest on."""

    def __init__(self, view: View, largest: int) -> None:
        coarsest = max(min(min(view.b.shape) / 38, largest / 9), 1)
        scales = [_STEP**-level for level in range(round(2 * math.log2(coarsest)), -1, -1)]
        self.levels = [(scale, view.reduced(scale).best_window(_WINDOW)) for scale in scales]
        self.largest = largest

    def search(self, attempt: Attempt) -> Tensor:
        """The kernel's size is free: on each level it may grow a little beyond what it fills."""
        like, weight = self.levels[0][1].b, attempt.weight
        kernel, half = shapes.gaussian(0.63, like), _FIRST_HALF
        for index, (scale, view) in enumerate(self.levels):
            if index:
                kernel = shapes.enlarged(kernel, _STEP)
                half = shapes.reach(kernel, 0.005) + _GROWTH
            half = max(min(half, math.ceil(self.largest // 2 * scale), min(view.b.shape) // 4), 1)
            rounds, kernel = Alternation(view, half), shapes.framed(kernel, half)
            for _ in range(_ROUNDS):
                kernel = rounds.fit_to_edges(kernel, weight)
                kernel = shapes.cleaned(
                    kernel, max(7e-4 / scale, attempt.severity / half), attempt.haze
                )
                weight = max(weight / attempt.fall, _LEAST_WEIGHT)
            kernel = shapes.recentred(kernel)
        return shapes.trimmed(shapes.framed(kernel, self.largest // 2))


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
