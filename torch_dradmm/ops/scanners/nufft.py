"""The Fourier transform at any frequencies, as radial and spiral MRI samples it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._checks import as_tensor, require, require_count, require_finite, store
from ..._tensors import Memo, region, total
from ..base import Structured
from ..fourier import Coils
from ..gram import Gram
from ..linear_map import Apply, LinearMap, compose
from ..space import Space
from ..transforms import along, last_axes
from .gridding import Gridding
from .scan import Model, Products, ScanLayout, sampling_of, scan_products

_FURTHEST = 0.75  # cycles a pixel; a rotated square of k-space reaches 0.71
_TOO_FAR = "The trajectory must be in cycles a pixel, from −0.5 to 0.5; clamp a learned one."


class NUFFT(Structured):
    """The Fourier transform along a trajectory: y(f) = Σ x[n] · exp(−2πi·f·(n − shape // 2)) /
    √size.

    It maps complex `(N, C, *shape)` to `(N, C, *samples)`. On a Cartesian grid it is the centred,
    unitary FFT, to within 1e-4. A*A is a convolution, so a solver's steps need only FFTs of twice
    the image's size; see Fessler et al., "Toeplitz-Based Iterative Image Reconstruction for MRI".

    Args:
        trajectory: The frequencies f, `(*samples, axes)`, in cycles per pixel from −0.5 to 0.5 and
            in the order of the image's axes. An `nn.Parameter` is learned, and a layer's call can
            replace it by `trajectory=`.
        shape: The size of the image.
        sensitivities: Coil maps `(coils, *shape)` or `(N, coils, *shape)`. With them it maps `(N,
            1, *shape)` to `(N, coils, *samples)`.

    >>> spoke = dr.ops.NUFFT([[0.0, 0.0], [0.0, 0.25]], shape=(4, 4))
    >>> spoke(torch.ones(1, 1, 4, 4, dtype=torch.cfloat)).abs().round()
    tensor([[[4., 0.]]])
    """

    trajectory: np.ndarray | Tensor
    _replaceable = ("trajectory",)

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
        if points.requires_grad:
            store(self, "trajectory", points)
        else:  # an array is not rounded by .to(), and stays on the host
            vars(self)["trajectory"] = points.double().numpy(force=True).copy()
        self.coils = None if sensitivities is None else Coils(sensitivities)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "points" in state:  # a pickle that holds the trajectory as bytes
            points = np.frombuffer(state.pop("points")).copy()
            state["trajectory"] = points.reshape(*state.pop("samples"), -1)
        super().__setstate__(state)

    def extra_repr(self) -> str:
        return f"samples={tuple(self.trajectory.shape[:-1])}, shape={self.shape}"

    def _bind(self, space: Space) -> LinearMap:
        if space.shape[2:] != self.shape or not space.dtype.is_complex:
            raise ValueError(
                f"NUFFT takes complex images (N, C, *{self.shape}), not {space.dtype} with shape "
                f"{space.shape}."
            )
        if self.coils is None:
            return self._transform(space)
        coils = self.coils._bind(space)
        return compose(self._transform(coils.codomain), coils)

    def _domain(self, codomain: Space) -> Space:
        channels = codomain.shape[1] if self.coils is None else 1
        return codomain.like((codomain.shape[0], channels, *self.shape), codomain.complex)

    def _transform(self, space: Space) -> LinearMap:
        given = space.context.given(self, "trajectory")
        if isinstance(given, Tensor):
            _require_shape(given, self.shape)
            require(given.abs() <= _FURTHEST, _TOO_FAR, space.context.wait)
        points, axes = sampling_of(given, "The trajectory", space), last_axes(len(self.shape))
        samples, points = tuple(points.shape[:-1]), points.reshape(-1, len(axes))
        codomain = space.like((*space.shape[:2], *samples))
        layout = ScanLayout(_NUFFT.name, self.shape, (len(points),))
        sample, spread = scan_products(points, layout, space)

        def lags(weight: Tensor) -> Tensor:
            """The kernel of A*WA on a periodic grid of twice the size, half by half."""
            flat = weight.expand(*weight.shape[:2], *samples).flatten(2)
            frequencies = torch.as_tensor(points).to(space.device).unbind(1)

            def halves(offsets: tuple[int, ...]) -> Tensor:
                if len(offsets) == len(axes):
                    turns = total([f * n for f, n in zip(frequencies, offsets, strict=True)])
                    return spread(flat * torch.exp(2j * math.pi * turns).to(space.dtype))
                size = self.shape[len(offsets)]
                parts = [halves((*offsets, size // 2 - start)) for start in (0, size)]
                return torch.cat(parts, axes[len(offsets)])

            return halves(()) / math.sqrt(math.prod(self.shape))

        even: Memo[Tensor] = Memo()

        def lags_for(weight: Tensor) -> Tensor:
            if weight[0].numel() > 1:
                return lags(weight.reshape(*weight.shape[:2], *weight.shape[-len(samples) :]))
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
            kernel = lags_for(weight)
            for axis, size in zip(axes, self.shape, strict=True):
                share = along(torch.arange(size, device=space.device) / size, axis)
                ahead, behind = kernel.split(size, axis)
                kernel = (1 - share) * ahead + share * behind
            return Gram("fourier", torch.fft.fftn(kernel, dim=axes).real.abs(), len(axes), False)

        return LinearMap(
            space,
            codomain,
            lambda x: sample(x).unflatten(-1, samples),
            lambda y: spread(y.flatten(-len(samples))),
            pullback,
            normal=normal,
        )


def _require_shape(points: Tensor, shape: Sequence[int]) -> None:
    if points.is_complex() or points.ndim < 2 or points.shape[-1] != len(shape):
        raise ValueError(
            f"For an image of shape {tuple(shape)}, the trajectory must be real with shape "
            f"(*samples, {len(shape)}), not {points.dtype} with shape {tuple(points.shape)}."
        )


def require_trajectory(points: Tensor, shape: Sequence[int]) -> None:
    _require_shape(points, shape)
    require_finite(points, "The trajectory")
    if (reach := float(points.detach().abs().max())) > _FURTHEST:
        guess = "radians by 2π" if reach < 3.3 else "cycles across the image by its size"
        raise ValueError(
            f"The trajectory reaches {reach:.3g}, but must be in cycles a pixel, from −0.5 to 0.5; "
            f"divide {guess}."
        )


def _products(
    points: np.ndarray, layout: ScanLayout, dtype: torch.dtype, device: torch.device
) -> Products:
    shape, like = layout.image, Space.of(torch.empty(1, 1, dtype=dtype, device=device))
    taps, unit = 6 if len(shape) < 3 else 5, math.prod(shape) ** -0.5
    gridding = Gridding(points.reshape(-1, len(shape)), shape, like, 2.0, taps)
    return lambda x: unit * gridding.sample(x), lambda y: unit * gridding.spread(y)


def _slope(points: np.ndarray, layout: ScanLayout, x: Tensor, y: Tensor) -> Tensor:
    """The gradient for the trajectory.

    A spectrum's derivative is the spectrum of −2πi·position·x.
    """
    sample, slopes = _NUFFT.products(points, layout, x)[0], []
    for axis, size in enumerate(layout.image, -len(layout.image)):
        position = along(torch.arange(size, device=x.device) - size // 2, axis)
        change = (y.conj_physical() * sample(x * position)).imag
        slopes.append(2 * math.pi * change.reshape(-1, len(points)).sum(0))
    return torch.stack(slopes, 1)


_NUFFT = Model("NUFFT", _products, _slope)
