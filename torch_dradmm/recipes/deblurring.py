"""`deblur`."""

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
from .measurement import Explicit, Measurement, Recording
from .noise import noise_model
from .physics.any_operator import AnyOperator, fitted_operator
from .physics.base import Physics
from .physics.camera import BlurField, Camera
from .pipeline.findings import RecipeSolution
from .pipeline.photographs import Knowledge, restore_photographs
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
    """Undo a blur: minimise ½‖psf ∗ x − image‖² + weight · Σ‖∇x‖₂, or a variant of it.

    Args:
        image: A signal, picture or stack; or a path, a PIL image or what `io.read` returns, whose
            axes, spacing and valid pixels are then known. A NumPy array follows scikit-image; a
            tensor is `([N,] [C,] *spatial)`. 8 and 16-bit integers are scaled to [0, 1]. A masked
            array brings its own mask, and a NumPy stack with a 2-D kernel is restored slice by
            slice.
        psf: The kernel or its file, centred at `size // 2`; it is scaled to sum to 1. It may have a
            channel axis like the image's, or be a tensor `(N, C or 1, *size)`. Without it, each
            photograph's own is found by `estimate_psf`, and the certificate is for that. It may
            also be any of `ops` from pictures to pictures, which then is the whole model, borders
            included. But a lone `Blur` that sums to 1 stands for its kernel, and so does a
            `VaryingBlur` for its grid of them.
        psf_background: The dark level under a measured `psf`, or `"auto"`. It is taken off,
            with the noise around the kernel's light.
        refine_psf: Take `psf` as a guess, and improve it from the picture.
        linear: Undo the blur in linear light, behind a camera's tone curve. That is estimated for
            an 8-bit picture, and else sRGB. By default it does so for an 8-bit picture that shows a
            curve, unless you state the objective.
        prior: `"tv"`, `"tgv"`, `"smooth"`, `"wavelet"`, `"points"`, `"convex"`, `"learned"`, a
            weight file, a prox or a list of them, or any denoiser `(v, sigma)`. By default it is
            `"tv"`, but with no `psf` it is `"learned"`, which has no certificate, unless you give
            something that only `"tv"` takes, such as `weight`, `noise` or `rtol`.
        weight: The prior's weight, or one for each sample. By default it follows from the noise.
        noise: The standard deviation of Gaussian noise, or a map of it; by default estimated.
            `"poisson"` and `"impulse"` replace least squares by that likelihood or the ℓ1 norm.
        robust: Let clipped highlights and outliers go, by `prox.RobustLeastSquares`. By default
            it does, unless you state the objective with `weight`, `noise` or a prox.
        boundary: `"unknown"` solves for the scene outside the frame too; `"periodic"` wraps.
        channel_axis: The axis that holds the channels, if the image is not a batch.
        mask: True at the pixels to trust, False at missing ones, which may be NaN.
        background: With `noise="poisson"`, the mean value that is not due to the scene, or a map.
            For an 8 or 16-bit image, this and `noise` are counts from 1 up, and else fractions.
        gain: With `noise="poisson"`, the counts for one photon; by default estimated.
        read_noise: Likewise the noise, in counts, where there is only `background`.
        nonnegative: Keep the result at or above zero. By default it does for counts, stacks and
            linear light, unless you state the objective with `weight`, a numeric `noise` or a prox.
        spacing: The distance between samples along each axis. Without a `weight`, only their
            ratios count.
        tile: Solve in overlapping tiles of at most this size, to bound the memory.
        return_solution: Also return the `Solution`, on the solver's own, larger grid. With
            `tile` it has no vectors, and its `residual`, `converged` and `iterations` are
            `(N, tiles)`.
        **options: `DRADMM`'s options; `rtol` is 1e-3, or up to 9e-3 with unknown borders.

    Returns:
        The sharp image as unclipped floats, of the kind and shape given.

    >>> blurred = np.random.default_rng(0).random((32, 40, 3))
    >>> dr.deblur(blurred, dr.kernels.disk(2), channel_axis=-1).shape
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
    explicit = Explicit(weight, nonnegative, layout.spacing_or(spacing), tile, options)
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
    data = Measurement(b, known, physics, model, explicit, layout.source)
    result = restore_photographs(
        data, as_prior(prior, b), knowledge, False if layout.source.linear else linear
    )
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
    """For each sample and channel, if it has such axes."""
    sums = kernel.detach().flatten(2 * (kernel.ndim > 3)).sum(-1)
    return bool(((sums - 1).abs() < 1e-4).all())
