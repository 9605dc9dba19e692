"""The network that says, for any kernel and each place, how well that kernel would restore there.

It sees the photograph, two Wiener restorations, and how far the kernel's shape is from that in the
blur map. A wrong kernel leaves ripples beside edges, as many as its rotation by 180° does, and
detail at the frequencies that it claims to have removed. The weights depend on every constant in
this file.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from .._tensors import magnitude_squared
from .._tone import ToneCurve
from ..kernels import batches
from ..ops.transforms import fast_size
from .blur_map import CELL, BlurMap, band_energies
from .estimator.fits import joined, local_mean, roughness, transfer
from .estimator.networks import EdgeFeatures, PictureNetwork

STEP = 4  # pixels along the side of a cell, which has one score
HOPELESS = 1.5  # the `change` beyond which kernels are not told apart
SAY = 0.6  # a cell counts by this power of its error, so that no few edges decide alone
_BOLD, _GENTLE = 0.003, 0.05  # the Wiener filters' ratios of the noise's power to the gradient's
_FAINT = 0.004  # an amplitude that rounding to 8 bits can hide


class Scores(NamedTuple):
    """Natural logarithms of squared errors in each cell, `(kernels, 1, rows, columns)`."""

    before: Tensor  # the error of the photograph as it is
    change: Tensor  # what restoring adds to that


def wiener_filter(otf: Tensor, rough: Tensor, smoothing: Tensor | float) -> Tensor:
    """The filter that undoes `otf`, scaled so that a kernel of one pixel changes nothing."""
    floor = smoothing * rough
    return otf.conj() * ((1 + floor) / (magnitude_squared(otf) + floor))


def fading(kernels: Tensor, grid: Sequence[int], reach: float) -> Tensor:
    """A window that falls at `reach` times each kernel's root-mean-square radius."""
    places = torch.arange(kernels.shape[-1], device=kernels.device) - kernels.shape[-1] // 2
    variance = (kernels * (places[:, None] ** 2 + places**2)).sum((2, 3), keepdim=True)
    down, across = (torch.fft.fftfreq(n, 1 / n, device=kernels.device).square() for n in grid)
    distance = (down[:, None] + across) / (4 * reach**2 * (variance + 1))
    return (1 - distance.clamp_(max=1).square_()).square_().square_().square_()


def shortened(response: Tensor, window: Tensor) -> Tensor:
    """The filter within that window.

    A whole Wiener filter rings for hundreds of pixels from any part that its kernel does not fit.
    """
    short = rfft2(irfft2(response, window.shape[2:]) * window)
    return short + (response - short)[..., :1, :1]  # a flat area keeps its level


class PictureFeatures:
    """The part of the network's input that all kernels share, for one grey picture."""

    def __init__(
        self, values: Tensor, clipped: Tensor, blur: Tensor, tone: ToneCurve, side: int
    ) -> None:
        """Both pictures are `(1, 1, H, W)` with white at 1, and `blur` is from `Scorer.mapped`.

        No kernel is larger than `side`.
        """
        self.frame, self.blur = values.shape[2:], blur
        self.grid = [fast_size(max(n + side // 2 + 8, side)) for n in self.frame]
        self.spectrum = rfft2(joined(tone.to_light(values), self.grid))
        self.units = (2 * _FAINT * tone.gain(local_mean(values, 5))).reciprocal()
        self.rough = roughness(self.grid, values)
        self.slopes = _slopes(values / (2 * _FAINT))
        self.ripples = _ripples(self.slopes)
        power = _in_cells(self.slopes.square().sum(1, keepdim=True))
        self.power = (power + 0.1).log()
        # Over the local contrast, a faint subject looks like a bold one.
        contrast = (local_mean(power, 7) + 1).sqrt()
        self.scale = F.interpolate(contrast.reciprocal(), self.frame, mode="bilinear")
        self.levels = torch.cat(
            [_in_cells(2 * values - 1), _in_cells(2 * clipped), contrast.log()], 1
        )

    def _filtered(self, response: Tensor) -> Tensor:
        return irfft2(self.spectrum * response, self.grid)[..., : self.frame[0], : self.frame[1]]

    def inputs(self, kernels: Tensor) -> tuple[Tensor, Tensor]:
        """For kernels `(K, 1, side, side)`: planes at the full resolution, and planes of cells."""
        otf, window = transfer(kernels, self.grid), fading(kernels, self.grid, 5)
        floor, lowpass = _BOLD * self.rough, torch.exp(-0.15 * self.rough)
        notches = shortened(3 * lowpass * floor / (magnitude_squared(otf) + floor), window)
        bold = shortened(wiener_filter(otf, self.rough, _BOLD) * lowpass, window)
        gentle = wiener_filter(otf, self.rough, _GENTLE)
        own, rotated = (_slopes(self._filtered(x)) * self.units for x in (bold, bold.conj()))
        dips, change = (self._filtered(x) * self.units for x in (notches, (gentle - 1) / 2))
        powers = [own.square().sum(1, keepdim=True), dips.square(), change.square()]
        logs = (_in_cells(torch.cat(powers, 1)) + 0.1).log()
        ripples = _ripples(own)
        energy = kernels.square().sum((2, 3), keepdim=True).log() / 2 + 2
        facts = [
            logs - self.power,
            logs[:, 1:2] - logs[:, :1],
            logs[:, 1:2] / 2,
            energy,
            self.levels,
        ]
        facts += [ripples - self.ripples, 3 * (ripples - _ripples(rotated)), self.power / 2]
        facts += self._against_map(batches.log_moments(kernels)[..., None, None])
        cells = torch.cat([x.expand(len(kernels), -1, *ripples.shape[2:]) for x in facts], 1)
        planes = torch.cat([own, self.slopes.expand_as(own), dips, change], 1).mul_(self.scale)
        return planes.mul_(planes.square().add_(1).sqrt_().rsqrt_()), cells

    def _against_map(self, own: Tensor) -> list[Tensor]:
        moments, doubt = self.blur.split([3, 1], 1)
        distance, stretch, of_kernel = (
            x.square().sum(1, keepdim=True).sqrt()
            for x in (own - moments, moments[:, 1:], own[:, 1:])
        )
        apart = [(distance + 0.2).log(), (distance / doubt.exp()).log1p() - 1]
        return [
            *apart,
            own[:, :1] - moments[:, :1],
            of_kernel - stretch,
            moments[:, :1] - 1.5,
            stretch,
            doubt,
        ]


def _in_cells(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, STEP, ceil_mode=True)


def _slopes(x: Tensor) -> Tensor:
    """The differences down and across."""
    down, across = F.pad(x.diff(1, 2), (0, 0, 0, 1)), F.pad(x.diff(1, 3), (0, 1))
    return torch.cat([down, across], 1)


def _ripples(slopes: Tensor) -> Tensor:
    """The mean logarithm of the slope in each cell. A wrong kernel raises it beside edges."""
    return _in_cells(slopes.square().sum(1, keepdim=True).add_(1).log_())


class Scorer(nn.Module):
    """A U-Net over the cells. Each score depends only on its surroundings, of about 200 pixels."""

    def __init__(self, width: int = 32, widths: Sequence[int] = (48, 64, 80, 96)) -> None:
        super().__init__()
        self.architecture: dict[str, Any] = {"width": width, "widths": list(widths)}
        self.edges = EdgeFeatures(6, 19, width)
        self.network = PictureNetwork(width, 2, None, widths, normalised=True)
        self.map = BlurMap()

    def mapped(self, values: Tensor, half_precision: bool = False) -> Tensor:
        """The blur map of grey pictures, in this network's cells."""
        coarse = self.map(band_energies(values), half_precision)
        rows, columns = (-(-n // STEP) for n in values.shape[2:])
        fine = F.interpolate(coarse, scale_factor=CELL // STEP, mode="bilinear")
        return fine[..., :rows, :columns]

    def forward(self, planes: Tensor, cells: Tensor, half_precision: bool = False) -> Scores:
        """The scores for the two results of `PictureFeatures.inputs`."""
        rows, columns = cells.shape[2:]
        size = [n + -n % self.network.stride for n in (rows, columns)]
        cells = F.pad(cells, (0, size[1] - columns, 0, size[0] - rows), "replicate")
        missing = STEP * size[1] - planes.shape[3], STEP * size[0] - planes.shape[2]
        planes = F.pad(planes, (0, missing[0], 0, missing[1]))
        with torch.autocast(planes.device.type, torch.bfloat16, half_precision):
            scores = self.network(self.edges(planes, cells))[0]
        change, before = scores[..., :rows, :columns].to(cells.dtype).split(1, 1)
        return Scores(3 * before - 7, 2 * change)
