"""Operators that keep some entries: masks, crops and decimation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import as_tensor, require, require_count, store
from .._tensors import is_traced, magnitude_squared, ratio, region, sample_mean
from .base import Structured
from .gram import Gram
from .linear_map import LinearMap
from .space import Space
from .transforms import along


class Mask(Structured):
    """Multiplication by a mask, y = mask · x, on tensors `(N, ...)`.

    Args:
        mask: It broadcasts against x. 1 or True marks an observed entry and 0 a missing one. Other
            values act as gains.

    >>> dr.ops.Mask(torch.tensor([True, False]))(torch.tensor([[3.0, 4.0]]))
    tensor([[3., 0.]])
    """

    mask: Tensor

    def __init__(self, mask: Tensor | ArrayLike) -> None:
        super().__init__()
        mask = as_selection(as_tensor(mask), look=True)
        require((store(self, "mask", mask) != 0).any(), _EMPTY)

    def _bind(self, space: Space) -> LinearMap:
        mask = space.take(self, "mask")
        require((mask != 0).flatten(1).any(1), _EMPTY, space.context.wait)
        selects = space.context.given(self, "mask").dtype == torch.bool
        linear = masking(mask, space, has_gains=not selects)
        # A mask of floats that comes with a call is split off like the layer's own mask. The steps
        # are then the same even where its values cannot be read: on a GPU, when compiled, or while
        # it is learned.
        return linear if selects or self.mask.dtype == torch.bool else replace(linear, extend=None)


def masking(mask: Tensor, space: Space, has_gains: bool) -> LinearMap:
    """Multiplication by `mask`, which is all zeros and ones unless it `has_gains`."""

    def pullback(gram: Gram) -> Gram:
        power = magnitude_squared(mask)
        if gram.kind in ("scalar", "pixel"):
            return gram.diagonal("pixel", space).weighted(power)
        return Gram(gram.kind, gram.times(sample_mean(power)).values, gram.ndim, exact=False)

    def extend(y: Tensor) -> Tensor:
        axes = tuple(range(min(2, y.ndim - 1), y.ndim))
        kept, seen = y * mask.conj(), magnitude_squared(mask)
        mean = ratio(kept.sum(axes, True), seen.expand(y.shape).sum(axes, True))
        return kept / seen.clamp_min(1) + (1 - seen).relu() * mean

    return LinearMap(
        space,
        space,
        lambda x: x * mask,
        lambda y: y * mask.conj(),
        pullback,
        extend=extend,
        has_gains=has_gains,
    )


def as_selection(mask: Tensor, look: bool = False) -> Tensor:
    """Convert a mask of zeros and ones to booleans. Without `look`, a mask on a GPU is not read."""
    hidden = mask.requires_grad or is_traced() or not (look or mask.device.type == "cpu")
    return mask != 0 if not hidden and ((mask == 0) | (mask == 1)).all() else mask


_EMPTY = "The mask is empty, so nothing is observed; it must be True or 1 at the known entries."


def _slicing(space: Space, slices: list[slice], extend: Callable[[Tensor], Tensor]) -> LinearMap:
    spatial = space.shape[-len(slices) :]
    kept = [len(range(size)[part]) for size, part in zip(spatial, slices, strict=True)]
    if min(kept) < 1:
        raise ValueError(f"Nothing is left of an input of shape {space.shape}; keep more of it.")
    codomain = space.like((*space.shape[: -len(slices)], *kept))

    def adjoint(y: Tensor) -> Tensor:
        result = y.new_zeros((*y.shape[: -len(slices)], *spatial))
        region(result, slices).copy_(y)
        return result

    def pullback(gram: Gram) -> Gram:
        pixel = gram.diagonal("pixel", codomain)
        values = pixel.values.expand((*pixel.values.shape[: -len(slices)], *kept))
        return pixel.with_values(adjoint(values))

    return LinearMap(space, codomain, lambda x: region(x, slices), adjoint, pullback, extend=extend)


class Crop(Structured):
    """Cut a margin off `(N, C, *spatial)`: y = x[..., before:size − after] along each axis.

    `Crop(k // 2) @ Blur(kernel)` is the valid part of a convolution, which models a real
    photograph.

    Args:
        margin: One number for all sides, or `(before, after)` for each of the last axes.

    >>> dr.ops.Crop(1)(torch.arange(4.0)[None, None])
    tensor([[[1., 2.]]])
    """

    def __init__(self, margin: int | Sequence[tuple[int, int]]) -> None:
        super().__init__()
        if np.ndim(margin) and np.shape(margin)[1:] != (2,):
            raise ValueError(f"margin must be a number or (before, after) pairs, not {margin}.")
        for size in np.ravel(margin):
            require_count(size, "margin", least=0)
        self.margin = np.asarray(margin).tolist()

    def extra_repr(self) -> str:
        return str(self.margin)

    def _margins(self, space: Space) -> list[tuple[int, int]]:
        if isinstance(self.margin, int):
            return [(self.margin, self.margin) for _ in space.spatial(None, self)]
        space.spatial(len(self.margin), self)
        return [(before, after) for before, after in self.margin]

    def _rise(self, place: Tensor) -> Tensor:
        """The shape of the guess that leads from one edge, at 0, to the opposite one, at 1."""
        return place

    def _bind(self, space: Space) -> LinearMap:
        margins = self._margins(space)

        def extend(y: Tensor) -> Tensor:
            # A ramp joins opposite edges, because the grid wraps around.
            for axis, (before, after) in enumerate(margins, -len(margins)):
                steps = torch.arange(1, before + after + 1, dtype=space.real, device=y.device)
                first, last = y.narrow(axis, 0, 1), y.narrow(axis, -1, 1)
                ramp = last + (first - last) * along(self._rise(steps / (before + after + 1)), axis)
                y = torch.cat(
                    [ramp.narrow(axis, after, before), y, ramp.narrow(axis, 0, after)], axis
                )
            return y

        return _slicing(space, [slice(a, -b or None) for a, b in margins], extend)

    def _domain(self, codomain: Space) -> Space:
        margins, shape = self._margins(codomain), list(codomain.shape)
        for axis, (before, after) in enumerate(margins, -len(margins)):
            shape[axis] += before + after
        return codomain.like(shape)


class Downsample(Structured):
    """Keep every `factor`-th sample of `(N, C, *spatial)`: y = x[..., ::factor, ::factor].

    Compose it with `Blur` to model a sensor that averages.

    Args:
        factor: One number, or one for each of the last axes.

    >>> dr.ops.Downsample(2)(torch.arange(4.0)[None, None])
    tensor([[[0., 2.]]])
    """

    def __init__(self, factor: int | Sequence[int]) -> None:
        super().__init__()
        for step in np.ravel(factor):
            require_count(step, "factor")
        self.factor = np.asarray(factor).tolist()

    def extra_repr(self) -> str:
        return str(self.factor)

    def _factors(self, space: Space) -> list[int]:
        if isinstance(self.factor, int):
            return [self.factor for _ in space.spatial(None, self)]
        space.spatial(len(self.factor), self)
        return list(self.factor)

    def _bind(self, space: Space) -> LinearMap:
        factors = self._factors(space)

        def extend(y: Tensor) -> Tensor:
            for axis, factor in enumerate(factors, -len(factors)):
                position = torch.arange(space.shape[axis], device=y.device)
                left = y.index_select(axis, position // factor)
                right = y.roll(-1, axis).index_select(axis, position // factor)
                y = left + (right - left) * along((position % factor).to(space.real) / factor, axis)
            return y

        return _slicing(space, [slice(None, None, factor) for factor in factors], extend)

    def _domain(self, codomain: Space) -> Space:
        factors, shape = self._factors(codomain), list(codomain.shape)
        for axis, factor in enumerate(factors, -len(factors)):
            shape[axis] *= factor
        return codomain.like(shape)
