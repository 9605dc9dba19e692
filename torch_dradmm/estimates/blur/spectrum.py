"""How well a kernel explains the dips in a picture's power spectrum.

The power of the gradient is modelled as scene · |kernel|² + noise, where the scene and the noise
are smooth and otherwise free. So only a kernel's own pattern counts, and no sharp guess is needed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import magnitude_squared, map_tensors, total, widened
from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.fits import transfer
from ...models.estimator.round import View
from . import scales
from .finding import Proposal
from .photographs import Photographs
from .smooth_spectra import SmoothSpectra

_PIXELS = 900**2
FREEDOM = 0.03  # the gain that a kernel of any shape has merely by its many parameters
CLEAR = 0.3  # a gain that no chance produces
_MOST_TILES = 48
_AT_ONCE = 24  # spectra that are fitted together; more would not stay in the cache
_PLACES, _SIDE = 80, 132  # the most places with a spectrum of their own; their least side in pixels
_FADE, _GLOW = 6, 6  # pixels; a clipped lamp has a bright rim that was cut off too
_SIGMAS = (0.1, 0.8, 1.3, 1.9, 2.7, 3.8)


def _periodogram(pictures: Tensor, valid: Tensor) -> Tensor:
    """The power spectrum of the gradient of `(N, regions, H, W)`, averaged over busy tiles."""
    shortest = min(pictures.shape[2:])
    side = 256 if shortest >= 400 else 2 * (min(shortest * 2 // 3, 192) // 2)
    stride = max(side // 4, math.isqrt(pictures[0].numel() // (2 * _MOST_TILES)))
    b, valid = (
        x.unfold(2, side + 1, stride).unfold(3, side + 1, stride).flatten(1, 3)
        for x in (pictures, valid)
    )
    # The rim of a clipped or filled area is an edge that the blur never saw.
    rim = valid.diff(1, 2)[..., 1:] | valid.diff(1, 3)[..., 1:, :]
    whole, coarse = 1 / (1 + 100 * rim.float().mean((2, 3))), F.avg_pool2d(b, 4)
    energy = total(coarse.diff(1, axis).square().mean((2, 3)) for axis in (2, 3))
    chosen = (energy * whole).topk(min(_MOST_TILES, b.shape[1])).indices
    rows = torch.arange(len(b), device=b.device)[:, None]
    b, window = b[rows, chosen], _window(side, b) * _away_from(~valid[rows, chosen][..., 1:, 1:])
    slopes = b.diff(1, 2)[..., 1:], b.diff(1, 3)[..., 1:, :]
    power = total(magnitude_squared(rfft2(x * window)) for x in slopes)
    weights = (whole / (energy + 1e-12).sqrt())[rows, chosen]
    return (power * weights[..., None, None]).mean(1)


def _away_from(bad: Tensor) -> Tensor:
    """A weight that rises smoothly from 0 around these pixels `(N, tiles, side, side)` to 1."""
    near = widened(bad, _FADE).float()
    place = torch.arange(bad.shape[-1], device=bad.device)
    box = F.normalize(((place[:, None] - place).abs() <= _FADE).float(), 1)
    return (1 - box @ near @ box.T).square()


def _window(side: int, like: Tensor) -> Tensor:
    bell = torch.sin(math.pi * (torch.arange(side, device=like.device) + 0.5) / side) ** 1.5
    return torch.outer(bell, bell).to(like.dtype)


class Spectrum:
    """The power spectrum of each picture in a batch, at a few thousand frequencies."""

    def __init__(self, light: Tensor, view: View, frequencies: int) -> None:
        """`light` is what was blurred, in the regions of `view`."""
        power = _periodogram(light, ~widened(view.clipped > 0.3, _GLOW) & (view.mask > 0.7))
        self.side = side = power.shape[1]
        self.logs = (power / power.mean((1, 2), keepdim=True).clamp_min(1e-30) + 1e-9).log()
        down, across = torch.broadcast_tensors(
            torch.fft.fftfreq(side, device="cpu")[:, None], torch.fft.rfftfreq(side, device="cpu")
        )
        radius = torch.hypot(down, across)
        # Each ring gets as many samples. The axes hold straight edges and JPEG's blocks.
        usable = (down.abs().minimum(across) > 1.5 / side) & (radius < 0.45)
        scatter = torch.arange(radius.numel(), device="cpu").view_as(radius) * 0.618034 % 1
        keep = frequencies / (0.45 * math.pi * side**2 * radius)
        index = (usable & (scatter < keep)).flatten().nonzero()[:, 0]
        self.index = index.to(power.device)
        self.radius, self.target = radius.to(power), self.logs.flatten(1)[:, self.index]
        self.smooth = SmoothSpectra.at(*(x.flatten()[index].to(power) for x in (down, across)))
        overlap = irfft2(magnitude_squared(rfft2(_window(side, power))))
        self.overlap = overlap / overlap[0, 0]

    @staticmethod
    def of(photographs: Photographs, tone: ToneCurve, frequencies: int = 5000) -> Spectrum:
        view = photographs.regions(tone, 0, 448, _PIXELS)
        return Spectrum(tone.to_light(view.values), view, frequencies)

    @property
    def longest(self) -> int:
        """The size of the largest kernel that a tile resolves."""
        return self.side * 2 // 5

    def gains(self, kernels: Tensor) -> Tensor:
        """`(N, K)`: the share of the misfit that each kernel removes, beyond any Gaussian."""
        return 1 - self.misfits(kernels) / self._of_gaussians

    @functools.cached_property
    def _of_gaussians(self) -> Tensor:
        bank = batches.gaussians(self.target.new_tensor([_SIGMAS]), min(33, self.side - 1))
        return self.misfits(bank).amin(1, keepdim=True) + 1e-12

    def misfits(self, kernels: Tensor, stride: int = 1) -> Tensor:
        """`(N, K)` for kernels `(N or 1, K, side, side)`: the mean squared error in the logarithm,
        on every `stride`th frequency."""
        index, smooth = map_tensors(lambda x: x[..., ::stride], (self.index, self.smooth))
        found, count = [], len(self.target)
        for part in kernels.split(max(_AT_ONCE // count, 1), 1):
            passed, target = torch.broadcast_tensors(
                self._passed(part)[..., index].log(), self.target[:, None, ::stride]
            )
            found.append(smooth.misfit(passed.flatten(0, 1), target.flatten(0, 1)).view(count, -1))
        return torch.cat(found, 1)

    def _passed(self, kernels: Tensor) -> Tensor:
        """The kernels' power spectra, smeared as the window of a tile smears them."""
        kernels = batches.framed(kernels, min(kernels.shape[-1], self.side - 1) // 2)
        otf = transfer(kernels, (self.side, self.side))
        smeared = rfft2(irfft2(magnitude_squared(otf)) * self.overlap).real
        return smeared.flatten(2).clamp_min(1e-7)


class TileSpectra:
    """The spectra of overlapping tiles of one picture, which show where a kernel fits."""

    def __init__(self, photograph: Photographs, tone: ToneCurve) -> None:
        area = math.prod(photograph.frame)
        self.counts = scales.cell_counts(photograph.frame, min(4 * area / _SIDE**2, _PLACES))
        side = min(max(_SIDE, 2 * math.isqrt(area // math.prod(self.counts))), 2 * _SIDE)
        tiles = photograph.tiles(side, self.counts)[0]
        self.spectrum = Spectrum.of(tiles, tone, frequencies=1500)
        assert tiles.mask is not None
        self.seen = tiles.mask.float().mean((2, 3)) > 0.15

    def dips(self, proposal: Proposal, shape: Sequence[int]) -> Tensor:
        """The proposal's `Spectrum.gains`, as a map of that shape."""
        kernels = proposal.kernel
        if proposal.grid is not None:
            grid = F.interpolate(proposal.grid.permute(2, 3, 0, 1), self.counts, mode="bilinear")
            kernels = grid.flatten(2).permute(2, 0, 1)[:, None]
        gains = (self.spectrum.gains(kernels) * self.seen).clamp(-CLEAR, 2 * CLEAR)
        return F.interpolate(gains.view(1, 1, *self.counts), tuple(shape), mode="bilinear")[0, 0]
