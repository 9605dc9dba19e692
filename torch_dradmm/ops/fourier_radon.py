"""The Radon transform by the Fourier slice theorem, for slices whose matrix would not fit."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._checks import as_tensor
from .._tensors import outside_transforms
from .linear_map import Apply
from .matrix import csr_matrix
from .radon import Radon
from .space import Space
from .transforms import fast_size

_OVERSAMPLING, _TAPS = 1.5, 5
_SHAPE = math.pi * math.sqrt((_TAPS * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)  # Beatty et al., 2005


class FourierRadon(Radon):
    """`Radon` for images that vanish outside their circle, in 400 bytes a value of the sinogram.

    A projection's spectrum is a line through the image's, which a Kaiser–Bessel
    kernel interpolates.
    The lines go on to twice the detector's Nyquist frequency, and fold back as sampling folds them.
    """

    def _products(self, space: Space) -> tuple[Apply, Apply]:
        size, views = space.shape[-1], len(self.angles)
        gather, spread, response, taper = _tables(self.angles, size, space.real, space.device)
        grid, period = math.isqrt(gather.shape[1]), response.shape[1]

        def times(matrix: Tensor, z: Tensor) -> Tensor:
            """The last two axes of `z`, as one."""
            columns = torch.view_as_real(z.flatten(-2).flatten(0, -2).T.contiguous()).flatten(1)
            product = torch.view_as_complex((matrix @ columns).unflatten(1, (-1, 2)))
            return product.T.unflatten(0, z.shape[:-2])

        def forward(x: Tensor) -> Tensor:
            centred = F.pad(x * taper, (0, grid - size) * 2).roll([-(size // 2)] * 2, (-2, -1))
            lines = times(gather, torch.fft.fft2(centred)).unflatten(-1, (views, period))
            return torch.fft.ifft(lines * response).real[..., :size].mT.contiguous()

        def adjoint(y: Tensor) -> Tensor:
            lines = torch.fft.fft(y.mT, period, norm="forward") * response.conj()
            spectrum = times(spread, lines).unflatten(-1, (grid, grid))
            x = torch.fft.ifft2(spectrum, norm="forward").real
            return x.roll([size // 2] * 2, (-2, -1))[..., :size, :size] * taper

        return forward, adjoint


@functools.lru_cache(maxsize=1)
def _tables(
    angles: tuple[float, ...], size: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, ...]:
    """The interpolation and its transpose, each sample's factor, and the kernel's correction."""
    from scipy import sparse, special

    precision = np.float32 if dtype == torch.float32 else np.float64
    grid, period = fast_size(math.ceil(_OVERSAMPLING * size)), fast_size(size + 4)
    radial, turn = np.arange(period) / period, np.radians(angles)[:, None]
    frequencies = -radial * np.sin(turn), radial * np.cos(turn)  # in cycles a pixel
    places, weights = [], []
    for frequency in frequencies:
        at = grid * frequency.reshape(-1, 1)
        near = np.ceil(at - _TAPS / 2) + np.arange(_TAPS)
        places.append((near % grid).astype(np.int32))
        inside = (1 - (2 * (near - at) / _TAPS) ** 2).clip(0)
        weights.append(special.i0(_SHAPE * np.sqrt(inside)).astype(precision))
    columns = (grid * places[0][:, :, None] + places[1][:, None]).ravel()
    values = (weights[0][:, :, None] * weights[1][:, None]).ravel()
    starts = np.arange(0, len(values) + 1, _TAPS**2).astype(
        "int32" if len(values) < 2**31 else "int64"
    )
    matrix = sparse.csr_array((values, columns, starts), (len(starts) - 1, grid * grid))
    matrix.sort_indices()
    # Pixels are joined bilinearly. Only half of each line is taken, whose real part counts twice.
    response = (np.sinc(frequencies[0]) * np.sinc(frequencies[1])) ** 2 * np.where(radial, 2, 1)
    response = response * np.exp(-2j * np.pi * radial * (size // 2))
    z = np.sqrt(_SHAPE**2 - (np.pi * _TAPS * (np.arange(size) - size // 2) / grid) ** 2)
    taper = z / np.sinh(z) / _TAPS
    with torch.inference_mode(False), outside_transforms():
        matrices = [
            csr_matrix(as_tensor(m.indptr), as_tensor(m.indices), as_tensor(m.data), m.shape)
            for m in (matrix, matrix.T.tocsr())
        ]
        arrays = (
            response.astype(np.result_type(precision, 1j)),
            np.outer(taper, taper).astype(precision),
        )
        return tuple(x.to(device) for x in (*matrices, *map(torch.from_numpy, arrays)))
