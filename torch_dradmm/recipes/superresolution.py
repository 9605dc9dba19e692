"""`superresolve`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._checks import require_count
from .arrays import Layout, kernel_axes
from .camera import Camera
from .noise_choice import noise_model
from .priors import as_prior
from .restoration import Choices, delivered, restore


def superresolve(
    image: Any,
    factor: int,
    *,
    psf: Any = None,
    prior: Any = "tgv",
    weight: Any = None,
    noise: Any = None,
    boundary: str = "unknown",
    channel_axis: int | None = None,
    mask: Any = None,
    nonnegative: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """Enlarge each spatial axis by the whole number `factor`.

    By default each pixel given is the mean of a block of pixels of the result. With `psf`, sampled
    on the fine grid, it is `(psf ∗ x)[::factor, ::factor]`. The prior is TGV, which interpolates
    better than TV. Shapes and the other keywords are those of `denoise`.

    >>> dr.superresolve(torch.rand(16, 20), 2).shape
    torch.Size([32, 40])
    """
    require_count(factor, "factor")
    ndim = None if spacing is None else len(spacing)
    layout = Layout.of(
        image, channel_axis, ndim if psf is None else kernel_axes(image, psf, channel_axis)
    )
    b, seen = layout.measurement(mask)
    if psf is None:
        block = b.new_full([1, 1] + [factor] * layout.ndim, factor**-layout.ndim)
        camera = Camera(block, boundary, factor, offset=(factor - 1) // 2)
    else:
        camera = Camera(layout.kernel(psf, b, factor), boundary, factor)
    model = noise_model(noise, b, layout)
    choices = Choices(as_prior(prior, b), model, weight, nonnegative, spacing, tile, options)
    return delivered(layout, restore(b, seen, camera, choices), return_solution)
