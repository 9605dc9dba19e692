"""`denoise`: noise removal with any of the priors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

from ..solver.options import SolverOptions, require_known
from .arrays import Layout, colour_axis
from .keywords import (
    Amount,
    Array,
    Boundary,
    DenoiseKeywords,
    Given,
    Noise,
    PictureFile,
    PicturePrior,
    Values,
)
from .measurement import Measurement, Recording, Requested
from .noise import noise_model
from .physics.camera import Camera
from .pipeline.findings import RecipeSolution
from .pipeline.restore import restore
from .priors import as_prior, is_planar


@overload
def denoise(
    image: Given, *, return_solution: Literal[False] = False, **keywords: Unpack[DenoiseKeywords]
) -> Given: ...
@overload
def denoise(
    image: Given, *, return_solution: Literal[True], **keywords: Unpack[DenoiseKeywords]
) -> tuple[Given, RecipeSolution]: ...
@overload
def denoise(
    image: Given, *, return_solution: bool, **keywords: Unpack[DenoiseKeywords]
) -> Given | tuple[Given, RecipeSolution]: ...
@overload
def denoise(
    image: PictureFile,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[DenoiseKeywords],
) -> Array: ...
@overload
def denoise(
    image: PictureFile, *, return_solution: Literal[True], **keywords: Unpack[DenoiseKeywords]
) -> tuple[Array, RecipeSolution]: ...
def denoise(
    image: Values | PictureFile | Recording,
    *,
    prior: PicturePrior = "tv",
    weight: Amount | None = None,
    noise: Noise = None,
    robust: bool | None = None,
    boundary: Boundary = "unknown",
    channel_axis: int | None = None,
    mask: Values | None = None,
    background: Amount = 0.0,
    gain: Amount | None = None,
    read_noise: Amount | None = None,
    nonnegative: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """Remove noise: minimise ½‖x − image‖² + weight · prior(x).

    Args:
        image: A signal, picture or stack, laid out as for `deblur`. A tensor has two spatial axes,
            unless it has five dimensions or `spacing` says otherwise.
        prior: Any prior of `deblur`. The default is total variation, Σ‖∇x‖₂, with Neumann borders.
        weight: The weight of the prior: a number or `(N,)`. By default it follows from the noise.
        noise: The standard deviation or a map of it, `"poisson"` or `"impulse"`. By default it is
            Gaussian noise whose level is estimated.
        robust: True lets clipped pixels and outliers count less. False fits the plain Poisson
            likelihood to counts.

    The other arguments are as in `deblur`.

    Returns:
        The clean image as floats, in the shape and array type of `image`.

    >>> dr.denoise(torch.rand(3, 32, 32)).shape
    torch.Size([3, 32, 32])
    """
    require_known(denoise, options)
    ndim = None if spacing is None else len(spacing)
    layout = Layout.of(image, colour_axis(image, channel_axis), ndim, is_planar(prior))
    b, known = layout.values(mask)
    model = noise_model(noise, b, layout, background, gain, read_noise, robust)
    requested = Requested(weight, nonnegative, layout.spacing_or(spacing), tile, options)
    data = Measurement(b, known, Camera(boundary=boundary), model, requested, layout.source)
    return restore(data, as_prior(prior, b)).delivered(layout.restore, return_solution)
