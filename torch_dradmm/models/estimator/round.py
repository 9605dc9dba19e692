"""One round of blind deconvolution: a sharp guess for a kernel, and a kernel that fits the guess.

The two halves are those of Cho and Lee's "Fast Motion Deblurring", and are trained together as in
Schuler et al.'s "Learning to Deblur". The weights depend on every constant here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from ..._tensors import magnitude_squared, per_sample
from ..._tone import ToneCurve
from ...ops.transforms import fast_size
from .fits import (
    correlation,
    few_edges,
    gradient,
    joined,
    least_squares_fit,
    roughness,
    thin_lights,
    transfer,
)
from .networks import KernelNetwork, PictureNetwork

CELL = 8  # pixels that share one prediction of the errors
_SOFT, _MEDIUM, _HARD = 0.1, 0.02, 0.004  # the noise's power over the gradient's, in Wiener filters
_KNEE, _BRIGHTEST = 0.3, 2.6  # of `compressed`
_MIXTURE = {0: 0.1, 1: 0.05, 2: 0.3, 3: 0.0, 5: 0.55}  # the usual shares of these proposals
_PROPOSALS, _FACTS, _SUMMARY = 8, 4, 32


@dataclass(frozen=True, eq=False)
class View:
    """Regions of grey pictures at one scale, each `(N, regions, H, W)`."""

    values: Tensor  # 1 is white
    clipped: Tensor  # the share of each pixel that is at the white level
    mask: Tensor  # and the share that was measured
    reduced: bool  # it is not the picture's own scale


@dataclass(frozen=True, eq=False)
class Estimate:
    kernel: Tensor  # (N, 1, side, side)
    tone: ToneCurve
    light: Tensor | None = None  # the sharp guess, on a grid with room beyond the frame


@dataclass(frozen=True, eq=False)
class RoundResult:
    estimate: Estimate
    guess: Tensor  # the sharp picture for the old kernel, in `compressed` values
    # (N, regions, 2, H / CELL, W / CELL): the logarithms of the squared error that is expected of
    # the picture as it is, and of its restoration with the old kernel.
    errors: Tensor
    curved: Tensor  # (N,): the log-odds that the values are not linear
    curve: ToneCurve  # and their curve in that case


def compressed(values: Tensor) -> Tensor:
    """Values with a logarithm above white, so that a lamp does not swamp the rest."""
    return values.clamp(-0.2, 1) + _KNEE * torch.log1p((values - 1).relu() / _KNEE)


def _expanded(x: Tensor) -> Tensor:
    return x.clamp(0, 1) + _KNEE * torch.expm1((x.clamp(1, _BRIGHTEST) - 1) / _KNEE)


class KernelRound(nn.Module):
    """The same round serves every scale, and learns to recover from its own mistakes."""

    def __init__(self, widths: Sequence[int] = (32, 64, 96, 128), kernel_width: int = 32) -> None:
        super().__init__()
        self.architecture: dict[str, Any] = {"widths": list(widths), "kernel_width": kernel_width}
        self.picture = PictureNetwork(_PROPOSALS + 3, 13, _FACTS, widths)
        self.kernel = KernelNetwork(8, 5, _FACTS + _SUMMARY, kernel_width)
        self.cells = nn.Sequential(nn.Linear(widths[2], 96), nn.ReLU(), nn.Linear(96, 3 + _SUMMARY))
        self.tone = nn.Sequential(nn.Linear(_SUMMARY + _FACTS, 64), nn.ReLU(), nn.Linear(64, 3))
        self.damping = nn.Parameter(torch.full((2,), -0.7))

    def forward(self, view: View, old: Estimate, half_precision: bool = False) -> RoundResult:
        picture = _Picture(view, old, self.picture.stride)
        (count, regions, height, width), tone = view.values.shape, old.tone
        flags = [torch.full_like(tone.gamma, x) for x in (view.reduced, old.light is None)]
        facts = torch.stack([*flags, tone.gamma - 2, tone.contrast], 1)
        networks = torch.autocast(facts.device.type, torch.bfloat16, half_precision)

        with networks:
            maps, decoded = self.picture(picture.inputs(), facts.repeat_interleave(regions, 0))
            features = decoded[2][..., : -(-height // CELL), : -(-width // CELL)]
            cells = self.cells(features.movedim(1, -1))
        maps = maps[..., :height, :width].to(facts.dtype, memory_format=torch.contiguous_format)
        maps, cells = (x.unflatten(0, (count, regions)) for x in (maps, cells.to(facts.dtype)))
        attention = cells[..., 2:3].flatten(1, 3).softmax(1)
        summary = torch.cat([(attention * cells[..., 3:].flatten(1, 3)).sum(1), facts], 1)

        planes = maps.unbind(2)
        guess = picture.guess(planes[:6])
        light, evidence = picture.evidence(guess, planes[6:], torch.exp(3 * self.damping))
        kernel = self._redrawn(old.kernel, *evidence, summary, networks)

        curved, gamma, contrast = self.tone(summary).unbind(1)
        curve = ToneCurve(2.3 + gamma.tanh(), 2.5 * torch.sigmoid(2 * contrast - 1.5))
        share = curved.sigmoid()
        tone = ToneCurve(1 + share * (curve.gamma - 1), share * curve.contrast)
        errors = cells[..., :2].movedim(-1, 2) - 1.5
        return RoundResult(Estimate(kernel, tone, light), guess, errors, curved, curve)

    def _redrawn(
        self,
        kernel: Tensor,
        fits: Tensor,
        trails: Tensor,
        summary: Tensor,
        networks: torch.autocast,
    ) -> Tensor:
        unit = kernel.square().sum((2, 3), keepdim=True)  # the height of a typical entry
        steps, wholes = fits[:, 0::2], fits[:, 1::2]
        shapes = torch.cat([wholes, trails], 1)
        shapes = shapes / (shapes.abs().amax((2, 3), keepdim=True) + 1e-12)
        # Without lamps, the trails are a mere clutter.
        clutter = F.pad(2 * shapes[:, 2:].mean((2, 3), keepdim=True), (0, 0, 0, 0, 2, 0))
        shapes = shapes - clutter
        heights = torch.cat([kernel, steps], 1) / unit
        inputs = [torch.asinh(3 * heights), torch.asinh(30 * heights[:, :2]) / 3, 3 * shapes]
        with networks:
            gates = self.kernel(torch.cat(inputs, 1), summary)
        # Untrained, it is the fit to the cartoon's edges, with a little of the lamps' trails. The
        # old kernel is no candidate: one round can gain by clinging to it, but many rounds cannot.
        anew, lamps, floor, first, second = gates.to(kernel.dtype).tanh().split(1, 1)
        z = torch.exp(anew) * shapes[:, :1] + 0.2 * torch.exp(2 * lamps) * shapes[:, 2:].relu()
        z = z + 0.3 * (first * heights[:, 1:2] + second * heights[:, 2:])
        z = (z - 0.07 * torch.exp(2 * floor)).relu() + 1e-6 * heights[:, :1]
        return z / z.sum((2, 3), keepdim=True)


class _Picture:
    """A view on its periodic grid, with the linear restorations that a kernel proposes."""

    def __init__(self, view: View, old: Estimate, stride: int) -> None:
        self.view, self.kernel, self.frame = view, old.kernel, view.values.shape[2:]
        self.tone = tone = old.tone.on(view.values)
        self.grid = grid = [fast_size(n + old.kernel.shape[-1] - 1, stride) for n in self.frame]
        self.shown = [n + -n % stride for n in self.frame]
        values = joined(view.values, grid)
        self.light, self.mask = tone.to_light(values), self._on_grid(view.mask)
        self.clipped = self._on_grid(view.clipped)

        self.otf = otf = transfer(old.kernel, grid)
        self.rough = rough = roughness(grid, values)
        power, before = magnitude_squared(otf), self.light if old.light is None else old.light
        kept = rough * power
        soft, medium, hard = (
            otf.conj().add(kept, alpha=noise) / power.add(rough, alpha=noise)
            for noise in (_SOFT, _MEDIUM, _HARD)
        )
        predicted = irfft2(rfft2(before) * otf, grid)
        excess = predicted - self.light
        # The last guess stands in beyond the frame, and for the light that the sensor clipped.
        completed = self.light + torch.lerp(excess, self.clipped * excess.relu(), self.mask)
        spectrum = rfft2(completed)
        self.anchored = before + irfft2(rfft2(completed - predicted) * medium, grid)
        restored = [irfft2(spectrum * each, grid) for each in (soft, hard)]
        self.values = self._shown(values)
        self.detail = self.values - _local_mean(self.values)
        self.contrast = 2 * self.detail.square().mean((2, 3), keepdim=True).sqrt() + 0.01
        gain = irfft2(rfft2(tone.gain(values)) * otf.conj(), grid)
        faintest = 0.6 * self.contrast * gain
        cartoon, self.edges = few_edges(spectrum, otf, rough, restored[0], faintest)
        proposals = *restored, self.anchored, before, predicted, cartoon
        lights = torch.stack([self._shown(x) for x in proposals])
        # Without a tone curve, and what a bend in the curve would do to that.
        plain, bent = (self._shown(irfft2(rfft2(x) * medium, grid)) for x in (values, values**2))

        changes = compressed(tone.to_values(lights)) - self.values
        self.changes = [*changes.unbind(), plain - self.values, bent - plain.square()]

    def _on_grid(self, x: Tensor) -> Tensor:
        return F.pad(x, (0, self.grid[1] - x.shape[-1], 0, self.grid[0] - x.shape[-2]))

    def _shown(self, x: Tensor) -> Tensor:
        return x[..., : self.shown[0], : self.shown[1]]

    def _framed(self, x: Tensor) -> Tensor:
        return x[..., : self.frame[0], : self.frame[1]]

    def inputs(self) -> Tensor:
        gains = self.values.new_tensor([1, 1, 1, 1, 4, 1, 1, 4, 1])[:, None, None]
        planes = torch.stack([*self.changes, self.detail], 2) * (gains / self.contrast[:, :, None])
        levels = torch.stack([2 * self.values - 1, 2 * self._shown(self.clipped)], 2)
        return torch.cat([4 * torch.tanh(planes / 4), levels], 2).flatten(0, 1)

    def guess(self, planes: Sequence[Tensor]) -> Tensor:
        """A mixture of the proposals, and whatever the network adds."""
        guess = torch.addcmul(self.view.values, self.contrast, planes[0])
        for gate, (index, usual) in zip(planes[1:], _MIXTURE.items(), strict=True):
            guess = torch.addcmul(guess, usual + gate, self._framed(self.changes[index]))
        return guess

    def evidence(
        self, guess: Tensor, planes: Sequence[Tensor], damping: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The guess as light, and what it says about the kernel.

        The first part has least-squares fits: against the edges that the network has chosen, and
        against all of the guess. The second is the picture around the points that it has marked,
        which for lamps is their trail, even where that is clipped.
        """
        kept, added, down, across, trust_in_edges, trust_in_all, points = planes
        side, count = self.kernel.shape[-1], len(guess)
        beyond = self._on_grid(torch.ones_like(guess)) == 0
        light = self._on_grid(self.tone.to_light(_expanded(guess))) + beyond * self.anchored.relu()
        slope = self.tone.slope(self.view.values) + 0.2
        inside = _taper(guess, side / 4) * self.view.mask
        slopes = gradient(light)
        drawn = torch.cat([slope * self.contrast * each for each in (across, down)], 1)
        kept, added = (
            self._on_grid(x).repeat(1, 2, 1, 1) for x in (2 * (2 * kept).sigmoid(), added)
        )
        edges = kept * self.edges + added * slopes
        trust = torch.stack([trust_in_edges, trust_in_all], 1).sub(self.view.clipped[:, None])
        scale = self._on_grid(torch.sigmoid(2 * trust + 1) * (inside / slope)[:, None])
        fits = least_squares_fit(
            torch.stack([edges + self._on_grid(drawn), slopes], 1).flatten(0, 1),
            gradient(self.light).repeat_interleave(2, 0),
            scale.flatten(0, 1).repeat(1, 2, 1, 1),
            self.otf.repeat_interleave(2, 0),
            per_sample(damping.repeat(count), 4),
            side,
        )
        thin, marks = thin_lights(self.light, self.otf, self.rough, side)
        marks = marks * self._on_grid(inside * torch.exp(4 * points.tanh()))
        trails = correlation(marks.square(), thin, side)
        return light, (fits.reshape(count, 4, side, side), trails)


def _local_mean(x: Tensor) -> Tensor:
    return F.interpolate(F.avg_pool2d(x, CELL), x.shape[2:], mode="bilinear")


def _taper(like: Tensor, width: float) -> Tensor:
    """0 on the rim of the frame, where the guess is poor, and 1 from `width` further in."""
    down, across = (
        (torch.minimum(place, place.flip(0)).sub(1) / width).clamp(0, 1)
        for place in (torch.arange(n, dtype=like.dtype, device=like.device) for n in like.shape[2:])
    )
    return down[:, None] * across
