"""`reconstruct_ct`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor
from .._tensors import ratio, sample_mean
from ..layer.reconstruction import Reconstruction
from ..ops import Radon
from ..prox import Box
from .arrays import Layout, per_sample_value
from .noise import difference_noise
from .priors import classical_prior, own_priors


def reconstruct_ct(
    sinogram: Any,
    angles: Any = None,
    *,
    prior: Any = "tv",
    weight: Any = None,
    noise: Any = None,
    nonnegative: bool = True,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """The slice behind a parallel-beam sinogram, in the convention of `skimage.transform.radon`.

    `sinogram` is `(n, angles)`, or a tensor `([N,] C, n, angles)`; the result is `(..., n, n)`, and
    zero outside the circle that every view sees. `angles` are in degrees, by default evenly spread
    over 180. `prior` is `"tv"`, `"tgv"`, `"wavelet"`, or proxes. The other keywords are those of
    `deblur`.

    >>> dr.reconstruct_ct(torch.ones(16, 12)).shape
    torch.Size([16, 16])
    """
    layout = Layout.of(sinogram, None, 2)
    b, _ = layout.measurement()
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
    sigma = (
        difference_noise(b.detach(), None, (2,), 3)
        if noise is None
        else per_sample_value(noise, b, "noise")
    )
    priors = own_priors(prior, weight)
    if priors is None:
        weight = (
            _weight(b.detach(), sigma) if weight is None else per_sample_value(weight, b, "weight")
        )
        priors = [classical_prior(prior, weight, b)]
    offsets = (torch.arange(size, device=b.device) - size // 2).square()
    upper = torch.where(offsets[:, None] + offsets <= (size // 2) ** 2, torch.inf, 0).to(b.dtype)
    support = Box(0.0 if nonnegative else -upper, upper)
    options = options if "tol" in options else {"rtol": 3e-3, **options}
    solution = Reconstruction(Radon(angles), [*priors, support], **options).solve(b)
    image = layout.restore(solution.y[-1])
    return (image, replace(solution, noise=sigma, weight=weight)) if return_solution else image


def _weight(b: Tensor, noise: Tensor) -> Tensor:
    """Back-projected noise grows with the root of the number of views."""
    size, views = b.shape[-2:]
    density = sample_mean(b.square()).sqrt() / size
    level = ratio(noise, density * views**0.5).clamp_min(0.01)
    return 0.7 * density * views * level**1.25
