"""Blur that changes from one object to the next: defocus by depth, and subjects that move.

A network gives each place a mixture of a few kernels, "sharp" among them, as in Sun et al.'s
"Learning a Convolutional Neural Network for Non-uniform Motion Blur Removal". The picture is
restored in steps. Each solves the least-squares subproblem of every kernel, and mixes the solutions
by that map. A small network then mends what no convolution explains, such as an occlusion.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from .. import kernels
from ..ops.transforms import fast_size
from .estimator.fits import joined, local_mean, roughness, transfer
from .estimator.networks import EdgeFeatures, PictureNetwork

STEP, STRIDE = 4, 32  # pixels between the map's entries; that of which a side is a multiple
SIDE = 41  # of the kernels


class LocalBlur(NamedTuple):
    """An entry of the dictionary. It stands for all sizes and angles up to its neighbours'."""

    model: str
    size: float  # a disk's radius or a motion's length, in pixels
    angle: float = 0.0
    turn: float = 0.0  # degrees to the next entry

    def variants(self) -> list[Tensor]:
        if self.model == "defocus":
            return [kernels.disk(self.size * factor) for factor in (0.88, 1, 1.13)]
        return [
            kernels.motion(self.size * factor, self.angle + self.turn * share)
            for factor, share in itertools.product((0.79, 1, 1.26), (-0.33, 0, 0.33))
        ]


# The map's channel 0 is "sharp", and these follow it.
DICTIONARY = (
    *(LocalBlur("defocus", 1.3 * 1.42**count) for count in range(7)),
    *(
        LocalBlur("motion", length, 180 * count / turns, 180 / turns)
        for length, turns in ((7, 6), (14, 8), (28, 10))
        for count in range(turns)
    ),
)
_SMOOTHING = 0.012  # the weight of a step's gradient, against the misfit
_FAINT = 0.004  # an amplitude that rounding to 8 bits could hide


@functools.cache
def dictionary_kernels() -> tuple[Tensor, Tensor]:
    """For each entry, the mean of its kernels and that of their autocorrelations."""
    means, powers, grid = [], [], [2 * SIDE - 1] * 2
    with torch.inference_mode(False), torch.device("cpu"):
        for entry in DICTIONARY:
            padded = [
                F.pad(k.float(), [(SIDE - n) // 2 for n in k.shape[::-1] for _ in range(2)])
                for k in entry.variants()
            ]
            means.append(torch.stack(padded).mean(0))
            power = rfft2(torch.stack(padded), grid).abs().square().mean(0)
            powers.append(irfft2(power, grid).roll((SIDE - 1,) * 2, (0, 1)))
        return torch.stack(means), torch.stack(powers)


class Subproblems:
    """min E‖k ∗ (x + d) − b‖² + λ‖∇d‖² for each entry's kernels k, on pictures of one size."""

    def __init__(self, like: Tensor) -> None:
        self.frame = like.shape[2:]
        self.grid = [fast_size(max(n + STRIDE, 2 * SIDE)) for n in self.frame]
        self.blur, power = (transfer(x.to(like), self.grid).real for x in dictionary_kernels())
        self.inverse = self.blur / (power + _SMOOTHING * roughness(self.grid, like))
        # Real factors for both parts of a spectrum, which multiply faster than complex ones.
        self._factors = [torch.stack([x, x], -1) for x in (self.inverse, self.inverse * self.blur)]

    def steps(self, b: Tensor, x: Tensor) -> Tensor:
        """The d of every entry, `(N, entries, H, W)` for `(N, 1, H, W)`."""
        data, guess = (torch.view_as_real(rfft2(joined(each, self.grid))) for each in (b, x))
        spectra = torch.addcmul(data * self._factors[0], guess, self._factors[1], value=-1)
        steps = irfft2(torch.view_as_complex(spectra), self.grid)
        return steps[..., : self.frame[0], : self.frame[1]]


class BlurMapper(nn.Module):
    """It takes a file's values with white at 1, and sides that are multiples of `STRIDE`."""

    def __init__(
        self,
        mapping: Sequence[int] = (48, 64, 80),
        mending: Sequence[int] = (16, 32, 48),
        steps: int = 2,
    ) -> None:
        super().__init__()
        self.architecture = {"mapping": list(mapping), "mending": list(mending), "steps": steps}
        entries = len(DICTIONARY)
        self.edges = EdgeFeatures(2, entries + 2, 32)
        self.mapping = PictureNetwork(32, entries + 1, None, mapping, normalised=True)
        self.summary = nn.Parameter(torch.randn(3, entries + 1))
        self.mending = nn.ModuleList(PictureNetwork(7, 2, None, mending) for _ in range(steps))

    def logits(self, grey: Tensor, first_steps: Tensor) -> Tensor:
        """Of the map, `(N, 1 + entries, H / STEP, W / STEP)`."""
        detail = _detail(grey)
        powers = F.avg_pool2d(torch.cat([first_steps, detail], 1).square_(), STEP)
        levels = (local_mean(powers, 3) + _FAINT**2).log()
        # Against their mean they say little of the contrast, and much of the blur.
        mean = levels.mean(1, keepdim=True)
        levels = torch.cat([1.5 * (levels - mean), mean / 2 + 4], 1)
        features = self.edges(torch.cat([(detail / (3 * _FAINT)).asinh(), 2 * grey - 1], 1), levels)
        return 2 * self.mapping(features)[0]

    def restored(
        self, b: Tensor, shares: Tensor, subproblems: Subproblems, steps: Tensor | None = None
    ) -> Tensor:
        """One channel, given the map's `shares` and perhaps the first `steps`."""
        summary = torch.einsum("sk,nkyx->nsyx", self.summary, shares)
        summary, blurred, shares = (
            F.interpolate(x, b.shape[2:], mode="bilinear")
            for x in (summary, 1 - shares[:, :1], shares[:, 1:])
        )
        x = b
        for network in self.mending:
            steps = subproblems.steps(b, x) if steps is None else steps
            step, steps = (shares * steps).sum(1, keepdim=True), None
            seen = [2 * x - 1, 8 * step, 8 * _detail(x + step), 8 * _detail(b), summary]
            more, mended = network(torch.cat(seen, 1))[0].split(1, 1)
            x = x + (0.7 + more) * step + blurred * mended / 8
        return x


def _detail(x: Tensor) -> Tensor:
    return x - local_mean(x, 5)
