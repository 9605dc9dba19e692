"""`inpaint`: filling in missing pixels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np

from ..solver.options import SolverOptions, require_known
from .arrays import Layout, colour_axis
from .keywords import (
    Amount,
    Array,
    Boundary,
    Given,
    Noise,
    PictureFile,
    PictureKeywords,
    PicturePrior,
    Values,
)
from .measurement import Measurement, Recording, Requested
from .noise import noise_model
from .noise.gaussian import Exact
from .physics.camera import Camera
from .pipeline.findings import RecipeSolution
from .pipeline.restore import restore
from .priors import as_prior, is_planar


@overload
def inpaint(
    image: Given,
    mask: Values | None = None,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[PictureKeywords],
) -> Given: ...
@overload
def inpaint(
    image: Given,
    mask: Values | None = None,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[PictureKeywords],
) -> tuple[Given, RecipeSolution]: ...
@overload
def inpaint(
    image: Given,
    mask: Values | None = None,
    *,
    return_solution: bool,
    **keywords: Unpack[PictureKeywords],
) -> Given | tuple[Given, RecipeSolution]: ...
@overload
def inpaint(
    image: PictureFile,
    mask: Values | None = None,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[PictureKeywords],
) -> Array: ...
@overload
def inpaint(
    image: PictureFile,
    mask: Values | None = None,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[PictureKeywords],
) -> tuple[Array, RecipeSolution]: ...
def inpaint(
    image: Values | PictureFile | Recording,
    mask: Values | None = None,
    *,
    prior: PicturePrior = "smooth",
    weight: Amount | None = None,
    noise: Noise = None,
    boundary: Boundary = "unknown",
    channel_axis: int | None = None,
    gain: Amount | None = None,
    read_noise: Amount | None = None,
    nonnegative: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """Fill in missing pixels: minimise ½‖mask · (x − image)‖² + weight · prior(x).

    Args:
        image: A signal, picture or stack, laid out as for `deblur`. Missing pixels may be NaN.
        mask: True where a pixel is known, which is the opposite of scikit-image's mask. It has the
            shape of the image or of its spatial axes. A masked array needs none.
        prior: Any prior of `deblur`. The default suits photographs; take `"tgv"` for drawings or
            strong noise.
        noise: As in `deblur`. `noise=0` keeps the known pixels exactly; by default their noise is
            estimated and removed.

    The other arguments are as in `deblur`.

    Returns:
        The complete image as floats, in the shape and array type of `image`.

    >>> dr.inpaint(np.array([1.0, np.nan, 1.0]), [True, False, True], noise=0).round(2)
    array([1., 1., 1.])
    """
    require_known(inpaint, options)
    ndim = None if spacing is None else len(spacing)
    layout = Layout.of(image, colour_axis(image, channel_axis), ndim, is_planar(prior))
    if mask is None and layout.valid is None and not isinstance(image, np.ma.MaskedArray):
        raise TypeError("inpaint needs mask=, True at the known pixels, or a masked array.")
    b, known = layout.values(mask)
    exact = isinstance(noise, int | float) and noise == 0
    model = noise_model(noise, b, layout, gain=gain, read_noise=read_noise)
    model = Exact(b.new_zeros(len(b))) if exact else model
    requested = Requested(weight, nonnegative, layout.spacing_or(spacing), tile, options)
    result = restore(
        Measurement(b, known, Camera(boundary=boundary), model, requested, layout.source),
        as_prior(prior, b),
    )
    if exact:
        result = replace(result, picture=b if known is None else b.where(known, result.picture))
    return result.delivered(layout.restore, return_solution)
