"""The last steps to a kernel: precise fits against quick restorations, which a network cleans."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._tone import ToneCurve
from ...models.estimator.polisher import KernelPolisher
from ...models.estimator.round import Estimate
from ...models.weights import load_model, shipped_path
from . import scales, shapes
from .fitting import Fitting
from .photographs import Photographs
from .pyramid import Rounds

# level ↦ the noise that each step assumes. At half the size a faint tail stands out from the noise.
NOISES = {1: (0.05, 0.04, 0.03, 0.02, 0.013), 0: (0.028, 0.02, 0.014, 0.01, 0.007)}
GROWTH = 1.5  # that a kernel has room for at half the size
_LEAST_TO_HALVE = 128  # pixels along a side
_NOTHING = 0.004  # an entry over a typical one


def polish(rounds: Rounds, start: Estimate) -> Tensor:
    """The kernels, centred on the largest support."""

    def regrown(group: Rounds, old: Estimate) -> Tensor:
        return halfway(old.kernel, polished(group.photographs, old.tone, halved(old.kernel), 1))

    def finished(group: Rounds, old: Estimate) -> Tensor:
        kernel = polished(group.photographs, old.tone, old.kernel)
        return shapes.centred(kernel, scales.SUPPORTS[-1])

    if min(rounds.photographs.frame) >= _LEAST_TO_HALVE:
        start = Estimate(rounds.by_support(start, 0, 1, regrown, GROWTH), start.tone)
    return rounds.by_support(start, 0, 1, finished)


def halved(kernel: Tensor) -> Tensor:
    side = next(side for side in scales.SUPPORTS if side >= kernel.shape[-1] // 2 + 4)
    return shapes.resampled(kernel, 0.5, side)


def halfway(kernel: Tensor, half: Tensor) -> Tensor:
    """From a kernel to its polish at half the size, which lacks the finest detail."""
    side = scales.SUPPORTS[-1]
    return (shapes.framed(kernel, side // 2) + shapes.resampled(half, 2, side)) / 2


def trimmed(kernel: Tensor) -> Tensor:
    unit = kernel.square().sum((2, 3), keepdim=True)
    return shapes.normalised(kernel * (kernel > _NOTHING * unit))


def polisher(like: Tensor) -> KernelPolisher:
    model = load_model(shipped_path("polish"), like)
    assert isinstance(model, KernelPolisher)
    return model


def polished(
    photographs: Photographs,
    tone: ToneCurve,
    kernel: Tensor,
    level: int = 0,
    noises: Sequence[float] | None = None,
) -> Tensor:
    fitting, model = Fitting.of(photographs, tone, kernel, level), polisher(kernel)
    with torch.autocast(kernel.device.type, enabled=False):
        for noise in noises or NOISES[level]:
            kernel = trimmed(model(fitting.fits(kernel, noise))[0])
    return kernel


def forecast(photographs: Photographs, tone: ToneCurve, kernel: Tensor) -> Tensor:
    """`(N, 2)`: what `KernelPolisher` expects of these kernels."""
    with torch.autocast(kernel.device.type, enabled=False):
        return polisher(kernel)(
            Fitting.of(photographs, tone, kernel, 0).fits(kernel, NOISES[0][2])
        )[1]
