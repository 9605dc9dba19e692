"""A shake in which the camera also rolls, so that each part of the picture has its own kernel.

All of them follow from the time that the camera spent at each shift and angle: the motion density
of Gupta et al.'s "Single Image Deblurring Using Motion Density Functions". A kernel is a projection
of that, and so a few kernels give it back as a few views give a slice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import irfft2
from torch.nn import functional as F

from ..._tensors import per_sample
from ...models.estimator.fits import around_origin, roughness, transfer
from ...ops.transforms import fast_size
from . import shapes

_WIDEST = math.radians(1.3)  # the roll to either side
_FURTHEST = 12  # pixels, by which that may move a corner
_STEP = 1.3  # pixels by which a corner moves between two angles
_ALIGNMENTS, _ITERATIONS = 3, 25
_BESIDE = 0.35  # of the density at the likeliest angle: the least that stays


@dataclass(frozen=True, eq=False)
class Motion:
    """That of one picture, in pixels of 2^−level of its size."""

    density: Tensor  # (1, angles, side, side), summing to 1
    frame: Sequence[int]  # the picture's full size
    level: int

    @staticmethod
    def still(kernel: Tensor, frame: Sequence[int], level: int) -> Motion:
        """Without a roll, but with room for one. `kernel` is that at this level."""
        half = math.ceil(min(_WIDEST * math.hypot(*frame) / 2, _FURTHEST) / 2**level / _STEP)
        side = int(1.1 * int(shapes.extent(kernel)) + 1.6 * _STEP * half + 7) | 1
        kernel = shapes.resampled(kernel, 1, side, shapes.middle(kernel).round())
        return Motion(F.pad(kernel, (0, 0, 0, 0, half, half)), frame, level)

    @property
    def side(self) -> int:
        return self.density.shape[-1]

    @property
    def _size(self) -> list[int]:
        return [fast_size(2 * self.side - 1)] * 2

    def _moves(self, places: Tensor) -> Tensor:
        """`(places, angles, ·, ·)`: the transfer function of each angle's shift at each place."""
        middle = places.new_tensor(self.frame) / 2
        down, across = ((places - middle) / middle.norm()).T
        angles = _STEP * shapes.offsets(self.density.shape[1], places)
        lags = shapes.offsets(self._size[0], places).roll(-(self._size[0] // 2))
        # Linear interpolation keeps the kernels from going negative.
        vertical, horizontal = (
            (1 - (lags - (x[:, None] * angles)[..., None]).abs()).relu() for x in (across, -down)
        )
        return torch.fft.fft(vertical)[..., None] * torch.fft.rfft(horizontal)[..., None, :]

    def kernels(self, places: Tensor) -> Tensor:
        """`(K, 1, side, side)` at `(K, 2)` places, in pixels of the full size."""
        spectra = (self._moves(places) * transfer(self.density, self._size)).sum(1, keepdim=True)
        kernels = around_origin(irfft2(spectra, self._size), self.side)
        return shapes.normalised(kernels * (kernels > 1e-6))

    def _angles(self) -> tuple[Tensor, Tensor]:
        """The share of each angle, and its distance from their mean, in steps."""
        shares = self.density.sum((0, 2, 3))
        steps = shapes.offsets(len(shares), shares)
        return shares, steps - shares @ steps

    def roll(self) -> float:
        """The standard deviation of a corner's move by the roll, in pixels of the full size."""
        shares, steps = self._angles()
        return _STEP * 2**self.level * float(shares @ steps.square()) ** 0.5

    def doubled(self) -> Motion:
        """For the next level, about its mean angle."""
        whole = self.density.sum(1, keepdim=True)
        room = Motion.still(
            shapes.resampled(whole, 2, 2 * self.side + 1), self.frame, self.level - 1
        )
        new = shapes.offsets(room.density.shape[1], whole)[:, None] / 2
        turned = torch.einsum(
            "ba,nayx->nbyx", (1 - (new - self._angles()[1]).abs()).relu(), self.density
        )
        planes = shapes.resampled(turned, 2, room.side, shapes.middle(whole))
        density = planes * turned.sum((2, 3), keepdim=True)
        return replace(room, density=density / density.sum())

    def fitted(self, kernels: Tensor, places: Tensor, weights: Tensor, faint: float) -> Motion:
        """The one nearest to these `kernels`, each of which may be shifted, or wrong altogether."""
        size, moves, density = self._size, self._moves(places), self.density
        given, rough = transfer(kernels, size)[:, 0], roughness(size, kernels)
        smooth, by_frequency = torch.exp(-0.25 * rough), moves.permute(2, 3, 0, 1)

        def products(first: Tensor, second: Tensor, band: Tensor) -> Tensor:
            return irfft2(first * second.conj() * band, size).flatten(1)

        for count in range(_ALIGNMENTS):
            own, band = (moves * transfer(density, size)).sum(1), smooth if count else smooth**4
            match, lag = products(given, own, band).max(1)
            likeness = (
                match.square() / (products(given, given, band) * products(own, own, band))[:, 0]
            )
            lag = torch.stack([lag // size[1], lag % size[1]], 1)
            back = torch.fft.fftfreq(size[0]).to(rough)[:, None] * lag[:, :1, None]
            back = back + torch.fft.rfftfreq(size[1]).to(rough) * lag[:, 1:, None]
            shares = weights * likeness.square() / products(given, given, smooth)[:, 0]
            shares = per_sample(shares / shares.sum(), 3) * smooth
            right = (moves.conj() * (shares * given * torch.exp(2j * math.pi * back))[:, None]).sum(
                0
            )
            normal = (by_frequency.mH * shares.permute(1, 2, 0)[..., None, :]) @ by_frequency
            density = self._nonnegative_fit(density, normal.permute(2, 3, 0, 1).contiguous(), right)
        return replace(self, density=_along_a_path(density, faint))

    def _nonnegative_fit(self, x: Tensor, normal: Tensor, right: Tensor) -> Tensor:
        """Beck and Teboulle's FISTA, on normal equations that couple the angles of a frequency."""
        step, ahead, size = 1 / normal.abs().sum(1).amax(), x, self._size
        for count in range(_ITERATIONS):
            slope = (normal * transfer(ahead, size)).sum(1) - right
            x, last = (ahead - step * around_origin(irfft2(slope, size), self.side)).relu(), x
            ahead = x + count / (count + 3) * (x - last)
        return x


def _along_a_path(density: Tensor, faint: float) -> Tensor:
    """The camera passed most places once, and so at one angle. All else is the fit's noise."""
    near = F.avg_pool3d(F.pad(density, [1] * 6), 3, 1)
    density = density * (near > _BESIDE * near.amax(1, keepdim=True))
    whole = shapes.normalised(density.sum(1, keepdim=True))
    least = (0.05 * whole.amax()).clamp(max=faint)
    density = density * (F.avg_pool2d(whole, 3, 1, 1) > least)
    return density / density.sum()
