"""`denoise`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .arrays import Layout
from .camera import Camera
from .noise_choice import noise_model
from .priors import as_prior
from .restoration import Choices, delivered, restore


def denoise(
    image: Any,
    *,
    prior: Any = "tv",
    weight: Any = None,
    noise: Any = None,
    boundary: str = "unknown",
    channel_axis: int | None = None,
    mask: Any = None,
    background: Any = 0.0,
    gain: Any = None,
    read_noise: Any = None,
    nonnegative: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """Remove noise: minimise ½‖x − image‖² + weight · Σ‖∇x‖₂, with Neumann borders.

    Shapes and keywords are those of `deblur`. A tensor has two spatial axes, unless it has five
    dimensions or `spacing` says otherwise.

    >>> dr.denoise(torch.rand(3, 32, 32)).shape
    torch.Size([3, 32, 32])
    """
    layout = Layout.of(image, channel_axis, None if spacing is None else len(spacing))
    b, seen = layout.measurement(mask)
    model = noise_model(noise, b, layout, background, gain, read_noise)
    choices = Choices(as_prior(prior, b), model, weight, nonnegative, spacing, tile, options)
    return delivered(layout, restore(b, seen, Camera(None, boundary), choices), return_solution)
