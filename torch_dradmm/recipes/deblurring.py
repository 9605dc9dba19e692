"""`deblur`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import torch
from torch import Tensor

from .._srgb import to_linear, to_srgb
from .._tensors import choose_rows
from ..blind.choice import Finding
from ..solver.keywords import SolverOptions, require_known
from ..solver.solution import Solution
from .arrays import Layout, kernel_axes
from .camera import Camera
from .keywords import (
    Amount,
    Boundary,
    DeblurKeywords,
    Given,
    Noise,
    PicturePrior,
    Values,
)
from .measured_kernels import widths_to_pad
from .noise_choice import noise_model
from .priors import as_prior
from .restoration import Choices, delivered, restore
from .unknown_blur import caution, estimated, photograph_layout, refined, stacked


@overload
def deblur(
    image: Given,
    psf: Values | None = None,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[DeblurKeywords],
) -> Given: ...
@overload
def deblur(
    image: Given,
    psf: Values | None = None,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[DeblurKeywords],
) -> tuple[Given, Solution]: ...
@overload
def deblur(
    image: Given,
    psf: Values | None = None,
    *,
    return_solution: bool,
    **keywords: Unpack[DeblurKeywords],
) -> Given | tuple[Given, Solution]: ...
def deblur(
    image: Values,
    psf: Values | None = None,
    *,
    refine_psf: bool = False,
    psf_background: float | Literal["auto"] | None = None,
    linear: bool | None = None,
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
    """Undo a blur: minimise ½‖psf ∗ x − image‖² + weight · Σ‖∇x‖₂, or a variant of it.

    Args:
        image: A signal, picture or stack. A NumPy array follows scikit-image; a tensor is
            `([N,] [C,] *spatial)`. 8 and 16-bit integers are scaled to [0, 1]. A masked array
            brings its own mask, and a NumPy stack with a 2-D kernel is restored slice by slice.
        psf: The kernel, centred at `size // 2`; it is scaled to sum to 1. It may have a channel
            axis like the image's, or be a tensor `(N, C or 1, *size)`. Without it, each
            photograph's own is found by `estimate_psf`, and the certificate is for that.
        psf_background: The dark level under a measured `psf`, or `"auto"`. It is taken off,
            with the noise around the kernel's light.
        refine_psf: Take `psf` as a guess, and improve it from the picture.
        linear: Take the values as sRGB, and undo the blur in linear light. By default it does so
            only where it estimates the kernel of an 8-bit picture, and that fits better.
        prior: `"tv"`, `"tgv"`, `"smooth"`, `"wavelet"`, `"points"`, `"convex"`, `"learned"`, a
            weight file, a prox or a list of them, or any denoiser `(v, sigma)`.
        weight: The prior's weight, or one for each sample. By default it follows from the noise.
        noise: The standard deviation of Gaussian noise, or a map of it; by default estimated.
            `"poisson"` and `"impulse"` replace least squares by that likelihood or the ℓ1 norm.
        robust: Let clipped highlights and stray pixels go, by `prox.RobustLeastSquares`. By default
            it does, unless you state the objective with `weight`, `noise` or a prox.
        boundary: `"unknown"` solves for the scene outside the frame too; `"periodic"` wraps.
        channel_axis: The axis that holds the channels, if the image is not a batch.
        mask: True at the pixels to trust, False at missing ones, which may be NaN.
        background: With `noise="poisson"`, the mean value that is not due to the scene, or a map.
            For an 8 or 16-bit image, this and `noise` are counts from 1 up, and else fractions.
        gain: With `noise="poisson"`, the counts for one photon; by default estimated.
        read_noise: Likewise the noise, in counts, where there is only `background`.
        nonnegative: Keep the result at or above zero. By default it does for counts and stacks,
            unless you state the objective with `weight`, a numeric `noise` or a prox.
        spacing: The distance between samples along each axis, relative to one pixel.
        tile: Solve in overlapping tiles of at most this size, to bound the memory.
        return_solution: Also return the `Solution`, on the solver's own, larger grid. With
            `tile` it
            has no vectors, and its `residual`, `converged` and `iterations` are `(N, tiles)`.
        **options: `DRADMM`'s options; `rtol` is 1e-3, or up to 9e-3 with unknown borders.

    Returns:
        The sharp image as unclipped floats, of the kind and shape given.

    >>> blurred = np.random.default_rng(0).random((32, 40, 3))
    >>> dr.deblur(blurred, dr.kernels.disk(2), channel_axis=-1).shape
    (32, 40, 3)
    """
    require_known(deblur, options)
    if psf is None:
        layout = photograph_layout(image, channel_axis)
    else:
        layout = Layout.of(image, channel_axis, kernel_axes(image, psf, channel_axis))
    b, seen = layout.measurement(mask)
    chosen = as_prior(prior, b)
    if robust is None and (weight is not None or chosen.own_objective):
        robust = False
    model = noise_model(noise, b, layout, background, gain, read_noise, robust)
    choices = Choices(chosen, model, weight, nonnegative, spacing, tile, options)
    if psf is None and psf_background is not None:
        raise ValueError("psf_background= is for a measured kernel; pass that as psf.")
    kernel = (
        None if psf is None else layout.kernel(psf, b, 1, psf_background, boundary == "unknown")
    )
    camera, blur = Camera(kernel, boundary), None
    stated = weight is not None or model.is_stated() or chosen.own_objective
    if kernel is not None and layout.ndim == 3 and not stated:
        camera = replace(camera, padded_for=widths_to_pad(kernel))
    if camera.kernel is None or refine_psf:
        if linear is None and (weight is not None or noise is not None or chosen.own_objective):
            linear = False  # those are in the units of the values
        blur = _find_blur(b, seen, camera.kernel, linear, options.get("progress", False))
        camera = replace(camera, kernel=stacked(blur, b))
        choices = replace(choices, caution=caution(blur, b))
    lights = [bool(linear)] if blur is None else [each.linear for each in blur]
    x, described = restore(_converted(b, lights, to_linear), seen, camera, choices)
    result = _converted(x, lights, to_srgb), lambda: replace(described(), blur=blur)
    return delivered(layout, result, return_solution)


def _find_blur(
    b: Tensor, seen: Tensor | None, guess: Tensor | None, linear: bool | None, show: bool
) -> list[Finding]:
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in (b, guess)):
        raise ValueError(
            "No gradient passes through the estimate of a kernel. To hold it fixed, pass "
            "psf=dr.estimate_psf(image)."
        )
    if guess is None:
        return estimated(b, seen, None, "auto", linear, show)
    return refined(b, seen, guess, bool(linear), show)


def _converted(x: Tensor, rows: list[bool], curve: Callable[[Tensor], Tensor]) -> Tensor:
    return choose_rows(torch.tensor(rows, device=x.device), curve(x), x) if any(rows) else x
