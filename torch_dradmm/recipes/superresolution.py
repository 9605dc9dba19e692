"""`superresolve`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

from .._checks import require_count
from ..solver.options import SolverOptions, require_known
from ..solver.solution import Solution
from .arrays import Layout, kernel_axes
from .keywords import Amount, Boundary, Given, Noise, PicturePrior, SuperresolveKeywords, Values
from .measurement import Explicit, Measurement
from .noise import noise_model
from .physics.camera import Camera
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
) -> tuple[Given, Solution]: ...
@overload
def superresolve(
    image: Given, factor: int, *, return_solution: bool, **keywords: Unpack[SuperresolveKeywords]
) -> Given | tuple[Given, Solution]: ...
def superresolve(
    image: Values,
    factor: int,
    *,
    psf: Values | None = None,
    prior: PicturePrior = "tgv",
    weight: Amount | None = None,
    noise: Noise = None,
    boundary: Boundary = "unknown",
    channel_axis: int | None = None,
    mask: Values | None = None,
    nonnegative: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """Enlarge each spatial axis by the whole number `factor`.

    By default each pixel given is the mean of a block of pixels of the result. With `psf`, sampled
    on the fine grid, it is `(psf ∗ x)[::factor, ::factor]`. The prior is TGV, which interpolates
    better than TV. Its other keywords mean what those of `deblur` do.

    >>> dr.superresolve(torch.rand(16, 20), 2).shape
    torch.Size([32, 40])
    """
    require_known(superresolve, options)
    require_count(factor, "factor")
    ndim = None if spacing is None else len(spacing)
    layout = Layout.of(
        image, channel_axis, ndim if psf is None else kernel_axes(image, psf, channel_axis)
    )
    b, known = layout.values(mask)
    if psf is None:
        block = b.new_full([1, 1] + [factor] * layout.ndim, factor**-layout.ndim)
        camera = Camera(block, factor, boundary, offset=(factor - 1) // 2)
    else:
        camera = Camera(layout.kernel(psf, b, factor), factor, boundary)
    explicit = Explicit(prior, weight, noise, nonnegative, spacing, tile, options)
    data = Measurement(b, known, camera, noise_model(noise, b, layout), explicit)
    return restore(data, as_prior(prior, b)).delivered(layout.restore, return_solution)
