"""Defocus and straight motion, read off the zeros that they leave in the spectrum."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from . import shapes
from .spectrum import Spectrum

_PEAKS = 6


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
