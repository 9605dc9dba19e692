"""Kernels with a formula. Defocus and motion are read off the zeros in the spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ... import kernels
from . import shapes
from .spectrum import Spectrum

KINDS = ("shake", "defocus", "motion", "gaussian", "given")
FREEDOM = 0.03  # the gain that a kernel of any shape has merely by its many parameters
_LIKE_A_GAUSSIAN = 0.96  # a cosine
_PEAKS = 6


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


def _best(trials: Tensor, misfits: Tensor) -> Tensor:
    """For each sample the trial, of `(N or 1, K, ...)`, that fits best."""
    rows = torch.arange(len(misfits), device=misfits.device)
    return trials.expand(*misfits.shape, *trials.shape[2:])[rows, misfits.argmin(1)]


def find_radius(spectrum: Spectrum, largest: int) -> Tensor:
    """`(N,)`: that of the disk which fits best."""
    like, most = spectrum.target, max(min(largest, spectrum.longest) / 2, 2)
    side = 2 * math.ceil(most) + 1
    radii = like.new_tensor([[1.3 * 1.04**n for n in range(1 + int(math.log(most / 1.3, 1.04)))]])
    rough = _best(radii, spectrum.misfits(shapes.disks(radii, side), 4))
    radii = (rough[:, None] * like.new_tensor([1.005**n for n in range(-7, 8)])).clamp(max=most)
    return _best(radii, spectrum.misfits(shapes.disks(radii, side)))


def find_motion(spectrum: Spectrum, largest: int) -> Tensor:
    """`(N, 2)`: how far the picture moved, down and across.

    Its evenly spaced zeros make a trough in the cepstrum, as far out as the motion is long.
    """
    most = max(min(largest, spectrum.longest), 3)

    def best(moves: Tensor) -> Tensor:
        length = moves.norm(dim=2, keepdim=True).clamp_min(1e-3)
        moves = moves * (length.clamp(max=most) / length)
        return _best(moves, spectrum.misfits(shapes.lines(moves, most | 1), 2))

    move = best(_troughs(spectrum, most))
    around = torch.cartesian_prod(*[move.new_tensor([0, -1, 1])] * 2)
    for step in (1.0, 0.5, 0.25):
        move = best(move[:, None] + step * around)
    return move


def _troughs(spectrum: Spectrum, most: int) -> Tensor:
    logs, size = spectrum.logs, spectrum.side // 8 * 2 + 1
    smooth = torch.fft.fftshift(logs, 1)
    for box in ((size, 1), (1, size)):
        smooth = F.avg_pool2d(smooth, box, 1, [n // 2 for n in box], count_include_pad=False)
    ripple, found = logs - torch.fft.ifftshift(smooth, 1), []
    places = shapes.offsets(spectrum.side, logs)
    places = torch.cartesian_prod(places, places)
    distance = places.norm(dim=1)
    # A long blur leaves only the low frequencies above the noise.
    for band, pattern in ((0.12, ripple), (0.3, logs)):
        radius = spectrum.radius
        taper = torch.exp(-(radius / band).square()) * (1 - torch.exp(-(60 * radius).square()))
        depth = -torch.fft.fftshift(torch.fft.irfft2(pattern * taper), (1, 2))
        lowest = (F.max_pool2d(depth, 5, 1, 2) == depth).flatten(1)
        allowed = lowest & (distance >= 2.5) & (distance <= most) & (places[:, 0] >= 0)
        depth = torch.where(allowed, depth.flatten(1) * distance.sqrt(), -torch.inf)
        found.append(places[depth.topk(_PEAKS).indices])
    return torch.cat(found, 1)
