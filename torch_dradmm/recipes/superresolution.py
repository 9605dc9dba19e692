"""`superresolve`: enlarging by a whole factor."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

from .._checks import require_count
from ..solver.options import SolverOptions, require_known
from .arrays import Layout, colour_axis, kernel_axes
from .files import is_picture, kernel_for, opened, require_no_mosaic
from .keywords import (
    Amount,
    Array,
    Boundary,
    Given,
    Noise,
    PictureFile,
    PicturePrior,
    SuperresolveKeywords,
    Values,
)
from .measurement import Measurement, Recording, Requested
from .noise import noise_model
from .physics.camera import Camera
from .pipeline.captions import restore_around_captions
from .pipeline.findings import RecipeSolution
from .pipeline.restore import restore
from .priors import as_prior


@overload
def superresolve(
    image: Given,
    factor: int,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[SuperresolveKeywords],
) -> Given: ...
@overload
def superresolve(
    image: Given,
    factor: int,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[SuperresolveKeywords],
) -> tuple[Given, RecipeSolution]: ...
@overload
def superresolve(
    image: Given, factor: int, *, return_solution: bool, **keywords: Unpack[SuperresolveKeywords]
) -> Given | tuple[Given, RecipeSolution]: ...
@overload
def superresolve(
    image: PictureFile,
    factor: int,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[SuperresolveKeywords],
) -> Array: ...
@overload
def superresolve(
    image: PictureFile,
    factor: int,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[SuperresolveKeywords],
) -> tuple[Array, RecipeSolution]: ...
def superresolve(
    image: Values | PictureFile | Recording,
    factor: int,
    *,
    psf: Values | os.PathLike[str] | None = None,
    prior: PicturePrior = "tgv",
    weight: Amount | None = None,
    noise: Noise = None,
    boundary: Boundary = "unknown",
    channel_axis: int | None = None,
    mask: Values | None = None,
    gain: Amount | None = None,
    read_noise: Amount | None = None,
    nonnegative: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """Enlarge an image: minimise ½‖(psf ∗ x)[::factor, ::factor] − image‖² + weight · prior(x).

    Args:
        image: A signal, picture or stack, laid out as for `deblur`.
        factor: The whole number by which each spatial axis grows.
        psf: The blur before the sampling, on the fine grid. By default each pixel of `image` is the
            mean of a block of pixels of the result.
        prior: Any prior of `deblur`. The default is TGV, which interpolates better than TV.

    The other arguments are as in `deblur`.

    Returns:
        The image as floats, with each spatial axis `factor` times as long.

    >>> dr.superresolve(torch.rand(16, 20), 2).shape
    torch.Size([32, 40])
    """
    require_known(superresolve, options)
    require_count(factor, "factor")
    image = opened(image)
    channel_axis = colour_axis(image, channel_axis)
    psf, ndim = kernel_for(image, psf, factor), None if spacing is None else len(spacing)
    if is_picture(image):
        require_no_mosaic(image, "Enlarging")
    ndim = ndim if psf is None else kernel_axes(image, psf, channel_axis)
    layout = Layout.of(image, channel_axis, ndim, planar=True)
    if (
        layout.ndim == 3
        and channel_axis is None
        and np.shape(layout.original)[-1] <= 2
        and not ndim
    ):
        raise ValueError(
            f"The image has shape {np.shape(layout.original)}, whose last axis looks like channels "
            "and would be enlarged too; pass channel_axis=-1, or spacing=(1, 1, 1) for a stack."
        )
    b, known = layout.values(mask)
    if psf is None:
        block = b.new_full([1, 1] + [factor] * layout.ndim, factor**-layout.ndim)
        camera = Camera(block, factor, boundary, offset=(factor - 1) // 2)
    else:
        camera = Camera(layout.kernel(psf, b, factor), factor, boundary)
    requested = Requested(weight, nonnegative, layout.spacing_or(spacing), tile, options)
    model = noise_model(noise, b, layout, gain=gain, read_noise=read_noise)
    data = Measurement(b, known, camera, model, requested, layout.source)
    solve = restore if psf is None else restore_around_captions
    return solve(data, as_prior(prior, b)).delivered(layout.restore, return_solution)
