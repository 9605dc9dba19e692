"""The parallel-beam Radon transform."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._checks import as_tensor, require_finite, store
from ..._tensors import outside_transforms
from ..base import Structured
from ..gram import Gram
from ..linear_map import Apply, LinearMap
from ..matrix import csr_matrix, sparse_product
from ..space import Space
from ..transforms import fourier
from .scan import Model, Products, ScanLayout, sampling_of, scan_products


class Radon(Structured):
    """The parallel-beam Radon transform: the line integrals ∫ x dl at each angle.

    It maps square images `(N, C, n, n)` to sinograms `(N, C, n, views)`, and agrees with
    `skimage.transform.radon` with `circle=True`. Its sparse matrix takes about 36·n²·views bytes in
    float32; the one used last stays in memory.

    Args:
        angles: `(views,)` in degrees. An `nn.Parameter` is learned, and a layer's call can replace
            it by `angles=`.

    >>> dr.ops.Radon([0, 90])(torch.ones(1, 1, 3, 3))[0, 0, :, 0]
    tensor([3., 3., 3.])
    """

    angles: tuple[float, ...] | Tensor
    _replaceable = ("angles",)

    def __init__(self, angles: Tensor | ArrayLike) -> None:
        super().__init__()
        angles = as_tensor(angles)
        require_finite(angles, "angles")
        _require_list(angles)
        if angles.requires_grad:
            store(self, "angles", angles)
        else:  # plain numbers are not rounded by .to(), and stay on the host
            self.angles = tuple(angles.tolist())

    def extra_repr(self) -> str:
        return f"{len(self.angles)} angles"

    def _bind(self, space: Space) -> LinearMap:
        size = space.shape[-1]
        if space.spatial(2, self) != (size, size):
            raise ValueError(f"Projections need square images, not shape {space.shape}; pad them.")
        angles = sampling_of(space.context.given(self, "angles"), "angles", space)
        _require_list(angles)
        layout = self._layout(size, len(angles))
        codomain = space.like((*space.shape[:-2], *layout.measured))
        tracked = scan_products(angles, layout, space)
        symbols: list[Tensor] = []

        def pullback(gram: Gram) -> Gram:
            if not symbols:
                symbols.append(response_spectrum(lambda x: tracked[1](tracked[0](x)), size, space))
            scalar = Gram("scalar", gram.mean(), exact=False)
            return scalar.diagonal("fourier", space, 2).weighted(symbols[0])

        return LinearMap(space, codomain, *tracked, pullback)

    def _layout(self, size: int, views: int) -> ScanLayout:
        return ScanLayout(_RADON.name, (size, size), (size, views))

    def _domain(self, codomain: Space) -> Space:
        return codomain.like((*codomain.shape[:-1], codomain.shape[-2]))


def response_spectrum(normal: Apply, size: int, space: Space) -> Tensor:
    """The spectrum of the convolution that A*A nearly is, for `normal` on `(1, size, size)`.

    A window keeps it smooth and positive.
    """
    offsets = (torch.arange(size, device=space.device) - size // 2).to(space.real)
    impulse = torch.outer(offsets == 0, offsets == 0).to(space.dtype)[None]
    window = 1 - 2 * offsets.abs() / size
    return fourier(torch.fft.ifftshift(normal(impulse)[0] * torch.outer(window, window)), 2).abs()


def _require_list(angles: Tensor | np.ndarray) -> None:
    if angles.ndim != 1:
        raise ValueError(f"angles must be a list in degrees, not of shape {tuple(angles.shape)}.")


def _products(
    angles: np.ndarray, layout: ScanLayout, dtype: torch.dtype, device: torch.device
) -> Products:
    size = layout.image[0]
    project, smear = map(sparse_product, _matrices(angles, size, dtype, device))
    return (
        lambda x: project(x.flatten(-2)).unflatten(-1, (-1, size)).mT.contiguous(),
        lambda y: smear(y.mT.flatten(-2)).unflatten(-1, (size, size)),
    )


_RADON = Model("radon", _products)


def _matrices(
    angles: np.ndarray, size: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, ...]:
    """The transform and its transpose in CSR form, with rows ordered by angle, then detector."""
    from scipy import sparse

    precision = np.float32 if dtype == torch.float32 else np.float64
    blocks = [_one_view(math.radians(angle), size, precision) for angle in angles]
    matrix = sparse.vstack([sparse.csc_array(*b).tocsr() for b in blocks], format="csr")
    with torch.inference_mode(False), outside_transforms():
        return tuple(
            csr_matrix(
                as_tensor(m.indptr), as_tensor(m.indices), torch.from_numpy(m.data), m.shape
            ).to(device)
            for m in (matrix, matrix.T.tocsr())
        )


def _one_view(
    angle: float, size: int, precision: type
) -> tuple[tuple[np.ndarray, ...], tuple[int, int]]:
    """Each pixel's share in three detectors, for rays sampled by bilinear interpolation."""
    cos, sin, centre = math.cos(angle), math.sin(angle), size // 2
    grid: np.ndarray = (np.indices((size, size)).reshape(2, -1) - centre).astype(precision)
    y, x = grid
    across, down = centre + x * cos - y * sin, centre + x * sin + y * cos
    near: np.ndarray = np.array([[-1], [0], [1]], precision)
    detectors, depths = np.rint(across) + near, np.rint(down) + near
    u, weights = detectors - across, np.zeros_like(detectors)
    for depth in depths:
        v = depth - down
        hats = (1 - abs(u * cos + v * sin)).clip(0) * (1 - abs(v * cos - u * sin)).clip(0)
        weights += hats * ((depth >= 0) & (depth < size))
    kept = ((weights > 0) & (detectors >= 0) & (detectors < size)).T
    starts = np.concatenate([[0], kept.sum(1).cumsum()]).astype(np.int32)
    return (weights.T[kept], detectors.T[kept].astype(np.int32), starts), (size, size * size)
