"""Defocus and straight motion, read off the zeros that they leave in the spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn import functional as F

from .. import kernels
from . import shapes
from .spectrum import Spectrum

_PEAKS = 6


@dataclass(frozen=True, eq=False)
class Candidate:
    model: str
    kernel: Tensor
    parameters: dict[str, float] = field(default_factory=dict)


def find_gaussian(spectrum: Spectrum) -> tuple[float, Tensor]:
    """The σ that fits best, which may be 0, and its misfit. It leaves no zeros, so it is rough."""
    like, sigmas = spectrum.target, (0.6, 0.9, 1.2, 1.6, 2.0, 2.5, 3.2, 4.0)
    misfits = spectrum.misfits([like.new_ones(1, 1), *(shapes.gaussian(s, like) for s in sigmas)])
    return (0, *sigmas)[int(misfits.argmin())], misfits.min()


def find_defocus(spectrum: Spectrum, largest: int) -> Candidate:
    like, most = spectrum.target, max(min(largest, spectrum.longest) / 2, 2)
    radii = [1.3 * 1.04**n for n in range(1 + int(math.log(most / 1.3, 1.04)))]
    rough = radii[int(spectrum.misfits([shapes.disk(r, like) for r in radii], 4).argmin())]
    radii = [min(rough * 1.005**n, most) for n in range(-7, 8)]
    radius = radii[int(spectrum.misfits([shapes.disk(r, like) for r in radii]).argmin())]
    return Candidate("defocus", kernels.disk(radius).to(like), {"radius": radius})


def find_motion(spectrum: Spectrum, largest: int) -> Candidate:
    """Its evenly spaced zeros make a trough in the cepstrum, as far out as the motion is long."""
    like, most = spectrum.target, min(largest, spectrum.longest)

    def line(end: tuple[float, float]) -> Tensor:
        return kernels.motion(*_length_and_angle(end, most)).to(like)

    def best(ends: list[tuple[float, float]], stride: int) -> tuple[float, float]:
        return ends[int(spectrum.misfits(list(map(line, ends)), stride).argmin())]

    end = best(_troughs(spectrum, most), 2)
    for step in (1.0, 0.5, 0.25):
        moves = [(down, across) for down in (0, -step, step) for across in (0, -step, step)]
        end = best([(end[0] + down, end[1] + across) for down, across in moves], 2)
    length, angle = _length_and_angle(end, most)
    return Candidate("motion", line(end), {"length": length, "angle": angle})


def _length_and_angle(end: tuple[float, float], most: int) -> tuple[float, float]:
    return min(max(math.hypot(*end), 1), most), math.degrees(math.atan2(-end[0], end[1])) % 180


def _troughs(spectrum: Spectrum, most: int) -> list[tuple[float, float]]:
    found: list[tuple[float, float]] = []
    for band in (0.12, 0.3):  # a long blur leaves only the low frequencies above the noise
        taper = torch.exp(-(spectrum.radius / band).square()) * (
            1 - torch.exp(-(spectrum.radius * 60).square())
        )
        size = spectrum.side // 8 * 2 + 1
        padded = torch.fft.fftshift(spectrum.logs, 0)[None, None]
        smooth = F.avg_pool2d(padded, size, 1, size // 2, count_include_pad=False)
        ripple = torch.fft.ifftshift(padded - smooth, 2)[0, 0] if band < 0.2 else spectrum.logs
        cepstrum = torch.fft.fftshift(torch.fft.irfft2(ripple * taper))
        places = shapes.offsets(cepstrum)
        distance = places.norm(dim=0)
        lowest = -F.max_pool2d(-cepstrum[None], 5, 1, 2)[0] == cepstrum
        allowed = lowest & (distance >= 2.5) & (distance <= most) & (places[0] >= 0)
        depth = torch.where(allowed, -cepstrum * distance.sqrt(), -torch.inf).flatten()
        found += map(tuple, places.flatten(1).T[depth.topk(_PEAKS).indices].tolist())
    return list(dict.fromkeys(found))
