"""Finite differences."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import require_choice, require_positive
from .._tensors import is_batched, is_traced, total
from .base import Structured
from .cosine import cosine_frequencies
from .gram import Gram
from .linear_map import Apply, Differences, LinearMap, differentiable
from .space import Space
from .transforms import along, frequencies


class Gradient(Structured):
    """Forward differences, (∇x)ₐ[i] = (x[i + eₐ] − x[i]) / spacing[a], along each axis a.

    It maps `(N, C, *spatial)` to `(N, C, ndim, *spatial)`, or vectors `(N, n)` to `(N, n, 1)`.

    Args:
        ndim: The number of last axes to take differences along; by default all spatial ones.
        boundary: `"periodic"` wraps around. With `"neumann"` the last difference is zero.
        spacing: The distance between samples along each axis; by default 1.

    >>> dr.ops.Gradient(boundary="neumann")(torch.tensor([[[1.0, 3.0, 6.0]]]))
    tensor([[[[2., 3., 0.]]]])
    """

    def __init__(
        self,
        ndim: int | None = None,
        boundary: str = "periodic",
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        require_choice(boundary, "boundary", ("periodic", "neumann"))
        self.spacing = None if spacing is None else tuple(map(float, spacing))
        for distance in self.spacing or ():
            require_positive(distance, "spacing")
        self.ndim, self.boundary = ndim, boundary

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}"

    def _gains(self, space: Space) -> list[float]:
        """1 / spacing along each axis."""
        ndim = len(space.spatial(self.ndim, self))
        if self.spacing is not None and len(self.spacing) != ndim:
            raise ValueError(
                f"spacing has {len(self.spacing)} values; give one for each of {ndim} axes."
            )
        return [1 / distance for distance in self.spacing or (1.0,) * ndim]

    def _bind(self, space: Space) -> LinearMap:
        gains, periodic = self._gains(space), self.boundary == "periodic"
        ndim = len(gains)
        codomain = space.like((*space.shape[:2], ndim, *space.shape[2:]))

        def pullback(gram: Gram) -> Gram:
            angles = frequencies if periodic else cosine_frequencies
            symbol = total(
                (2 * gain * torch.sin(angles(space, axis) / 2)).square()
                for axis, gain in enumerate(gains, -ndim)
            )
            scalar = gram.diagonal("scalar", codomain)
            return scalar.diagonal("fourier" if periodic else "cosine", space, ndim).weighted(
                symbol
            )

        def forward(x: Tensor) -> Tensor:
            if is_traced() or is_batched(x):
                return _fusable_differences(x, gains, periodic)
            return _differences(x, gains, periodic)

        def adjoint(y: Tensor) -> Tensor:
            if is_traced() or is_batched(y):
                return _fusable_divergence(y, gains, periodic)
            return _negative_divergence(y, gains, periodic)

        both: tuple[Apply, Apply] = forward, adjoint
        if not is_traced():
            both = differentiable(forward, adjoint), differentiable(adjoint, forward)
        declared = Differences(tuple(gains), periodic)
        return LinearMap(space, codomain, *both, pullback, differences=declared)

    def _domain(self, codomain: Space) -> Space:
        if codomain.ndim < 3:
            raise ValueError(
                f"A Gradient's output has shape (N, C, d, *spatial), not {codomain.shape}; "
                "take the shape from Gradient()(x)."
            )
        return codomain.like(codomain.shape[:2] + codomain.shape[3:])


def _differences(x: Tensor, gains: list[float], periodic: bool) -> Tensor:
    out = x.new_empty((*x.shape[:2], len(gains), *x.shape[2:]))
    for axis, (part, gain) in enumerate(zip(out.unbind(2), gains, strict=True), -len(gains)):
        last = x.shape[axis] - 1
        torch.sub(x.narrow(axis, 1, last), x.narrow(axis, 0, last), out=part.narrow(axis, 0, last))
        if periodic:
            torch.sub(x.select(axis, 0), x.select(axis, last), out=part.select(axis, last))
        else:
            part.select(axis, last).zero_()
        if gain != 1:
            part.mul_(gain)
    return out


def _negative_divergence(y: Tensor, gains: list[float], periodic: bool) -> Tensor:
    parts = y.unbind(2)
    out = parts[0] * -gains[0]
    for axis, (part, gain) in enumerate(zip(parts, gains, strict=True), -len(gains)):
        last = part.shape[axis] - 1
        if axis > -len(gains):
            out.sub_(part, alpha=gain)
        out.narrow(axis, 1, last).add_(part.narrow(axis, 0, last), alpha=gain)
        out.select(axis, 0 if periodic else last).add_(part.select(axis, last), alpha=gain)
    return out


def _fusable_differences(x: Tensor, gains: list[float], periodic: bool) -> Tensor:
    """The differences, computed by selection, which the compiler can fuse into later operations."""
    direction = along(torch.arange(len(gains), device=x.device), 1 - x.ndim)
    result = x
    for index, (axis, gain) in enumerate(enumerate(gains, -len(gains))):
        part = (x.roll(-1, axis) - x) * gain
        part = (part if periodic else _without_last(part, axis)).unsqueeze(2)
        result = torch.where(direction == index, part, result) if index else part
    return result


def _fusable_divergence(y: Tensor, gains: list[float], periodic: bool) -> Tensor:
    parts = [part * gain for part, gain in zip(y.unbind(2), gains, strict=True)]
    if not periodic:
        parts = [_without_last(part, axis) for axis, part in enumerate(parts, -len(parts))]
    *others, last = parts
    rest = total(
        [-last] + [part.roll(1, axis) - part for axis, part in enumerate(others, -len(parts))]
    )
    # A roll of the last axis would not be vectorised.
    return torch.cat([rest[..., :1] + last[..., -1:], rest[..., 1:] + last[..., :-1]], -1)


def _without_last(x: Tensor, axis: int) -> Tensor:
    return x * along(torch.arange(x.shape[axis], device=x.device) < x.shape[axis] - 1, axis)
