"""`inpaint`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .arrays import Layout
from .camera import Camera
from .restoration import Choices, restore


def inpaint(
    image: Any,
    mask: Any,
    *,
    prior: Any = "smooth",
    weight: Any = None,
    noise: Any = None,
    boundary: str = "unknown",
    channel_axis: int | None = None,
    nonnegative: bool = False,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    return_solution: bool = False,
    **options: Any,
) -> Any:
    """Fill in the pixels at which `mask` is False; they may hold anything, even NaN.

    `mask` has the shape of the image or of its spatial axes, and is True where a pixel is known:
    the opposite of the mask of scikit-image. `noise=0` keeps the known pixels exactly; by default
    their noise is estimated and removed. The default prior suits photographs; for drawings, or
    much noise, take `"tgv"`. Shapes and the other keywords are those of `denoise`.

    >>> dr.inpaint(np.array([1.0, np.nan, 1.0]), [True, False, True], noise=0).round(2)
    array([1., 1., 1.])
    """
    layout = Layout.of(image, channel_axis, None if spacing is None else len(spacing))
    exact = isinstance(noise, int | float) and noise == 0
    choices = Choices(
        prior, weight, noise, nonnegative, spacing, tile, return_solution, options, exact=exact
    )
    return restore(layout, *layout.measurement(mask), Camera(None, boundary), choices)
