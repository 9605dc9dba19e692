"""`reconstruct_mri`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._checks import require_finite
from .._tensors import magnitude_squared, ratio, sample_mean, total
from ..layer.reconstruction import Reconstruction
from ..ops import MaskedFourier
from ..ops.space import Space
from ..ops.transforms import frequencies
from .arrays import as_floats, companion, per_sample_value, same_kind
from .priors import classical_prior, own_priors


def reconstruct_mri(
    kspace: Any,
    mask: Any = None,
    sensitivities: Any = None,
    *,
    prior: Any = "tv",
    weight: Any = None,
    noise: Any = None,
    centered: bool = True,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """The complex image behind undersampled Cartesian k-space, as `ops.MaskedFourier` models it.

    `kspace` is `(H, W)`, `(coils, H, W)` or `(N, coils, H, W)`, giving `(H, W)`, `(H, W)` or
    `(N, 1, H, W)`. Several coils need their `sensitivities`, shaped like `kspace`. `mask`
    broadcasts against it and is True where it was sampled; by default, where it is not zero.
    `prior` is `"tv"`, `"tgv"`, `"wavelet"`, or proxes. `noise` is the root mean square of a
    sample's error. The other keywords are those of `deblur`.

    >>> kspace = np.fft.fftshift(np.fft.fft2(np.ones((8, 8)), norm="ortho"))
    >>> abs(dr.reconstruct_mri(kspace)).round(2)[0, :3]
    array([1., 1., 1.])
    """
    b = as_floats(kspace)
    rank = b.ndim
    if not b.is_complex() or not 2 <= rank <= 4:
        raise ValueError(
            f"kspace must be complex, with shape ([N,] [coils,] H, W), not {b.dtype} with shape "
            f"{tuple(b.shape)}; join real and imaginary parts with torch.view_as_complex."
        )
    b = b[(None,) * (4 - rank)]
    if sensitivities is None and b.shape[1] > 1:
        raise ValueError(f"kspace has {b.shape[1]} coils; pass their sensitivities.")
    seen = (
        b != 0
        if mask is None
        else Space.of(b).align(companion(mask, b, "The mask"), "The mask") != 0
    )
    b = torch.where(seen, b, 0)
    require_finite(b, "kspace")
    maps = None if sensitivities is None else companion(sensitivities, b, "sensitivities")
    maps = maps[None] if maps is not None and maps.ndim == 2 else maps
    operator = MaskedFourier(seen, maps, centered)
    with torch.no_grad():
        sigma = _noise(b, seen, centered) if noise is None else per_sample_value(noise, b, "noise")
        filled = operator.adjoint(b)
    priors = own_priors(prior, weight)
    if priors is None:
        gain = 1.0 if maps is None else magnitude_squared(maps.detach()).sum(-3).max()
        weight = (
            _weight(filled, sigma, gain)
            if weight is None
            else per_sample_value(weight, b, "weight")
        )
        priors = [classical_prior(prior, weight, filled)]
    solution = Reconstruction(operator, priors, **options).solve(b)
    image = same_kind(solution.s if rank == 4 else solution.s[0, 0], kspace)
    return (image, replace(solution, noise=sigma, weight=weight)) if return_solution else image


def _noise(b: Tensor, seen: Tensor, centered: bool) -> Tensor:
    """The size of the outermost tenth of the samples, where noise outweighs the anatomy."""
    space = Space.of(b)
    radius = total([frequencies(space, axis).square() for axis in (-2, -1)])
    radius = torch.where(seen, torch.fft.fftshift(radius) if centered else radius, torch.nan)
    radius = radius.expand(b.shape).flatten(1)
    outer = radius >= radius.nanquantile(0.9, 1, keepdim=True)
    power = torch.where(outer, magnitude_squared(b).flatten(1), torch.nan)
    return (power.nanmedian(1).values / math.log(2)).sqrt()


def _weight(filled: Tensor, noise: Tensor, gain: Tensor | float) -> Tensor:
    """A power law in the noise relative to the zero-filled image, which is about `gain`·x."""
    size = sample_mean(magnitude_squared(filled)).sqrt()
    level = ratio(noise * gain**0.5, size).clamp(2e-3, 1)
    return 0.45 * size * level**1.25
