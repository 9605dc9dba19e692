"""The normal equations of a kernel, and their non-negative solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ...solver.subproblems.krylov import conjugate_gradients


@dataclass(frozen=True, eq=False)
class Equations:
    """A quadratic in the change of a kernel, whose curvature is the same at every shift."""

    pull: Tensor  # (N, 1, side, side): the downward slope, over the `energy`
    power: Tensor  # the spectrum of the curvature on `grid`, over the `energy`
    energy: Tensor

    @property
    def grid(self) -> tuple[int, int]:
        return (self.power.shape[-2],) * 2

    def drawn_by(self, change: Tensor, weight: Tensor) -> Equations:
        """With a Gaussian prior about this `change`, whose `weight` is in the `energy`'s units."""
        weight = weight / self.energy
        return replace(self, pull=self.pull + weight * change, power=self.power + weight)

    def _times(self, factor: Tensor, free: Tensor | float, k: Tensor) -> Tensor:
        side = k.shape[-1]
        return irfft2(rfft2(k, self.grid) * factor, self.grid)[..., :side, :side] * free

    def nonnegative(
        self, kernel: Tensor, ridge: Tensor | float, allowed: Tensor | float = 1
    ) -> Tensor:
        right = self.pull + self._times(self.power, 1, kernel)
        k, free = kernel * allowed, torch.ones_like(kernel) * allowed
        for _ in range(2):  # the entries that come out negative are then held at zero
            system = partial(self._times, self.power + ridge, free)
            k = k + conjugate_gradients(system, lambda v: v, right * free - system(k), 8)
            k, free = k.relu(), (k > 0).to(k.dtype)
        return k
