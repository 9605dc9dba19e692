"""The Radon transform by the Fourier slice theorem, for slices whose matrix would not fit."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..space import Space
from ..transforms import fast_size
from .gridding import Gridding, constant
from .radon import Radon
from .scan import Model, Products, ScanLayout


class FourierRadon(Radon):
    """`Radon` for images that vanish outside their circle, in 400 bytes a value of the sinogram."""

    def _layout(self, size: int, views: int) -> ScanLayout:
        return ScanLayout(_FOURIER_RADON.name, (size, size), (size, views))


def _products(
    angles: np.ndarray, layout: ScanLayout, dtype: torch.dtype, device: torch.device
) -> Products:
    """The projection and its adjoint.

    Spectra are taken to twice the Nyquist frequency, and aliased.
    """
    size, like = layout.image[0], Space.of(torch.empty(1, 1, dtype=dtype, device=device))
    lines = Projections(np.radians(angles), size, like, fast_size(size + 4), 1, 1.0, size // 2)
    return lambda x: lines.project(x)[..., :size].mT.contiguous(), lambda y: lines.smear(y.mT)


_FOURIER_RADON = Model("Fourier radon", _products)


class Projections:
    """Parallel projections of real square images, from `(…, n, n)` to `(…, angles, period ·
    density)`.

    Their spectra are lines through the image's spectrum, out to `band` cycles per pixel. They
    repeat after `period` pixels, have `density` samples per pixel, and begin `first` pixels before
    the axis of rotation. `axis` is its position along both sides of the image; by default n // 2.
    """

    def __init__(
        self,
        radians: ArrayLike,
        size: int,
        like: Space,
        period: int,
        density: int,
        band: float,
        first: float,
        axis: float | None = None,
    ) -> None:
        radial, turn = np.arange(math.ceil(band * period)) / period, np.asarray(radians)[:, None]
        down, across = -radial * np.sin(turn), radial * np.cos(turn)
        self.gridding = Gridding(np.stack([down.ravel(), across.ravel()], 1), (size, size), like)
        # Pixels are joined bilinearly. Only half of each line is taken, whose real part counts
        # twice.
        response = (np.sinc(down) * np.sinc(across)) ** 2 * np.where(radial, 2, 1) / period
        offset = 0 if axis is None else size // 2 - axis
        delay = radial * first + offset * (down + across)
        self.response = constant(response * np.exp(-2j * np.pi * delay), like)
        self.conjugate = self.response.conj_physical()  # compiled code would ignore a lazy one
        self.length = period * density

    def project(self, x: Tensor) -> Tensor:
        lines = self.gridding.sample(x).unflatten(-1, self.response.shape) * self.response
        return torch.fft.ifft(lines, self.length, norm="forward").real

    def smear(self, y: Tensor) -> Tensor:
        """Back-project, which is the adjoint.

        Projections that are too short are padded with zeros.
        """
        lines = torch.fft.fft(y, self.length)[..., : self.response.shape[1]] * self.conjugate
        return self.gridding.spread(lines.flatten(-2)).real
