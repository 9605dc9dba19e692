"""Kernels with a formula, for one picture. Defocus and motion are read off its spectrum's zeros."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ... import kernels
from ..._tensors import box_mean
from ...kernels import batches
from .finding import Proposal
from .spectrum import Spectrum

_PEAKS = 6  # of the cepstrum, which are tried as motions


def shake(kernel: Tensor) -> Proposal:
    """A kernel of any shape."""
    kernel = batches.trimmed(batches.centred(kernel, 2 * kernel.shape[-1] - 1))
    return Proposal("shake", {"size": float(kernel.shape[-1])}, kernel)


def disk(radius: float, like: Tensor) -> Proposal:
    return Proposal("defocus", {"radius": radius}, kernels.disk(radius).to(like)[None, None])


def defocus(spectrum: Spectrum, largest: int) -> Proposal:
    return disk(float(_radius(spectrum, largest)), spectrum.target)


def disk_near(spectrum: Spectrum, radius: float) -> Proposal:
    """The disk that fits the spectrum best, within a quarter of that radius."""
    radii = spectrum.target.new_tensor([[radius * 1.02**n for n in range(-12, 13)]])
    misfits = spectrum.misfits(batches.disks(radii, 2 * int(radii.max()) + 3), 2)
    return disk(float(_best(radii, misfits)), radii)


def motion(spectrum: Spectrum, largest: int) -> Proposal:
    return _line(_move(spectrum, largest))


def line_with(moments: Tensor) -> Proposal:
    """The line that is as long as a blur with these `batches.log_moments`, and lies as it does."""
    size, upright, slanted = moments.tolist()
    stretch, angle = math.hypot(upright, slanted), math.atan2(slanted, upright) / 2
    length = math.sqrt(12 * batches.SLIGHTEST * math.expm1(max(size + stretch, 0.5)))
    return _line(length * moments.new_tensor([[math.cos(angle), math.sin(angle)]]))


def _line(move: Tensor) -> Proposal:
    down, across = move[0].tolist()
    length, angle = math.hypot(down, across), math.degrees(math.atan2(-down, across)) % 180
    kernel = batches.trimmed(batches.lines(move[:, None], int(length) + 2 | 1))
    return Proposal("motion", {"length": length, "angle": angle}, kernel)


def gaussian(kernel: Tensor) -> tuple[Proposal, float]:
    """The Gaussian that is most like `kernel`, and the cosine between the two."""
    side, sigmas = kernel.shape[-1], kernel.new_tensor([[0.4 * 1.04**n for n in range(70)]])
    centred = batches.resampled(kernel, 1, side, batches.centroid(kernel))
    bank = batches.gaussians(sigmas, side)[0].flatten(1)
    cosine, best = (F.normalize(bank) @ F.normalize(centred.flatten(), dim=0)).max(0)
    sigma = float(sigmas[0, best])
    bell = batches.framed(kernels.gaussian(sigma).to(kernel)[None, None], math.ceil(3 * sigma))
    return Proposal("gaussian", {"sigma": sigma}, bell), float(cosine)


def _best(trials: Tensor, misfits: Tensor) -> Tensor:
    """For each sample the trial, of `(N or 1, K, ...)`, that fits best."""
    rows = torch.arange(len(misfits), device=misfits.device)
    return trials.expand(*misfits.shape, *trials.shape[2:])[rows, misfits.argmin(1)]


def _radius(spectrum: Spectrum, largest: int) -> Tensor:
    """`(N,)`: the radius of the disk that fits the spectrum best."""
    like, most = spectrum.target, max(min(largest, spectrum.longest) / 2, 2)
    side = 2 * math.ceil(most) + 1
    radii = like.new_tensor([[1.3 * 1.04**n for n in range(1 + int(math.log(most / 1.3, 1.04)))]])
    rough = _best(radii, spectrum.misfits(batches.disks(radii, side), 4))
    radii = (rough[:, None] * like.new_tensor([1.005**n for n in range(-7, 8)])).clamp(max=most)
    return _best(radii, spectrum.misfits(batches.disks(radii, side)))


def _move(spectrum: Spectrum, largest: int) -> Tensor:
    """`(N, 2)`: how far the picture moved, down and across.

    Its evenly spaced zeros make a trough in the cepstrum, as far out as the motion is long.
    """
    most = max(min(largest, spectrum.longest), 3)

    def best(moves: Tensor) -> Tensor:
        length = moves.norm(dim=2, keepdim=True).clamp_min(1e-3)
        moves = moves * (length.clamp(max=most) / length)
        return _best(moves, spectrum.misfits(batches.lines(moves, most | 1), 2))

    move = best(_troughs(spectrum, most))
    around = torch.cartesian_prod(*[move.new_tensor([0, -1, 1])] * 2)
    for step in (1.0, 0.5, 0.25):
        move = best(move[:, None] + step * around)
    return move


def _troughs(spectrum: Spectrum, most: int) -> Tensor:
    """`(N, trials, 2)`: the places of the cepstrum's deepest troughs."""
    logs, size = spectrum.logs, spectrum.side // 8 * 2 + 1
    smooth = box_mean(torch.fft.fftshift(logs, 1), size)
    ripple, found = logs - torch.fft.ifftshift(smooth, 1), []
    places = batches.offsets(spectrum.side, logs)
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
