"""The tone curve of a photograph, from its kernel.

Light was blurred, and then the curve bent it. So the wrong curve leaves a trace of every strong
edge at the frequencies that the kernel does not pass. That trace keeps its sign when the edge's
contrast is reversed, which tells it from all that a prior leaves in the residual.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._tensors import choose_rows, magnitude_squared, ratio
from ..._tone import ToneCurve
from ...models.estimator.fits import roughness, transfer
from .photographs import Photographs, Sample

_HALFWAY, _USUAL = (1.6, 0.25), (2.35, 0.5)  # gamma and contrast
_SPREAD = (0.25, 0.45)  # of those among cameras
_PIXELS, _NOISE, _DIP = 320**2, 0.01, 0.04
_ABSORBED = 0.5  # the share of a wrong curve's trace that the restoration explains away
_INDEPENDENT = 100  # a residual weighs as so many values, since the restoration errs all over it


def curvature(photographs: Photographs, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """A correlation that is above 0 for a camera's usual curve, and not for linear values. And the
    size of that curve's trace over the residual's, which says how much of it to expect."""
    halfway, linear, usual = (ToneCurve.of(kernel, *each) for each in (_HALFWAY, (), _USUAL))
    residual, (of_none, of_usual) = _traces(photographs, kernel, halfway, [linear, usual])
    trace = of_usual - of_none
    size, unit = trace.norm(dim=1), residual.norm(dim=1)
    return ratio((residual * trace).sum(1), size * unit), ratio(size, unit).clamp(max=1)


def usual_curve(like: Tensor) -> ToneCurve:
    return ToneCurve.of(like, *_USUAL)


def camera_curve(photographs: Photographs, kernel: Tensor) -> ToneCurve:
    """One step of Gauss and Newton's method from the usual curve, with that as its prior."""
    usual, spread = kernel.new_tensor(_USUAL), kernel.new_tensor(_SPREAD)
    others = [(_USUAL[0] + _SPREAD[0], _USUAL[1]), (_USUAL[0], _USUAL[1] + _SPREAD[1])]
    curves = [ToneCurve.of(kernel, *each) for each in (_USUAL, *others)]
    residual, traces = _traces(photographs, kernel, curves[0], curves[1:])
    unit = _INDEPENDENT**0.5 / (residual.norm(dim=1, keepdim=True) + 1e-12)
    design = (1 - _ABSORBED) * torch.stack(traces, 1) * unit[..., None]
    normal = design @ design.mT + torch.eye(2, device=kernel.device)
    step = torch.linalg.solve_ex(normal, design @ (residual * unit)[..., None])[0][..., 0]
    gamma, contrast = (usual + spread * step.clamp(-2.5, 2.5)).T
    return ToneCurve(gamma, contrast.relu())


def curve_where(curved: Tensor, photographs: Photographs, kernel: Tensor) -> ToneCurve:
    linear = ToneCurve.of(kernel)
    return (
        choose_rows(curved, camera_curve(photographs, kernel), linear) if curved.any() else linear
    )


def _traces(
    photographs: Photographs, kernel: Tensor, tone: ToneCurve, others: list[ToneCurve]
) -> tuple[Tensor, list[Tensor]]:
    """In the kernel's dips: the residual under `tone`, and what each other curve would explain."""
    sample = Sample.of(photographs, tone, kernel.shape[-1], _PIXELS)
    spread, rough = transfer(kernel, sample.grid), roughness(sample.grid, kernel)
    passed = magnitude_squared(spread)
    dips = _DIP * rough / (passed + _DIP * rough) * torch.exp(-0.7 * rough)
    counted = sample.mask & (sample.filtered(sample.clipped.to(kernel.dtype), passed) < 0.003)
    sharp = tone.to_values(sample.restored(kernel, _NOISE).relu())

    def photographed(curve: ToneCurve) -> Tensor:
        return curve.to_values(sample.filtered(curve.to_light(sharp), spread))

    def in_dips(x: Tensor) -> Tensor:
        return (sample.filtered(x * counted, dips) * counted).flatten(1)

    expected = photographed(tone)
    return in_dips(sample.values - expected), [in_dips(photographed(c) - expected) for c in others]
