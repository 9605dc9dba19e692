"""Second-order total generalised variation."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tensors import per_sample, total
from ..ops.gradient import Gradient
from ..ops.gram import Gram
from ..ops.linear_map import LinearMap
from ..ops.space import Space
from ..ops.transforms import frequencies
from .base import Declared, Weight
from .function import Term
from .shrinkage import shrinkage


class TGV(Declared):
    """Total generalised variation of `(N, C, *spatial)`: weight · min over w of Σ‖∇x − w‖ + ratio ·
    Σ‖Ew‖.

    It is the prior of Bredies, Kunisch and Pock, which keeps ramps that TV turns into steps. E is
    the symmetrised gradient by backward differences, and borders are periodic. In a `Solution`,
    `iterate[0][:, :, 1:]` is the field w.

    Args:
        weight: A number, `(N,)`, or a map that broadcasts against the image.
        ratio: The relative weight of the second-order term.
        coupled: Take one norm over all channels.
        spacing: The distance between samples along each axis.

    >>> dr.Reconstruction(dr.ops.Identity(), dr.prox.TGV(0.1))(torch.rand(1, 1, 8, 8)).shape
    torch.Size([1, 1, 8, 8])
    """

    def __init__(
        self,
        weight: Weight = 1.0,
        ratio: Weight = 2.0,
        *,
        coupled: bool = False,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self._store_weight(weight)
        self._store_weight(ratio, "ratio")
        self.coupled, self.gradient = coupled, Gradient(spacing=spacing)

    def _terms(self, space: Space) -> list[Term]:
        """The two terms, which act on the fields (x, w) stacked on axis 2."""
        if space.ndim < 3:
            raise ValueError("TGV needs channels; pass signals as (N, C, n).")
        gains, axes = self.gradient._gains(space), (1, 2) if self.coupled else (2,)
        weight = space.weight(self).unsqueeze(2)
        weights = weight, weight * space.weight(self, "ratio").unsqueeze(2)
        maps = [_stencil_map(space, gains, rows) for rows in _stencils(len(gains))]
        pairs = zip(maps, weights, strict=True)
        return [Term(each, shrinkage(each.codomain, scale, axes)) for each, scale in pairs]


# (field, direction or None, +1 for a forward or −1 for a backward difference, coefficient)
_Entry = tuple[int, int | None, int, float]


def _stencils(ndim: int) -> tuple[list[list[_Entry]], list[list[_Entry]]]:
    """The rows of ∇x − w and of Ew. A mixed derivative stands for two entries of the tensor Ew."""
    first: list[list[_Entry]] = [[(0, i, 1, 1.0), (1 + i, None, 0, -1.0)] for i in range(ndim)]
    second: list[list[_Entry]] = [[(1 + i, i, -1, 1.0)] for i in range(ndim)]
    for i, j in itertools.combinations(range(ndim), 2):
        second.append([(1 + i, j, -1, 0.5**0.5), (1 + j, i, -1, 0.5**0.5)])
    return first, second


def _stencil_map(image: Space, gains: list[float], rows: list[list[_Entry]]) -> LinearMap:
    ndim = len(gains)
    domain = image.like((*image.shape[:2], ndim + 1, *image.shape[2:]))
    codomain = image.like((*image.shape[:2], len(rows), *image.shape[2:]))

    def apply(x: Tensor, entry: _Entry, shifted: Callable[[int, int], Tensor]) -> Tensor:
        _, direction, side, coefficient = entry
        if direction is None:
            return coefficient * x
        return (shifted(direction - ndim, side) - x) * (side * coefficient * gains[direction])

    def spatial(x: Tensor, entry: _Entry, sign: int) -> Tensor:
        return apply(x, entry, lambda axis, side: x.roll(-sign * side, axis))

    def forward(x: Tensor) -> Tensor:
        fields = x.unbind(2)
        return torch.stack([total([spatial(fields[e[0]], e, 1) for e in row]) for row in rows], 2)

    def adjoint(y: Tensor) -> Tensor:
        entries = [(part, e) for part, row in zip(y.unbind(2), rows, strict=True) for e in row]
        sums = [[spatial(part, e, -1) for part, e in entries if e[0] == k] for k in range(ndim + 1)]
        fields = [total(terms) if terms else torch.zeros_like(y[:, :, 0]) for terms in sums]
        return torch.stack(fields, 2)

    def pullback(gram: Gram) -> Gram:
        one = torch.ones_like(total([frequencies(image, axis) for axis in range(-ndim, 0)])) + 0j
        symbol = one.new_zeros((*one.shape, len(rows), ndim + 1))
        for index, row in enumerate(rows):
            for entry in row:
                symbol[..., index, entry[0]] = apply(
                    one, entry, lambda axis, side: torch.exp(1j * side * frequencies(image, axis))
                )
        values = per_sample(gram.values, domain.ndim + 1) * (symbol.mH @ symbol)
        return Gram("coupled", values, ndim, gram.exact)

    return LinearMap(domain, codomain, forward, adjoint, pullback)


def first_field(fields: Space) -> LinearMap:
    """The map that takes the image out of the stacked fields."""
    image = fields.like(fields.shape[:2] + fields.shape[3:])
    count, ndim = fields.shape[2], image.ndim - 2

    def adjoint(y: Tensor) -> Tensor:
        return torch.stack([y] + [torch.zeros_like(y)] * (count - 1), 2)

    def pullback(gram: Gram) -> Gram:
        spectral = gram.diagonal("fourier", image, ndim)
        first = torch.eye(count, dtype=image.real, device=image.device)[0]
        values = spectral.values[..., None, None] * torch.outer(first, first)
        return Gram("coupled", values, ndim, spectral.exact)

    return LinearMap(fields, image, lambda x: x[:, :, 0], adjoint, pullback)
