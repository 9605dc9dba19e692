"""Signs that a kernel was stored in another way than the recipes expect."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._warnings import ModelWarning, warn

_LEAST_SHELL = 4  # values, for a level to be read off them
_HARMFUL_PEDESTAL = 0.08  # of the kernel's sum


class KernelWarning(ModelWarning):
    """The command gives these once, in its own words, and not for each file."""


@dataclass(frozen=True)
class Flaw:
    finding: str
    in_python: str  # the remedy
    in_the_command: str


def offset(kernel: np.ndarray) -> list[float]:
    """From the middle of `(C, *size)` to its centre of mass, which may wrap around the corner."""
    return [
        float(np.average(np.arange(len(mass)), weights=np.roll(mass, turn))) - turn - len(mass) // 2
        for mass in _profiles(kernel)
        for turn in [len(mass) // 2 * _wraps(mass)]
    ]


def _profiles(kernel: np.ndarray) -> list[np.ndarray]:
    mass = np.abs(kernel - pedestal(kernel))
    return [mass.sum(tuple(set(range(mass.ndim)) - {axis})) for axis in range(1, mass.ndim)]


def _wraps(mass: np.ndarray) -> bool:
    """Whether it is hollow, with its peak at the ends."""
    ends, middle = min(mass[0], mass[-1]), mass[len(mass) // 2]
    return bool(ends > 100 * middle or (mass.argmax() == 0 and ends > 8 * middle))


def pedestal(kernel: np.ndarray) -> float:
    """The constant level under `(C, *size)`, or 0. True wings keep falling; a box has no peak."""
    values = kernel.mean(0).squeeze()
    places = np.meshgrid(*[np.linspace(-1, 1, size) for size in values.shape], indexing="ij")
    order = np.argsort(sum(np.square(place) for place in places), None, kind="stable")
    fifth = len(order) // 5
    if fifth < _LEAST_SHELL:
        return 0.0
    outward = values.ravel()[order]
    middle, rim = np.median(outward[2 * fifth : 3 * fifth]), np.median(outward[-fifth:])
    flat = abs(middle - rim) < 0.2 * abs(rim)
    if not (flat and rim and values.max() > 3 * abs(rim)):
        return 0.0
    # A widefield kernel's cones are flat too, but between them it is dark.
    for axis in range(values.ndim):
        values = (values + np.roll(values, 1, axis) + np.roll(values, -1, axis)) / 3
    return float(rim) if np.quantile(values / rim, 0.1) > 0.3 else 0.0


def flaws(kernel: np.ndarray) -> list[Flaw]:
    """What looks wrong with one kernel `(C, *size)`."""
    found, level = [], pedestal(kernel)
    share = abs(level * kernel.size / kernel.sum())
    if share > _HARMFUL_PEDESTAL:
        finding = (
            f"The kernel stands on a pedestal of {level:.3g}, such as a camera's dark level, which "
            f"makes up {share:.0%} of its sum."
        )
        found.append(Flaw(finding, 'Pass psf_background="auto".', "Add --psf-background auto."))
    shift = offset(kernel)
    sizes = zip(shift, kernel.shape[1:], strict=True)
    if any(abs(x) > min(max(size / 4, 1.5), 16) for x, size in sizes):
        finding = f"The kernel is far off centre, by {max(map(abs, shift)):.0f} pixels"
        if any(map(_wraps, _profiles(kernel))):
            finding += ": its origin seems to be in a corner, as for an FFT."
            remedy = "Pass np.fft.fftshift(psf)."
        else:
            finding += ", which shifts the result."
            back, axes = tuple(-round(x) for x in shift), tuple(range(len(shift)))
            remedy = f"If that is not meant, pass np.roll(psf, {back}, {axes})."
        found.append(Flaw(finding, remedy, "If that is not meant, add --center-psf."))
    return found


def warn_of_flaws(kernels: Tensor) -> None:
    """Warn about the first of `(N, C, *size)` that looks wrong."""
    for index, kernel in enumerate(kernels.numpy(force=True)):
        found = flaws(kernel)
        for flaw in found:
            where = f" (sample {index})" if len(kernels) > 1 else ""
            warn(KernelWarning(f"{flaw.finding} {flaw.in_python}{where}"))
        if found:
            return
