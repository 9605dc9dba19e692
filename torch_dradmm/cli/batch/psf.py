"""The kernel that `--psf` names."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ... import kernels
from ..._checks import require_finite
from ...io.formats.ome import IMMERSIONS
from ...io.kernel_files import PixelSizes, as_planes, read_grid, read_kernel
from ...io.picture import Picture, require_within
from ...kernels.measured import flaws, offset, without_background
from ...ops.blur import require_nonzero_sum
from ...ops.varying_blur import require_grid

_MAKERS: dict[str, tuple[Callable[..., torch.Tensor], tuple[int, ...], str]] = {
    "gaussian": (
        lambda *s: kernels.gaussian(s if len(s) > 1 else s[0]),
        (1, 2, 3),
        "SIGMA or gaussian:Z,Y,X",
    ),
    "disk": (kernels.disk, (1,), "RADIUS"),
    "motion": (kernels.motion, (1, 2), "LENGTH,ANGLE"),
}


WIDEFIELD = "widefield"
_LARGEST_PARAMETER = 500


_WIDTHS = {"gaussian": 8, "disk": 2, "motion": 1}  # of the array, in units of the parameter


def load_kernel(
    spec: str, key: str | None, center: bool, max_pixels: int, background: Any = None
) -> tuple[np.ndarray, PixelSizes, list[str]]:
    """The kernel as `(channels, depth, height, width)`, its pixels' size, and any warnings."""
    path, name = Path(spec), spec.partition(":")[0].lower()
    try:
        if not path.is_file() and name not in _MAKERS:
            raise ValueError(
                "There is no such file; give one, or gaussian:2, disk:4, motion:15,30 or widefield."
            )
        kernel, sizes = (
            read_kernel(path, key, max_pixels)
            if path.is_file()
            else (_made(name, spec, max_pixels), {})
        )
        kernel = kernel.astype(float)
        if not np.isfinite(kernel).all():
            raise ValueError("It contains NaN or Inf; replace those values.")
        kernel = kernel if background is None else without_background(kernel, background)
        require_nonzero_sum(torch.from_numpy(kernel), 3)
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(f"--psf {spec}: {error}") from error
    if center:
        kernel = np.roll(kernel, [-round(x) for x in offset(kernel)], (1, 2, 3))
    return kernel, sizes, [f"{flaw.finding} {flaw.command_remedy}" for flaw in flaws(kernel)]


def computed_kernel(options: Namespace, picture: Picture) -> np.ndarray:
    """The kernel of `--psf widefield` for each channel. Flags override the file's optics."""
    optics = dict(picture.optics)
    for name in ("numerical_aperture", "immersion_index", "sample_index"):
        optics |= {} if getattr(options, name) is None else {name: getattr(options, name)}
    if options.wavelength is not None:
        optics["wavelength"] = tuple(x * 1e-3 for x in options.wavelength)
    (_, channels, depth, *frame), (z, y, x) = picture.pixels.shape, picture.voxel_size or (0, 0, 0)
    if optics.get("numerical_aperture", 0) > IMMERSIONS["Water"]:  # only oil allows that
        optics.setdefault("immersion_index", IMMERSIONS["Oil"])
    # By default the stack starts at the cover glass, and the kernel is that of its middle.
    optics["depth"] = z * (depth - 1) / 2 if options.sample_depth is None else options.sample_depth
    if "sample_index" not in optics:
        if options.sample_depth:
            raise ValueError("--sample-depth needs --sample-index, such as 1.333 for water.")
        del optics["depth"]
    elif not optics["depth"] and options.sample_depth is None:
        raise ValueError("For a single plane, --sample-index needs --sample-depth.")
    known = {**optics, **({"voxel_size": True} if y and x and (z or depth == 1) else {})}
    needed = "numerical_aperture", "wavelength", "immersion_index", "voxel_size"
    if missing := [f"--{name.replace('_', '-')}" for name in needed if name not in known]:
        raise ValueError(f"Its file does not state the optics; give {' and '.join(missing)}.")
    wavelengths = optics.pop("wavelength")
    if len(wavelengths) not in (1, channels) or not all(0.1 < each < 3 for each in wavelengths):
        raise ValueError(
            f"--wavelength takes one in nanometres, or one for each of {channels} channels."
        )
    aperture, spacing = optics.pop("numerical_aperture"), (z or x, y, x)
    if x * aperture > 20 * min(wavelengths):
        raise ValueError(
            f"A pixel of {x:g} µm is no microscope's; give --voxel-size in micrometres."
        )
    # Each plane sheds as much light on any other, so the kernel spans the whole stack.
    slope = min(math.tan(math.asin(min(aperture / optics["immersion_index"], 1))), 1.2)
    reach = max((depth - 1) * z * slope, 4 * max(wavelengths) / aperture)
    sides = [
        2 * min(math.ceil(reach / step), (n - 1) // 2) + 1
        for step, n in zip((y, x), frame, strict=True)
    ]
    shape = (2 * depth - 1, *sides)
    return np.stack(
        [kernels.widefield(aperture, each, spacing, shape=shape, **optics) for each in wavelengths]
    )


def load_grid(options: Namespace) -> np.ndarray | None:
    """The grid of kernels in the file of `--psf`, or None if it holds a single kernel."""
    try:
        grid = read_grid(Path(options.psf), options.max_pixels)
        if grid is not None:
            require_finite(torch.from_numpy(grid), "It")
            require_grid(torch.from_numpy(grid))
            changed = options.center_psf or options.psf_background is not None or options.psf_key
            if changed or options.command != "deblur":
                raise ValueError("It is a grid, which only deblur takes, and only as it is.")
    except ValueError as error:
        raise ValueError(f"--psf {options.psf}: {error}") from error
    return grid


def _made(name: str, spec: str, max_pixels: int) -> np.ndarray:
    maker, counts, usage = _MAKERS[name]
    try:
        numbers = [float(part) for part in spec.partition(":")[2].split(",")]
    except ValueError:
        numbers = []
    sizes = numbers[:1] if name == "motion" else numbers
    if len(numbers) not in counts or not all(abs(size) <= _LARGEST_PARAMETER for size in sizes):
        raise ValueError(
            f"Write it as {name}:{usage}, with sizes up to {_LARGEST_PARAMETER} pixels."
        )
    sides = [_WIDTHS[name] * abs(size) + 1 for size in sizes]
    require_within(round(math.prod(sides * (2 if len(sides) == 1 else 1))), max_pixels)
    return as_planes(maker(*numbers).numpy(), channels_last=False)
