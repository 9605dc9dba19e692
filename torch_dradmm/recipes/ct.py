"""`reconstruct_ct`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor
from .._tensors import ratio
from ..estimates.coverage import Coverage
from ..estimates.robust import typical_size
from ..estimates.scanners import sinogram_noise
from ..layer.reconstruction import Reconstruction, own_copy
from ..ops import Mask, Radon
from ..prox import Box
from .arrays import Layout
from .noise_models import noise_model
from .priors import as_prior


def reconstruct_ct(
    sinogram: Any,
    angles: Any = None,
    *,
    prior: Any = "tv",
    weight: Any = None,
    noise: Any = None,
    mask: Any = None,
    nonnegative: bool = True,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """The slice behind a parallel-beam sinogram, in the convention of `skimage.transform.radon`.

    `sinogram` is `(n, angles)`, or a tensor `([N,] C, n, angles)`; the result is `(..., n, n)`, and
    zero outside the circle that every view sees. `angles` are in degrees, by default evenly spread
    over 180. `prior` is `"tv"`, `"tgv"`, `"wavelet"`, or proxes. `mask` is False at dead pixels.
    The other keywords are those of `deblur`.

    >>> dr.reconstruct_ct(torch.ones(16, 12)).shape
    torch.Size([16, 16])
    """
    layout = Layout.of(sinogram, None, 2)
    b, seen = layout.measurement(mask)
    size, views = b.shape[-2:]
    angles = (
        torch.arange(views, dtype=torch.float64) * 180 / views
        if angles is None
        else as_tensor(angles)
    )
    if angles.shape != (views,):
        raise ValueError(
            f"The sinogram has {views} views but angles has shape {tuple(angles.shape)}; "
            "it must be (detectors, angles), so transpose it if need be."
        )
    coverage, chosen = Coverage.of(b, seen), as_prior(prior, b)
    sigma = noise_model(noise, b, names=("gaussian",)).level(lambda: sinogram_noise(b, coverage))
    weight = chosen.weight(weight, b, lambda: _weight(b, coverage, sigma))
    offsets = (torch.arange(size, device=b.device) - size // 2).square()
    upper = torch.where(offsets[:, None] + offsets <= (size // 2) ** 2, torch.inf, 0).to(b.dtype)
    support = Box(0.0 if nonnegative else -upper, upper)
    options = options if "tol" in options else {"rtol": 3e-3, **options}
    operator = Radon(angles) if seen is None else Mask(seen) @ Radon(angles)
    layer = Reconstruction(operator, [*chosen.plain_terms(weight, b), support], **options)
    solution = layer.solve(b)
    image = layout.restore(own_copy(layer, solution, support))
    return (image, replace(solution, noise=sigma, weight=weight)) if return_solution else image


def _weight(b: Tensor, coverage: Coverage, noise: Tensor) -> Tensor:
    """Back-projected noise grows with the root of the number of views."""
    used = coverage.informative
    views = used.any(2).any(1).count_nonzero(1).to(b.dtype)
    width = used.any(3).any(1).count_nonzero(1).clamp_min(1)
    density = typical_size(b, used) / width
    level = ratio(noise, density * views**0.5).clamp_min(0.01)
    return 0.7 * density * views * level**1.25
