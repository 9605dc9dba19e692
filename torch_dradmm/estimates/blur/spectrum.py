"""How well a kernel explains the dips in a picture's power spectrum.

The power of the gradient is modelled as scene · |kernel|² + noise, where the scene and the noise
are smooth and otherwise free. So only a kernel's own pattern counts, and no sharp guess is needed.
"""

from __future__ import annotations

import copy
import functools
import math

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import magnitude_squared, map_tensors, total, widened
from ...models.estimator.fits import transfer
from ...models.estimator.round import View
from . import shapes
from .smooth_spectra import SmoothSpectra

_MOST_TILES, _FREQUENCIES = 48, 5000
_FADE, _GLOW = 6, 6  # pixels; a clipped lamp has a bright rim that was cut off too
_SIGMAS = (0.1, 0.6, 0.9, 1.2, 1.6, 2.0, 2.5, 3.2, 4.0)


def _periodogram(pictures: Tensor, valid: Tensor) -> Tensor:
    """That of the gradient of `(N, regions, H, W)`, averaged over the most telling tiles."""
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
    """That of each picture in a batch, at a few thousand frequencies."""

    def __init__(self, light: Tensor, view: View) -> None:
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
        keep = _FREQUENCIES / (0.45 * math.pi * side**2 * radius)
        index = (usable & (scatter < keep)).flatten().nonzero()[:, 0]
        self.index = index.to(power.device)
        self.radius, self.target = radius.to(power), self.logs.flatten(1)[:, self.index]
        self.smooth = SmoothSpectra.at(*(x.flatten()[index].to(power) for x in (down, across)))
        overlap = irfft2(magnitude_squared(rfft2(_window(side, power))))
        self.overlap = overlap / overlap[0, 0]

    def rows(self, index: Tensor) -> Spectrum:
        part = copy.copy(self)
        part.logs, part.target = self.logs[index], self.target[index]
        part._of_gaussians = self._of_gaussians[index]
        return part

    @property
    def longest(self) -> int:
        """The size of the largest kernel that a tile resolves."""
        return self.side * 2 // 5

    def fall(self) -> Tensor:
        """`(N,)`: the logarithm of the power at sizes of about 12 pixels over that at about 50."""
        bands = (0, max(0.03, 2.1 / self.side)), (0.06, 0.12)
        rings = torch.stack([(self.radius > least) & (self.radius < most) for least, most in bands])
        low, high = F.normalize(rings.flatten(1).to(self.logs), 1) @ self.logs.flatten(1).T
        return high - low

    def gains(self, kernels: Tensor) -> Tensor:
        """`(N, K)`: the share of the misfit that each kernel removes, beyond any Gaussian."""
        return 1 - self.misfits(kernels) / self._of_gaussians

    @functools.cached_property
    def _of_gaussians(self) -> Tensor:
        bank = shapes.gaussians(self.target.new_tensor([_SIGMAS]), min(33, self.side - 1))
        return self.misfits(bank).amin(1, keepdim=True) + 1e-12

    def misfits(self, kernels: Tensor, stride: int = 1) -> Tensor:
        """`(N, K)` for kernels `(N or 1, K, side, side)`: the mean squared error in the logarithm,
        on every `stride`th frequency."""
        index, smooth = map_tensors(lambda x: x[..., ::stride], (self.index, self.smooth))
        passed, target = torch.broadcast_tensors(
            self._passed(kernels)[..., index].log(), self.target[:, None, ::stride]
        )
        return smooth.misfit(passed.flatten(0, 1), target.flatten(0, 1)).view(len(target), -1)

    def _passed(self, kernels: Tensor) -> Tensor:
        """Their powers as a windowed tile shows them."""
        kernels = shapes.framed(kernels, min(kernels.shape[-1], self.side - 1) // 2)
        spread = transfer(kernels, (self.side, self.side))
        smeared = rfft2(irfft2(magnitude_squared(spread)) * self.overlap).real
        return smeared.flatten(2).clamp_min(1e-7)
