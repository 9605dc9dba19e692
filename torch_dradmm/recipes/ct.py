"""`reconstruct_ct`: a slice from its sinogram."""

from __future__ import annotations

import math
from typing import Any, Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from .._checks import as_tensor
from .._diagnostics import Diagnostic, emit
from ..ops.scanners.fan_beam import Geometry
from ..solver.options import SolverOptions, require_known
from .arrays import Layout
from .cone import ConeScan
from .keywords import Amount, CTKeywords, Given, ScannerPrior, Values
from .measurement import Requested
from .noise import given_level
from .physics.sinograms import scan_of
from .physics.slabs import Cone
from .pipeline.findings import RecipeSolution
from .pipeline.restore import restore
from .priors import as_prior

LEAST_SPAN = 2.02 * math.pi  # angles that span less were probably not given in degrees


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
) -> tuple[Given, RecipeSolution]: ...
@overload
def reconstruct_ct(
    sinogram: Given,
    angles: Values | None = None,
    *,
    return_solution: bool,
    **keywords: Unpack[CTKeywords],
) -> Given | tuple[Given, RecipeSolution]: ...
def reconstruct_ct(
    sinogram: Values,
    angles: Values | None = None,
    *,
    center: Amount | Literal["auto"] | None = None,
    geometry: Geometry | None = None,
    cone: bool = False,
    center_row: float | None = None,
    prior: ScannerPrior = "tv",
    weight: Amount | None = None,
    noise: Amount | None = None,
    mask: Values | None = None,
    nonnegative: bool = True,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """Reconstruct a CT slice: minimise ½‖Ax − sinogram‖² + weight · prior(x), where A projects.

    Parallel rays follow `skimage.transform.radon`, and a fan beam follows `ops.FanBeam`. Offsets of
    single detector pixels, which would draw rings, are found and discounted. Blank or dark views
    and stray photons are masked. A sample that is wider than the detector is solved on a larger
    grid.

    Args:
        sinogram: Line integrals, −log(counts / open beam), as `(n, views)` or a tensor `([N,] C, n,
            views)`.
        angles: `(views,)` in degrees. By default they span 180°, or 360° for a fan beam.
        center: The position of the axis of rotation on the detector, or `"auto"` to find it. The
            default is `n // 2`, or `(n − 1) / 2` for a fan beam and where the data show that.
        geometry: The distances of a scanner with a point source, as a `Geometry`.
        cone: The values are a cone beam's, `(rows, n, views)`, and follow `ops.ConeBeam`. The
            result has a slice for each row, and is solved in slabs that fit the memory.
        center_row: With `cone`, the row at the source's height; by default the middle.
        prior: `"tv"`, `"tgv"`, `"wavelet"`, a prox or a list of them.
        weight: The weight of the prior: a number or `(N,)`. By default it follows from the noise.
        noise: The standard deviation of a line integral; by default estimated.
        mask: False at dead pixels, shaped like the sinogram or `(n,)`.
        nonnegative: Keep the slice at or above zero.
        return_solution: Also return a `RecipeSolution`.
        **options: The options of `DRADMM`.

    Returns:
        For parallel rays, a slice `(..., n, n)` that is zero outside its circle. It is wider if a
        full turn was scanned with the axis far to one side. For a fan beam, the attenuation per
        unit of length on the grid of `geometry`.

    >>> dr.reconstruct_ct(torch.ones(16, 12)).shape
    torch.Size([16, 16])
    """
    require_known(reconstruct_ct, options)
    if not isinstance(geometry, Geometry | None):
        raise TypeError(f"geometry must be a dr.Geometry, not {type(geometry).__name__}.")
    if cone and geometry is None:
        raise ValueError("A cone beam needs its distances; pass geometry=.")
    if center_row is not None and not cone:
        raise ValueError("center_row= is for a cone beam; pass cone=True.")
    layout = Layout.of(sinogram, None, 3 if cone else 2)
    if mask is not None and np.ndim(mask) == 1:
        mask = as_tensor(mask)[:, None].expand(-1, np.shape(layout.original)[-1])
        mask = mask.expand(np.shape(layout.original)[-3:]) if cone else mask
    b, known = layout.values(mask)
    views = b.shape[-1]
    angles = (
        torch.arange(views, dtype=torch.float64) * (180 if geometry is None else 360) / views
        if angles is None
        else as_tensor(angles)
    )
    if angles.shape != (views,):
        raise ValueError(
            f"The sinogram has {views} views but angles has shape {tuple(angles.shape)}; "
            "it must be (detectors, angles), so transpose it if need be."
        )
    if views > 3 and 0 < (span := angles.max() - angles.min()) < LEAST_SPAN:
        finding = f"The angles span only {span:.2f}°, so they seem to be radians;"
        if geometry is not None:
            raise ValueError(f"{finding} pass them in degrees.")
        emit([Diagnostic("angles", finding, "pass np.degrees(angles).")])
    requested = Requested(weight, bool(nonnegative), options=options)
    sigma = given_level(noise, b)
    if cone and geometry is not None:
        shape = Cone(
            geometry, b.shape[2:], (b.shape[2] - 1) / 2 if center_row is None else center_row
        )
        known = torch.ones_like(b, dtype=torch.bool) if known is None else known.expand(b.shape)

        def read(rows: range) -> tuple[Tensor, Tensor]:
            return b[:, :, rows.start : rows.stop], known[:, :, rows.start : rows.stop]

        scan = ConeScan.of(read, shape, angles, center, sigma, requested, prior)
        result = scan.whole(scan.cone.slabs(range(b.shape[2]), b.device, b.shape[:2].numel()))
    else:
        data = scan_of(b, known, angles, center, geometry, sigma, requested)
        result = restore(data, as_prior(prior, b))
    return result.delivered(layout.restore, return_solution)
