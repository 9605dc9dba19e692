"""Several measurements of one unknown as a single map, whose output holds them end to end."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import total
from .gram import Basis, Gram
from .linear_map import LinearMap, behind_selection
from .space import Space


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Flatten and concatenate batches of any shapes into `(N, m)`. It is complex if any part is."""
    return torch.cat([part.flatten(1) for part in parts], 1)


def stacked(maps: Sequence[LinearMap]) -> LinearMap:
    """x ↦ the `joined` outputs of `maps`. Their selections stay factors that can be split off."""
    selections, inner = zip(*[behind_selection(linear) for linear in maps], strict=True)
    if all(selection.extend is None for selection in selections):
        return _stacked(maps, ())
    return _stacked(maps, (_side_by_side(selections), _stacked(inner, ())))


def _stacked(maps: Sequence[LinearMap], factors: tuple[LinearMap, ...]) -> LinearMap:
    domain, outputs = maps[0].domain, [linear.codomain for linear in maps]
    codomain = _joined_space(outputs)

    def transposed(y: Tensor) -> Tensor:
        return total([A.transposed(x) for A, x in zip(maps, _parted(y, outputs), strict=True)])

    def pullback(gram: Gram) -> Gram | None:
        weight = gram.diagonal("scalar", codomain)
        found = [linear.gram(weight) for linear in maps]
        grams = [part for part in found if part is not None]
        return _sum(grams, domain) if len(grams) == len(maps) else None

    def forward(x: Tensor) -> Tensor:
        return joined([linear(x) for linear in maps])

    return LinearMap(domain, codomain, forward, transposed, pullback, factors=factors)


def _sum(grams: Sequence[Gram], space: Space) -> Gram:
    """The sum of `grams`. It is exact if they share a basis, or are all factors of one kind."""
    exact = all(gram.exact for gram in grams)
    if grams[0].kind in ("dense", "channels") and all(x.kind == grams[0].kind for x in grams):
        rows = max(len(gram.values) for gram in grams)
        factor = torch.cat([x.values.expand(rows, *x.values.shape[1:]) for x in grams], 1)
        return Gram(grams[0].kind, factor, grams[0].ndim, exact)
    basis = Basis.nearest(grams)
    terms = [gram.diagonal(basis.kind, space, basis.ndim) for gram in grams]
    values = total([term.values for term in terms])
    return Gram(basis.kind, values, basis.ndim, all(term.exact for term in terms))


def _side_by_side(selections: Sequence[LinearMap]) -> LinearMap:
    inputs, outputs = [each.domain for each in selections], [each.codomain for each in selections]
    domain, codomain = _joined_space(inputs), _joined_space(outputs)

    def forward(x: Tensor) -> Tensor:
        return joined([S(part) for S, part in zip(selections, _parted(x, inputs), strict=True)])

    def transposed(y: Tensor) -> Tensor:
        pairs = zip(selections, _parted(y, outputs), strict=True)
        return joined([S.transposed(part) for S, part in pairs])

    def extend(y: Tensor) -> Tensor:
        pairs = zip(selections, _parted(y, outputs), strict=True)
        return joined([part if S.extend is None else S.extend(part) for S, part in pairs])

    def pullback(gram: Gram) -> Gram:
        pixel = gram.diagonal("pixel", codomain)
        weights = pixel.values * forward(domain.zeros() + 1)
        return pixel.with_values(transposed(weights).real)

    has_gains = any(selection.has_gains for selection in selections)
    given = domain, codomain, forward, transposed, pullback
    return LinearMap(*given, extend=extend, has_gains=has_gains)


def _joined_space(spaces: Sequence[Space]) -> Space:
    first, is_complex = spaces[0], any(space.dtype.is_complex for space in spaces)
    shape = first.shape[0], sum(space.size for space in spaces)
    return first.like(shape, first.complex if is_complex else first.real)


def _parted(y: Tensor, spaces: Sequence[Space]) -> list[Tensor]:
    parts = zip(y.split([space.size for space in spaces], 1), spaces, strict=True)
    return [
        (x if space.dtype.is_complex else x.real).reshape(-1, *space.shape[1:])
        for x, space in parts
    ]
