"""`reconstruct_ct`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from .._checks import as_tensor
from .._tensors import ratio, root
from .._warnings import ModelWarning, warn, warn_of_rows
from ..estimates.coverage import Coverage
from ..estimates.robust import mean, typical_size
from ..estimates.scanners import coarse_noise, sinogram_noise
from ..layer.reconstruction import Reconstruction, own_copy
from ..ops import LinearOperator, Mask, Radon
from ..ops.fourier_radon import FourierRadon
from ..prox import Box
from ..solver.keywords import SolverOptions, require_known
from ..solver.solution import Solution
from .arrays import Layout
from .detector import Detector
from .keywords import Amount, CTKeywords, Given, ScannerPrior, Values
from .misfit import MisfitWarning
from .noise_choice import given_level
from .priors import as_prior

# Pixels times views up to which `Radon`'s matrix is used, at 36 bytes each. A caller who has
# stated the objective keeps that very matrix for longer.
_LARGEST, _LARGEST_STATED = 2**21, 2**25
_TOLERATED, _USUAL_MISFIT = 3.0, 0.04  # times the noise, and the share of the signal
_RADIANS = "The angles span only {:.2f}°, so they seem to be radians; pass np.degrees(angles)."


@overload
def reconstruct_ct(
    sinogram: Given,
    angles: Values | None = None,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[CTKeywords],
) -> Given: ...
@overload
def reconstruct_ct(
    sinogram: Given,
    angles: Values | None = None,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[CTKeywords],
) -> tuple[Given, Solution]: ...
@overload
def reconstruct_ct(
    sinogram: Given,
    angles: Values | None = None,
    *,
    return_solution: bool,
    **keywords: Unpack[CTKeywords],
) -> Given | tuple[Given, Solution]: ...
def reconstruct_ct(
    sinogram: Values,
    angles: Values | None = None,
    *,
    center: Amount | Literal["auto"] | None = None,
    prior: ScannerPrior = "tv",
    weight: Amount | None = None,
    noise: Amount | None = None,
    mask: Values | None = None,
    nonnegative: bool = True,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """The slice behind a parallel-beam sinogram, in the convention of `skimage.transform.radon`.

    `sinogram` is `(n, angles)`, or a tensor `([N,] C, n, angles)`; the result is `(..., n, n)`, and
    zero outside its circle. Its values are line integrals: −log(counts / open beam).

    Args:
        angles: In degrees; by default evenly spread over 180.
        center: The position of the axis of rotation on the detector, or `"auto"` to find it. By
            default it is `n // 2`. The result has the axis at that pixel.
        prior: `"tv"`, `"tgv"`, `"wavelet"`, or proxes.
        mask: False at dead pixels, shaped like the sinogram or `(n,)`.

    A sample that is wider than the detector is solved on a larger grid, which is the solution's.
    `weight`, `noise`, `nonnegative`, `return_solution` and the options are those of `deblur`.

    >>> dr.reconstruct_ct(torch.ones(16, 12)).shape
    torch.Size([16, 16])
    """
    require_known(reconstruct_ct, options)
    layout = Layout.of(sinogram, None, 2)
    if mask is not None and np.ndim(mask) == 1:
        mask = as_tensor(mask)[:, None].expand(-1, np.shape(sinogram)[-1])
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
    if views > 3 and 0 < angles.max() - angles.min() < 2.02 * math.pi:
        warn(ModelWarning(_RADIANS.format(angles.max() - angles.min())))
    coverage, chosen, given = Coverage.of(b, seen), as_prior(prior, b), given_level(noise, b)
    sigma = sinogram_noise(b, coverage) if given is None else given
    detector = Detector.of(b, seen, angles, center, sigma)
    stated = weight is not None or chosen.own_objective

    def automatic() -> Tensor:
        harm = sigma if given is not None else _harmful_noise(detector, coverage, angles, sigma)
        return _weight(b, coverage, harm)

    weight = chosen.weight(weight, b, automatic)
    width = detector.b.shape[2]
    small = width**2 * views <= (_LARGEST_STATED if stated or given is not None else _LARGEST)
    operator: LinearOperator = (Radon if small else FourierRadon)(angles)
    operator = operator if detector.seen is None else Mask(detector.seen) @ operator
    upper = torch.where(_circle(width, b.device), torch.inf, 0).to(b.dtype)
    support = Box(0.0 if nonnegative else -upper, upper)
    options = options if "tol" in options else {"rtol": 3e-3, **options}
    layer = Reconstruction(operator, [*chosen.plain_terms(weight, b), support], **options)
    solution = layer.solve(detector.b)
    x = own_copy(layer, solution, support)
    if not stated and "unroll" not in options:
        _warn_of_misfit(operator(x.detach()) - detector.b, detector, sigma)
    inner = slice(width // 2 - size // 2, width // 2 - size // 2 + size)
    image = layout.restore(x[..., inner, inner] * _circle(size, b.device))
    solution = replace(solution, noise=sigma, weight=weight, center=detector.center)
    return (image, solution) if return_solution else image


def _circle(size: int, device: torch.device) -> Tensor:
    offsets = (torch.arange(size, device=device) - size // 2).square()
    return offsets[:, None] + offsets <= (size // 2) ** 2


@torch.no_grad()
def _warn_of_misfit(error: Tensor, detector: Detector, noise: Tensor) -> None:
    """Real scans miss the model by a little, however low their noise is."""
    seen = torch.ones_like(error, dtype=torch.bool) if detector.seen is None else detector.seen
    misfit, signal = (root(mean(x.square(), seen)) for x in (error, detector.b))
    rows = zip(ratio(misfit, noise, math.inf).tolist(), ratio(misfit, signal).tolist(), strict=True)
    findings = {
        row: f"The slice misses its sinogram by {share:.0%}, far more than the noise explains. "
        'Check the axis (center="auto"), the angles, dead pixels (mask=), and that the values are '
        "−log(counts / open beam)."
        for row, (excess, share) in enumerate(rows)
        if excess > _TOLERATED and share > _USUAL_MISFIT
    }
    warn_of_rows(MisfitWarning, findings, len(error))


def _harmful_noise(detector: Detector, coverage: Coverage, angles: Tensor, fine: Tensor) -> Tensor:
    """A scintillator hides noise from the finest scale, and sharp edges pass for noise there."""
    coarse = coarse_noise(detector.bridged, coverage.informative.any(3).any(1), angles)
    excess = torch.where((coarse > 0) & ~detector.overhangs, ratio(coarse, fine, 1.0), 1)
    return fine * excess.clamp(0.2, 30) ** (2 / 3)


def _weight(b: Tensor, coverage: Coverage, noise: Tensor) -> Tensor:
    """Back-projected noise grows with the root of the number of views."""
    used = coverage.informative
    views = used.any(2).any(1).count_nonzero(1).to(b.dtype)
    width = used.any(3).any(1).count_nonzero(1).clamp_min(1)
    density = typical_size(b, used) / width
    level = ratio(noise, density * views**0.5).clamp_min(0.01)
    return 0.7 * density * views * level**1.25
