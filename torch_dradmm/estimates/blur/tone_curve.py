"""The tone curve of a photograph, from its kernel.

Light was blurred, and then the curve bent it. So the wrong curve leaves a trace of every strong
edge at the frequencies that the kernel does not pass. That trace keeps its sign when the edge's
contrast is reversed, which tells it from all that a prior leaves in the residual.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._tensors import magnitude_squared, ratio
from ..._tone import ToneCurve
from ...models.estimator.fits import roughness, transfer
from .photographs import Photographs, Sample
from .pyramid import Rounds
from .scales import USUAL_CURVE

_HALFWAY, _USUAL = (1.6, 0.25), USUAL_CURVE  # gamma and contrast
_SIGMAS = (0.25, 0.45)  # their standard deviations among cameras
_PIXELS, _NOISE, _DIP = 320**2, 0.01, 0.04
_ABSORBED = 0.5  # the share of a wrong curve's trace that the restoration explains away
_INDEPENDENT = 100  # a residual weighs as so many values, since the restoration errs all over it


def curvature(photographs: Photographs, kernel: Tensor) -> Tensor:
    """`(N,)`: a correlation that is positive under a camera's curve, and negative under none."""
    halfway, linear, usual = (ToneCurve.of(kernel, *each) for each in (_HALFWAY, (), _USUAL))
    residual, (of_none, of_usual) = _traces(photographs, kernel, halfway, [linear, usual])
    trace = of_usual - of_none
    return ratio((residual * trace).sum(1), trace.norm(dim=1) * residual.norm(dim=1))


def fitted_curve(rounds: Rounds, kernel: Tensor) -> ToneCurve:
    """The curve of each picture that may have one, and none for the others."""
    if not rounds.curved.any():
        return ToneCurve.of(kernel)
    start = rounds.start(kernel)
    return rounds.allowed(
        rounds.by_support(start, 0, 1, lambda r, e: camera_curve(r.photographs, e.kernel))
    )


def camera_curve(photographs: Photographs, kernel: Tensor) -> ToneCurve:
    """One step of Gauss and Newton's method from the usual curve, with that as its prior."""
    usual, sigmas = kernel.new_tensor([_USUAL, _SIGMAS])
    others = [(_USUAL[0] + _SIGMAS[0], _USUAL[1]), (_USUAL[0], _USUAL[1] + _SIGMAS[1])]
    curves = [ToneCurve.of(kernel, *each) for each in (_USUAL, *others)]
    residual, traces = _traces(photographs, kernel, curves[0], curves[1:])
    unit = _INDEPENDENT**0.5 / (residual.norm(dim=1, keepdim=True) + 1e-12)
    design = (1 - _ABSORBED) * torch.stack(traces, 1) * unit[..., None]
    normal = design @ design.mT + torch.eye(2, device=kernel.device)
    step = torch.linalg.solve_ex(normal, design @ (residual * unit)[..., None])[0][..., 0]
    gamma, contrast = (usual + sigmas * step.clamp(-2.5, 2.5)).T
    return ToneCurve(gamma, contrast.relu())


def _traces(
    photographs: Photographs, kernel: Tensor, tone: ToneCurve, others: list[ToneCurve]
) -> tuple[Tensor, list[Tensor]]:
    """In the kernel's dips: the residual under `tone`, and what each other curve would explain."""
    sample = Sample.of(photographs, tone, kernel.shape[-1], _PIXELS)
    otf, rough = transfer(kernel, sample.grid), roughness(sample.grid, kernel)
    passed = magnitude_squared(otf)
    dips = _DIP * rough / (passed + _DIP * rough) * torch.exp(-0.7 * rough)
    counted = sample.mask & (sample.filtered(sample.clipped.to(kernel.dtype), passed) < 0.003)
    sharp = tone.to_values(sample.restored(kernel, _NOISE).relu())

    def photographed(curve: ToneCurve) -> Tensor:
        return curve.to_values(sample.filtered(curve.to_light(sharp), otf))

    def in_dips(x: Tensor) -> Tensor:
        return (sample.filtered(x * counted, dips) * counted).flatten(1)

    expected = photographed(tone)
    return in_dips(sample.values - expected), [in_dips(photographed(c) - expected) for c in others]
