"""`reconstruct_mri`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import magnitude_squared, ratio, root
from ..estimates.robust import typical_size
from ..estimates.scanners import kspace_noise
from ..layer.reconstruction import Reconstruction
from ..ops import MaskedFourier
from ..ops.space import Space
from .arrays import as_mask, companion, require_numbers, same_kind, unmasked
from .noise_models import noise_model
from .priors import as_prior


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
    b, known = unmasked(kspace)
    rank = b.ndim
    if not b.is_complex() or not 2 <= rank <= 4:
        raise ValueError(
            f"kspace must be complex, with shape ([N,] [coils,] H, W), not {b.dtype} with shape "
            f"{tuple(b.shape)}; join real and imaginary parts with torch.view_as_complex."
        )
    b = b[(None,) * (4 - rank)]
    if sensitivities is None and b.shape[1] > 1:
        raise ValueError(f"kspace has {b.shape[1]} coils; pass their sensitivities.")
    seen = b != 0 if mask is None else Space.of(b).align(as_mask(mask, b), "The mask")
    seen = seen if known is None else seen & known
    b = torch.where(seen, b, 0)
    require_numbers(b, "kspace")
    maps = None if sensitivities is None else companion(sensitivities, b, "sensitivities")
    maps = maps[None] if maps is not None and maps.ndim == 2 else maps
    operator = MaskedFourier(seen, maps, centered)
    chosen, filled = as_prior(prior, b), operator.adjoint(b)
    sigma = noise_model(noise, b, names=("gaussian",)).level(lambda: kspace_noise(b, centered))
    weight = chosen.weight(weight, b, lambda: _weight(filled, sigma, maps))
    solution = Reconstruction(operator, chosen.plain_terms(weight, filled), **options).solve(b)
    image = same_kind(solution.s if rank == 4 else solution.s[0, 0], kspace)
    return (image, replace(solution, noise=sigma, weight=weight)) if return_solution else image


def _weight(filled: Tensor, noise: Tensor, maps: Tensor | None) -> Tensor:
    """A power law in the noise relative to the zero-filled image, which is about gain · x."""
    gain = 1.0 if maps is None else magnitude_squared(maps).sum(-3).flatten(-2).amax(-1).flatten()
    magnitude = root(magnitude_squared(filled))
    size = typical_size(magnitude, magnitude > 0)
    level = ratio(noise * gain**0.5, size).clamp(2e-3, 1)
    return 0.45 * size * level**1.25
