"""`deblur`: deconvolution with a known, a guessed or an unknown kernel."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

from torch import Tensor

from .._checks import checked_together
from ..kernels.measured import widths_to_pad
from ..ops import Blur, LinearOperator, VaryingBlur
from ..ops.blur import require_fit
from ..ops.space import Space
from ..ops.varying_blur import middle_of, require_grid
from ..solver.options import SolverOptions, require_known
from .arrays import Layout, colour_axis, companion, kernel_axes
from .files import kernel_for, opened
from .keywords import (
    Amount,
    Array,
    Boundary,
    DeblurKeywords,
    Given,
    Noise,
    PictureFile,
    PicturePrior,
    Values,
)
from .measurement import Measurement, Recording, Requested
from .noise import noise_model
from .physics.any_operator import AnyOperator, fitted_operator
from .physics.base import Physics
from .physics.camera import BlurField, Camera
from .pipeline.findings import RecipeSolution, Restoration
from .pipeline.photographs import Knowledge, restore_photographs
from .pipeline.region import blended, region_mask, restored_within
from .priors import as_prior
from .priors.trained import is_square
from .unknown_blur import photograph_layout


@overload
def deblur(
    image: Given,
    psf: Values | os.PathLike[str] | LinearOperator | None = None,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[DeblurKeywords],
) -> Given: ...
@overload
def deblur(
    image: Given,
    psf: Values | os.PathLike[str] | LinearOperator | None = None,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[DeblurKeywords],
) -> tuple[Given, RecipeSolution]: ...
@overload
def deblur(
    image: Given,
    psf: Values | os.PathLike[str] | LinearOperator | None = None,
    *,
    return_solution: bool,
    **keywords: Unpack[DeblurKeywords],
) -> Given | tuple[Given, RecipeSolution]: ...
@overload
def deblur(
    image: PictureFile,
    psf: Values | os.PathLike[str] | LinearOperator | None = None,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[DeblurKeywords],
) -> Array: ...
@overload
def deblur(
    image: PictureFile,
    psf: Values | os.PathLike[str] | LinearOperator | None = None,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[DeblurKeywords],
) -> tuple[Array, RecipeSolution]: ...
def deblur(
    image: Values | PictureFile | Recording,
    psf: Values | os.PathLike[str] | LinearOperator | None = None,
    *,
    region: Values | slice | tuple[slice, ...] | None = None,
    strength: Amount = 1.0,
    refine_psf: bool = False,
    psf_background: float | Literal["auto"] | None = None,
    linear: bool | None = None,
    prior: PicturePrior | None = None,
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
    """Undo a blur: minimise fit(psf ∗ x, image) + weight · prior(x).

    By default the fit is least squares that tolerates clipped pixels and outliers, and the prior is
    total variation, Σ‖∇x‖₂. Whatever you leave out is estimated. An argument changes only what it
    names, so a value that you pass back from the solution gives the same result. `robust=False,
    linear=False` gives the textbook fit ½‖psf ∗ x − image‖².

    Args:
        image: A signal, picture or stack. A NumPy array follows scikit-image, and a tensor is
            `([N,] [C,] *spatial)`; `(H, W, 3)` is RGB. 8 and 16-bit integers are scaled to [0, 1].
            A masked array brings its own mask, and a NumPy stack with a 2-D kernel is restored
            slice by slice. It may also be a path, a PIL image or what `io.read` returns.
        psf: The kernel or its file, centred at `size // 2`; it is scaled to sum to 1. It may have a
            channel axis like the image's, or be a tensor `(N, C or 1, *size)`. If it is None, the
            blur of each photograph is estimated. A `VaryingBlur` gives a grid of kernels. Any other
            operator from pictures to pictures is the whole forward model, borders included, except
            that a `Blur` which sums to 1 counts as its kernel.
        region: Restore only this part, and look only there for its blur: a mask, or slices such as
            `np.s_[40:300, 100:350]`.
        strength: The share of the restoration in the result, from 0 to 1; the rest is the input.
        refine_psf: Take `psf` as a guess, and improve it from the picture.
        psf_background: The dark level under a measured `psf`, or `"auto"`. It is subtracted, and
            the noise around the kernel is removed.
        linear: Undo the blur in linear light, before the camera's tone curve. The curve is
            estimated for an 8-bit picture, and is sRGB otherwise. By default this is done if an
            8-bit picture shows a curve.
        prior: `"tv"`, `"tgv"`, `"smooth"`, `"wavelet"`, `"points"`, `"convex"`, `"learned"`, a
            weight file, a prox or a list of them, or any denoiser `(v, sigma)`. The default is
            `"tv"`. With no `psf` and Gaussian noise of one level it is `"learned"`, which has no
            certificate.
        weight: The weight of the prior: a number or `(N,)`. By default it follows from the noise. A
            trained prior reads it on the scale of TV's weight.
        noise: The standard deviation of Gaussian noise: a number, `(N,)` or a map. By default it is
            estimated. `"poisson"` fits photon counts, and `"impulse"` uses the ℓ1 norm.
        robust: By default the fit allows for the faults of real detectors: clipped pixels, outliers
            and bars around a video frame or, for counts, a camera's gain and read noise. False fits
            plain least squares or the plain Poisson likelihood.
        boundary: `"unknown"` also solves for the scene outside the frame; `"periodic"` wraps.
        channel_axis: The axis that holds the channels, if the image is not a batch.
        mask: True at the pixels to trust, and False at missing ones, which may be NaN.
        background: With `noise="poisson"`, the mean value that is not due to the scene: a number or
            a map. For an 8 or 16-bit image, this and `noise` are counts if they are 1 or more, and
            otherwise fractions of full scale.
        gain: With `noise="poisson"`, the counts for one photon; by default estimated.
        read_noise: With `noise="poisson"`, the noise in the dark, in counts; by default estimated.
        nonnegative: Keep the result at or above zero. By default this is done for counts, stacks
            and linear light.
        spacing: The distance between samples along each axis. `weight` is in that unit of length.
        tile: Solve in overlapping tiles of at most this size, to bound the memory.
        return_solution: Also return a `RecipeSolution`, with the certificate and all that was
            estimated. With `tile` it has no vectors, and its `residual`, `converged` and
            `iterations` are `(N, tiles)`.
        **options: The options of `DRADMM`. `rtol` is 1e-3, up to 9e-3 with unknown borders, and
            3e-2 for a roll that was estimated.

    Returns:
        The sharp image as unclipped floats, in the shape and array type of `image`.

    >>> blurred = np.random.default_rng(0).random((32, 40, 3))
    >>> dr.deblur(blurred, dr.kernels.disk(2)).shape
    (32, 40, 3)
    """
    require_known(deblur, options)
    image = opened(image)
    psf = kernel_for(image, psf)
    channel_axis = colour_axis(image, channel_axis)
    if psf is None:
        layout = photograph_layout(image, channel_axis)
    elif isinstance(psf, LinearOperator):
        ndim = 2 if isinstance(psf, VaryingBlur) else None if spacing is None else len(spacing)
        layout = Layout.of(image, channel_axis, ndim)
    else:
        layout = Layout.of(image, channel_axis, kernel_axes(image, psf, channel_axis))
    with checked_together():
        b, known = layout.values(mask)
        given = psf.kernel if isinstance(psf, Blur) and _sums_to_one(psf.kernel) else psf
        kernel = None
        if not (given is None or isinstance(given, LinearOperator)):
            kernel = layout.kernel(given, b, 1, psf_background, boundary == "unknown")
    knowledge: Knowledge = "nothing" if psf is None else "guess" if refine_psf else "kernel"
    requested = Requested(weight, nonnegative, layout.spacing_or(spacing), tile, options)
    model = noise_model(noise, b, layout, background, gain, read_noise, robust, blurred=True)
    if prior is None:
        prior = default_prior(psf is None, model.gaussian, spacing)
    physics: Physics = Camera(boundary=boundary)
    if kernel is not None:
        padded_for = widths_to_pad(kernel) if layout.ndim == 3 else None
        physics = Camera(kernel, 1, boundary, padded_for=padded_for)
    elif isinstance(psf, VaryingBlur):
        if refine_psf or psf_background is not None:
            raise ValueError("refine_psf= and psf_background= are for one kernel, not for a grid.")
        field = _field(psf, b)
        physics = Camera(middle_of(field.grid)[:, None], 1, boundary, field=field)
    elif isinstance(psf, LinearOperator):
        if refine_psf or psf_background is not None or tile is not None:
            raise ValueError(
                "refine_psf=, psf_background= and tile= need a kernel, not an operator."
            )
        physics, measured = AnyOperator.of(fitted_operator(psf, b), b)
        if not measured.all():
            b, known = b * measured, measured if known is None else known & measured
    elif psf_background is not None:
        raise ValueError("psf_background= is for a measured kernel; pass that as psf.")
    data = Measurement(b, known, physics, model, requested, layout.source)
    model_prior, linear = as_prior(prior, b), False if layout.source.linear else linear
    inside = None if region is None else region_mask(region, layout, b)

    def restored(part: Measurement, searched: Tensor | None = None) -> Restoration:
        return restore_photographs(part, model_prior, knowledge, linear, searched)

    if inside is None or knowledge == "kernel" or b.ndim != 4:
        result = restored(data)
    else:
        result = restored_within(data, inside, restored)
    if inside is not None or not (isinstance(strength, int | float) and strength == 1):
        result = blended(result, data, inside, strength)
    return result.delivered(layout.restore, return_solution)


def default_prior(
    blind: bool, gaussian: bool, spacing: Sequence[float] | None = None
) -> Literal["tv", "learned"]:
    """The learned prior if the kernel is to be estimated, since little is then left to certify.

    It was trained for `gaussian` noise of one level on square pixels; anything else gets TV.
    """
    return "learned" if blind and gaussian and is_square(spacing) else "tv"


def _field(blur: VaryingBlur, b: Tensor) -> BlurField:
    grid = companion(blur.grid, b, "The grid")
    grid = Space.of(b).rows(grid if grid.ndim == 5 else grid[None], "The grid")
    require_grid(blur.grid)
    require_fit(tuple(grid.shape[-2:]), tuple(b.shape[2:]))
    return BlurField(grid / grid.sum((-2, -1), keepdim=True), tuple(b.shape[2:]))


def _sums_to_one(kernel: Tensor) -> bool:
    """Whether the kernel sums to 1, for each sample and channel if it has those axes."""
    sums = kernel.detach().flatten(2 * (kernel.ndim > 3)).sum(-1)
    return bool(((sums - 1).abs() < 1e-4).all())
