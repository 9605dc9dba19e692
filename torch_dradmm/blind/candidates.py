"""Kernels with a formula, beside the one of any shape, and the choice among them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from .. import kernels
from . import shapes
from .parametric import find_motion, find_radius
from .spectrum import Spectrum

KINDS = ("shake", "defocus", "motion", "gaussian", "given")
FREEDOM = 0.03  # the gain that a kernel of any shape has merely by its many parameters
_LIKE_A_GAUSSIAN = 0.96  # a cosine


@dataclass(frozen=True, eq=False)
class Candidate:
    """A kernel for each sample, of any of the `KINDS`."""

    kernel: Tensor  # (N, 1, side, side)
    kind: Tensor  # (N,)
    numbers: Tensor  # (N, 2): the parameters of its formula

    @staticmethod
    def of(kind: str, kernel: Tensor, side: int, numbers: Tensor | None = None) -> Candidate:
        numbers = kernel.new_zeros(len(kernel), 2) if numbers is None else numbers
        index = torch.full((len(kernel),), KINDS.index(kind), device=kernel.device)
        kernel = shapes.framed(kernel, side // 2)
        return Candidate(kernel, index, F.pad(numbers, (0, 2 - numbers.shape[1])))

    @property
    def is_formula(self) -> Tensor:
        return (self.kind != KINDS.index("shake")) & (self.kind != KINDS.index("given"))

    def described(self, like: Tensor) -> list[tuple[str, dict[str, float], Tensor]]:
        """Each sample's model, parameters and kernel, without a rim of zeros."""
        columns = self.kind[:, None], self.numbers, shapes.reach(self.kernel)[:, None]
        found = []
        for kernel, (index, first, second, reach) in zip(
            self.kernel[:, 0], torch.cat(columns, 1).tolist(), strict=True
        ):
            kind, kernel = KINDS[int(index)], shapes.framed(kernel, int(reach))
            parameters = {"size": 2.0 * reach + 1} if kind == "shake" else {}
            if kind == "defocus":
                parameters, kernel = {"radius": first}, kernels.disk(first)
            elif kind == "motion":
                angle = math.degrees(math.atan2(-first, second)) % 180
                parameters = {"length": math.hypot(first, second), "angle": angle}
            elif kind == "gaussian":
                parameters = {"sigma": first}
            found.append((kind, parameters, kernel.to(like)))
        return found


def defocus(spectrum: Spectrum, largest: int, side: int) -> Candidate:
    radius = find_radius(spectrum, largest)[:, None]
    return Candidate.of("defocus", shapes.disks(radius, side), side, radius)


def motion(spectrum: Spectrum, largest: int, side: int) -> Candidate:
    move = find_motion(spectrum, largest)
    return Candidate.of("motion", shapes.lines(move[:, None], side), side, move)


def gaussian(kernel: Tensor) -> tuple[Candidate, Tensor]:
    """The one that is most like `kernel`, and whether it is much the same."""
    side = kernel.shape[-1]
    sigmas = kernel.new_tensor([[0.4 * 1.04**n for n in range(70)]])
    centred = shapes.resampled(kernel, 1, side, shapes.centroid(kernel))
    bank = shapes.gaussians(sigmas, side)
    cosines = F.normalize(centred.flatten(1)) @ F.normalize(bank[0].flatten(1)).T
    cosine, best = cosines.max(1)
    bell = bank[0, best, None]
    bell = bell * (bell > 1e-3 * bell.amax((2, 3), keepdim=True))
    return Candidate.of("gaussian", bell, side, sigmas[0, best, None]), cosine > _LIKE_A_GAUSSIAN
