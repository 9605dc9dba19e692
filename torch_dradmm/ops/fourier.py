"""Fourier and cosine transforms, and the measurements of MRI."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import store
from .._tensors import is_bare, is_traced, magnitude_squared, sample_mean
from .base import Structured
from .cosine import cosine
from .gram import Gram
from .linear_map import Apply, LinearMap, compose, differentiable
from .sampling import Mask
from .space import Space
from .transforms import last_axes

# The eigenvalues of A*A for a Cartesian scan cluster at 0 and 1, so a few CG steps suffice.
_SENSE_STEPS = 3


class FFT(Structured):
    """The unitary discrete Fourier transform, y[k] = Σ x[j] · exp(−2πi·jk/n) / √n along each axis.

    It maps `(N, C, *spatial)` to a complex tensor of the same shape.

    Args:
        ndim: The number of last axes to transform; by default all spatial ones.
        centered: Put the origin of both grids at `size // 2`.
        real: The input is real, so the adjoint returns a real tensor.

    >>> dr.ops.FFT()(torch.ones(1, 1, 4)).real
    tensor([[[2., 0., 0., 0.]]])
    """

    def __init__(self, ndim: int | None = None, centered: bool = False, real: bool = False) -> None:
        super().__init__()
        self.ndim, self.centered, self.real = ndim, centered, real

    def _bind(self, space: Space) -> LinearMap:
        spatial = space.spatial(self.ndim, self)
        axes, centered = last_axes(len(spatial)), self.centered

        def to_corner(x: Tensor) -> Tensor:
            return torch.fft.ifftshift(x, axes) if centered else x

        def to_centre(x: Tensor) -> Tensor:
            return torch.fft.fftshift(x, axes) if centered else x

        def forward(x: Tensor) -> Tensor:
            return to_centre(torch.fft.fftn(to_corner(x), dim=axes, norm="ortho"))

        def adjoint(y: Tensor) -> Tensor:
            x = to_centre(torch.fft.ifftn(to_corner(y), dim=axes, norm="ortho"))
            return x if space.dtype.is_complex else x.real

        def pullback(gram: Gram) -> Gram:
            if gram.kind != "pixel":
                return gram.diagonal("scalar", space)
            values = to_corner(gram.values)
            if not space.dtype.is_complex:  # a real input ties each frequency to its negative
                mirrored = values.flip(axes).roll([1] * len(axes), axes)
                values = ((values + mirrored) / 2)[..., : spatial[-1] // 2 + 1]
            return Gram("fourier", values, len(axes), gram.exact)

        return LinearMap(space, space.like(dtype=space.complex), forward, adjoint, pullback)

    def _domain(self, codomain: Space) -> Space:
        return codomain.like(dtype=codomain.real if self.real else codomain.complex)


class DCT(Structured):
    """The orthonormal DCT-II, y[k] ∝ Σ x[j] · cos(πk(j + ½)/n) along each axis.

    It maps `(N, C, *spatial)` to the same shape.

    Args:
        ndim: The number of last axes to transform; by default all spatial ones.

    >>> dr.ops.DCT()(torch.tensor([[[3.0, 1.0]]]))
    tensor([[[2.8284, 1.4142]]])
    """

    def __init__(self, ndim: int | None = None) -> None:
        super().__init__()
        self.ndim = ndim

    def _bind(self, space: Space) -> LinearMap:
        ndim = len(space.spatial(self.ndim, self))

        def pullback(gram: Gram) -> Gram:
            if gram.kind != "pixel":
                return gram.diagonal("scalar", space)
            return Gram("cosine", gram.values, ndim, gram.exact)

        return LinearMap(
            space, space, lambda x: cosine(x, ndim), lambda y: cosine(y, ndim, True), pullback
        )


class MaskedFourier(Structured):
    """The k-space of a Cartesian MRI scan: y = mask · FFT(sensitivities · x).

    It maps a complex image `(N, 1, *spatial)` to `(N, coils, *spatial)`. Without maps, the shape
    stays.

    Args:
        mask: True or 1 where k-space is sampled. It broadcasts against the output.
        sensitivities: Complex coil maps, `(coils, *spatial)` or `(N, coils, *spatial)`.
        centered: The lowest frequency is in the middle, and not in the corner.

    >>> scan = dr.ops.MaskedFourier(torch.eye(4), torch.ones(3, 4, 4, dtype=torch.cfloat))
    >>> scan(torch.ones(1, 1, 4, 4, dtype=torch.cfloat)).shape
    torch.Size([1, 3, 4, 4])
    """

    def __init__(
        self,
        mask: Tensor | ArrayLike,
        sensitivities: Tensor | ArrayLike | None = None,
        centered: bool = True,
    ) -> None:
        super().__init__()
        self.sampling, self.transform = Mask(mask), FFT(centered=centered)
        self.coils = None if sensitivities is None else Coils(sensitivities)

    def _bind(self, space: Space) -> LinearMap:
        coils = None if self.coils is None else self.coils._bind(space)
        transform = self.transform._bind(space if coils is None else coils.codomain)
        sampled = compose(self.sampling._bind(transform.codomain), transform)
        if self.coils is None or coils is None:
            return sampled
        mask = transform.codomain.take(self.sampling, "mask")
        maps = transform.codomain.take(self.coils, "sensitivities")
        normal = partial(_sense_normal, mask, maps, self.transform.centered)
        return replace(compose(sampled, coils), normal=normal, inner_iterations=_SENSE_STEPS)

    def _domain(self, codomain: Space) -> Space:
        space = self.transform._domain(codomain)
        return space if self.coils is None else self.coils._domain(space)


def _sense_normal(mask: Tensor, maps: Tensor, centered: bool, weight: Tensor) -> Apply:
    """The product A*WA.

    It is a circular convolution of each coil's image, so the FFT's shifts cancel. The transforms
    themselves cancel along an axis with constant sampling, such as the readout.
    """
    power, axes = weight * magnitude_squared(mask), last_axes(mask.ndim - 2)
    for axis in axes if is_bare(power) else ():
        line = power.narrow(axis, 0, 1)
        power = line if (power == line).all() else power
    varying = [axis for axis in axes if power.shape[axis] > 1] or [-1]
    power = (torch.fft.ifftshift(power, varying) if centered else power) + 0j
    conjugate = maps.conj().resolve_conj()

    def apply(x: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(x * maps, dim=varying) * power
        return (torch.fft.ifftn(spectrum, dim=varying) * conjugate).sum(1, keepdim=True)

    is_constant = not (power.requires_grad or maps.requires_grad or is_traced())
    return differentiable(apply, apply) if is_constant else apply


class Coils(Structured):
    sensitivities: Tensor

    def __init__(self, sensitivities: Tensor | ArrayLike) -> None:
        super().__init__()
        store(self, "sensitivities", sensitivities)

    def _bind(self, space: Space) -> LinearMap:
        given = space.context.given(self, "sensitivities")
        if space.shape[1] != 1 or given.ndim < space.ndim - 1:
            raise ValueError(
                f"Coils take an image (N, 1, *spatial) and sensitivities (coils, *spatial), not "
                f"shapes {space.shape} and {tuple(given.shape)}."
            )
        count = given.shape[1 - space.ndim]
        codomain = space.like((space.shape[0], count, *space.shape[2:]))
        maps = codomain.take(self, "sensitivities")
        conjugate = maps.conj().resolve_conj()

        def pullback(gram: Gram) -> Gram:
            power = magnitude_squared(maps)
            if gram.kind in ("scalar", "pixel"):
                pixel = gram.diagonal("pixel", codomain).weighted(power)
                return pixel.with_values(pixel.values.sum(1, keepdim=True))
            gram = gram.diagonal("fourier", codomain) if gram.kind == "channels" else gram
            values = gram.times(count * sample_mean(power)).values.mean(1, keepdim=True)
            return Gram(gram.kind, values, gram.ndim, exact=False)

        return LinearMap(
            space,
            codomain,
            lambda x: x * maps,
            lambda y: (y * conjugate).sum(1, keepdim=True),
            pullback,
        )

    def _domain(self, codomain: Space) -> Space:
        return codomain.like((codomain.shape[0], 1, *codomain.shape[2:]))


_Coils = Coils  # the name by which stored pickles refer to it
