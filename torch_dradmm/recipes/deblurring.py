"""`deblur`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .arrays import Layout, kernel_axes
from .camera import Camera
from .noise_models import noise_model
from .priors import as_prior
from .restoration import Choices, delivered, restore


def deblur(
    image: Any,
    psf: Any,
    *,
    prior: Any = "tv",
    weight: Any = None,
    noise: Any = None,
    robust: bool | None = None,
    boundary: str = "unknown",
    channel_axis: int | None = None,
    mask: Any = None,
    background: Any = 0.0,
    nonnegative: bool = False,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """Undo a known blur: minimise ½‖psf ∗ x − image‖² + weight · Σ‖∇x‖₂, or a variant of it.

    Args:
        image: A signal, picture or stack. A NumPy array follows scikit-image; a tensor is
            `([N,] [C,] *spatial)`. 8 and 16-bit integers are scaled to [0, 1]. A masked array
            brings its own mask, and a NumPy stack with a 2-D kernel is restored slice by slice.
        psf: The kernel, centred at `size // 2`; it is scaled to sum to 1. It may have a channel
            axis like the image's, or be a tensor `(N, C or 1, *size)`.
        prior: `"tv"`, `"tgv"`, `"smooth"`, `"wavelet"`, `"convex"`, `"learned"`, a weight file, a
            prox or a list of them, or any denoiser `(v, sigma)`. TV and TGV couple the channels.
        weight: The prior's weight, or one for each sample. By default it follows from the noise.
        noise: The standard deviation of Gaussian noise, by default estimated; or `"poisson"` or
            `"impulse"`, which replace least squares by the Poisson likelihood or the ℓ1 norm.
        robust: Let clipped highlights and stray pixels go, by `prox.RobustLeastSquares`. By default
            it does, unless you state the objective with `weight`, `noise` or a prox.
        boundary: `"unknown"` solves for the scene outside the frame too; `"periodic"` wraps.
        channel_axis: The axis that holds the channels, if the image is not a batch.
        mask: True at the pixels to trust, False at missing ones, which may be NaN.
        background: The mean count that is not due to the scene, with `noise="poisson"`.
        nonnegative: Constrain the result to be non-negative.
        spacing: The distance between samples along each axis, relative to one pixel.
        tile: Solve in overlapping tiles of at most this size, to bound the memory.
        return_solution: Also return the `Solution`, on the solver's own, larger grid.
        **options: `DRADMM`'s options; `rtol` is 1e-3, or up to 6e-3 with unknown borders.

    Returns:
        The sharp image as unclipped floats, of the kind and shape given.

    >>> blurred = np.random.default_rng(0).random((32, 40, 3))
    >>> dr.deblur(blurred, dr.kernels.disk(2), channel_axis=-1).shape
    (32, 40, 3)
    """
    layout = Layout.of(image, channel_axis, kernel_axes(image, psf, channel_axis))
    b, seen = layout.measurement(mask)
    chosen = as_prior(prior, b)
    if robust is None and (weight is not None or chosen.own_objective):
        robust = False
    model = noise_model(noise, b, background, robust)
    choices = Choices(chosen, model, weight, nonnegative, spacing, tile, options)
    camera = Camera(layout.kernel(psf, b), boundary)
    return delivered(layout, restore(b, seen, camera, choices), return_solution)
