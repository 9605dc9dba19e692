"""The Fourier transform at any frequencies, as radial and spiral MRI samples it."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._checks import as_tensor, require_count, require_finite
from ..._tensors import Memo, region
from ..base import Structured
from ..fourier import Coils
from ..gram import Gram
from ..linear_map import Apply, LinearMap, compose, differentiable
from ..matrix import refuse_export
from ..space import Space
from ..transforms import along, last_axes
from .gridding import Gridding

_FURTHEST = 0.75  # cycles a pixel; a rotated square of k-space reaches 0.71


class NUFFT(Structured):
    """The spectrum of complex `(N, C, *shape)` along a trajectory, as `(N, C, *samples)`.

    `trajectory` is `(*samples, axes)`, in cycles a pixel from −0.5 to 0.5, and gets no gradient.
    Its last axis follows those of the image. On a Cartesian grid this is the centred, unitary FFT,
    to within 1e-4. With `sensitivities` it maps `(N, 1, *shape)` to `(N, coils, *samples)`, as
    `MaskedFourier` does.

    A*A is a convolution, so a solver's steps need only FFTs of twice the image's size; see Fessler
    et al., "Toeplitz-Based Iterative Image Reconstruction for MRI".

    >>> spoke = dr.ops.NUFFT([[0.0, 0.0], [0.0, 0.25]], shape=(4, 4))
    >>> spoke(torch.ones(1, 1, 4, 4, dtype=torch.cfloat)).abs().round()
    tensor([[[4., 0.]]])
    """

    def __init__(
        self,
        trajectory: Tensor | ArrayLike,
        shape: Sequence[int],
        sensitivities: Tensor | ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.shape = tuple(np.atleast_1d(shape).tolist())
        for size in self.shape:
            require_count(size, "Each entry of shape")
        points = as_tensor(trajectory)
        require_trajectory(points, self.shape)
        self.samples = tuple(points.shape[:-1])
        # Bytes can be the key of a cache, and no change of dtype rounds them.
        self.points = points.double().numpy(force=True).tobytes()
        self.coils = None if sensitivities is None else Coils(sensitivities)

    def extra_repr(self) -> str:
        return f"samples={self.samples}, shape={self.shape}"

    def _bind(self, space: Space) -> LinearMap:
        if space.shape[2:] != self.shape or not space.dtype.is_complex:
            raise ValueError(
                f"NUFFT takes complex images (N, C, *{self.shape}), not {space.dtype} with shape "
                f"{space.shape}."
            )
        refuse_export()
        if self.coils is None:
            return self._transform(space)
        coils = self.coils._bind(space)
        return compose(self._transform(coils.codomain), coils)

    def _domain(self, codomain: Space) -> Space:
        channels = codomain.shape[1] if self.coils is None else 1
        return codomain.like((codomain.shape[0], channels, *self.shape), codomain.complex)

    def _transform(self, space: Space) -> LinearMap:
        codomain, axes = space.like((*space.shape[:2], *self.samples)), last_axes(len(self.shape))
        gridding = _gridding(self.points, self.shape, space.real, space.device)
        unit = math.prod(self.shape) ** -0.5

        def sampled(x: Tensor) -> Tensor:
            return unit * gridding.sample(x).unflatten(-1, self.samples)

        def spread(y: Tensor) -> Tensor:
            return unit * gridding.spread(y.flatten(-len(self.samples)))

        def lags(weight: Tensor) -> Tensor:
            """The kernel of A*WA on a periodic grid of twice the size, half by half."""
            flat = weight.expand(*weight.shape[:2], *self.samples).flatten(2)
            points = torch.tensor(gridding.frequencies, device=space.device)

            def halves(offsets: tuple[int, ...]) -> Tensor:
                if len(offsets) == len(axes):
                    turns = points @ points.new_tensor(offsets)
                    return gridding.spread(flat * torch.exp(2j * math.pi * turns).to(space.dtype))
                size = self.shape[len(offsets)]
                parts = [halves((*offsets, size // 2 - start)) for start in (0, size)]
                return torch.cat(parts, axes[len(offsets)])

            return unit**2 * halves(())

        even: Memo[Tensor] = Memo()

        def lags_for(weight: Tensor) -> Tensor:
            if weight[0].numel() > 1:
                return lags(weight.reshape(*weight.shape[:2], *weight.shape[-len(self.samples) :]))
            one = space.full(1.0).reshape([1] * codomain.ndim)
            return even(lambda: lags(one)) * weight.reshape(-1, *[1] * (space.ndim - 1))

        def normal(weight: Tensor) -> Apply:
            spectrum = torch.fft.fftn(lags_for(weight), dim=axes).real.to(space.dtype)
            doubled, inside = [2 * n for n in self.shape], [slice(n) for n in self.shape]
            return lambda x: region(
                torch.fft.ifftn(torch.fft.fftn(x, doubled, axes) * spectrum, dim=axes), inside
            )

        def pullback(gram: Gram) -> Gram:
            """The nearest circulant, of Chan's "An Optimal Circulant Preconditioner"."""
            weight = gram.values if gram.kind == "pixel" else gram.mean()
            kernel = lags_for(weight.detach())
            for axis, size in zip(axes, self.shape, strict=True):
                share = along(torch.arange(size, device=space.device) / size, axis)
                ahead, behind = kernel.split(size, axis)
                kernel = (1 - share) * ahead + share * behind
            return Gram("fourier", torch.fft.fftn(kernel, dim=axes).real.abs(), len(axes), False)

        tracked = differentiable(sampled, spread), differentiable(spread, sampled)
        return LinearMap(space, codomain, *tracked, pullback, normal=normal)


def require_trajectory(points: Tensor, shape: Sequence[int]) -> None:
    if points.is_complex() or points.ndim < 2 or points.shape[-1] != len(shape):
        raise ValueError(
            f"For an image of shape {tuple(shape)}, the trajectory must be real with shape "
            f"(*samples, {len(shape)}), not {points.dtype} with shape {tuple(points.shape)}."
        )
    require_finite(points, "The trajectory")
    if points.requires_grad:
        raise ValueError("The trajectory gets no gradient; detach it.")
    if (reach := float(points.abs().max())) > _FURTHEST:
        guess = "radians by 2π" if reach < 3.3 else "cycles across the image by its size"
        raise ValueError(
            f"The trajectory reaches {reach:.3g}, but must be in cycles a pixel, from −0.5 to 0.5; "
            f"divide {guess}."
        )


@functools.lru_cache(maxsize=1)
def _gridding(
    points: bytes, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Gridding:
    like = Space.of(torch.empty(1, 1, dtype=dtype, device=device))
    frequencies = np.frombuffer(points).reshape(-1, len(shape))
    return Gridding(frequencies, shape, like, 2.0, 6 if len(shape) < 3 else 5)
