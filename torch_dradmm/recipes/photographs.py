"""What `deblur` reads off a photograph before the solve, and what it puts back after it."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from .._srgb import to_linear, to_srgb
from .._tensors import widened
from .._tone import ToneCurve
from ..blind import estimation
from ..blind.finding import LARGEST, BlurFindings
from ..blind.photographs import has_eight_bits
from .camera import Camera
from .priors.classical import TotalVariation
from .restoration import Choices, Described, restore
from .unknown_blur import estimated, faded, progressive, refined, stacked, without_bars

# What the caller has of the blur; an "estimate" comes from `estimate_psf`.
Knowledge = Literal["nothing", "guess", "estimate", "kernel"]


def restore_photographs(
    b: Tensor,
    seen: Tensor | None,
    camera: Camera,
    choices: Choices,
    knowledge: Knowledge,
    linear: bool | None,
    automatic: bool,
) -> tuple[Tensor, Described]:
    """`restore`, with the kernel and the tone curve found where they are not given.

    Unless the objective is `automatic`, it is solved as stated, on the values or on their sRGB
    light, and its result is returned as it is.
    """
    if not automatic or b.ndim != 4:
        light, found = to_linear(b) if linear else b, None
        if knowledge in ("nothing", "guess"):
            found = _findings(light, seen, camera, choices, knowledge, False)
            found = replace(
                found, each=[replace(f, linear=bool(linear), strength=1.0) for f in found.each]
            )
        x, described = _solved(light, seen, camera, choices, found, False)
        return to_srgb(x) if linear else x, described

    given, known, inside, found = b, seen, None, None
    if knowledge != "kernel" or has_eight_bits(b).all():
        seen, inside = (seen, None) if camera.wraps else without_bars(b, seen)
    if knowledge == "kernel":
        tone = estimation.tone_curve(b, seen, camera.kernel_like(b), linear)
    else:
        b = progressive(b)
        found = _findings(b, seen, camera, choices, knowledge, linear)
        tone = found.tone if any(each.linear for each in found.each) else None
    if inside is not None and choices.tile is not None:  # no tile may be without data
        far = ~widened(inside, min(choices.tile // 4, LARGEST))
        seen = inside | far if known is None else known & (inside | far)
    x, described = _solved(b, seen, camera, replace(choices, tone=_like(tone, b)), found, True)
    if found is not None:
        plain = faded(x, b, found.strength)
        x = plain if seen is None else torch.where(seen, plain, x)  # a hole has no input to show
    if inside is not None:
        x = torch.where(inside if known is None else inside | ~known, x, given)
    return x, described


def _findings(
    b: Tensor,
    seen: Tensor | None,
    camera: Camera,
    choices: Choices,
    knowledge: Knowledge,
    linear: bool | None,
) -> BlurFindings:
    kernel, show = camera.kernel_like(b), choices.options.get("progress", False)
    if knowledge == "estimate":
        return estimation.judge(b, seen, kernel, linear)
    if torch.is_grad_enabled() and (b.requires_grad or kernel.requires_grad):
        raise ValueError(
            "No gradient passes through the estimate of a kernel. To hold it fixed, pass "
            "psf=dr.estimate_psf(image)."
        )
    if knowledge == "guess":
        return refined(b, seen, kernel, linear, show)
    return estimated(b, seen, None, "auto", linear, show)


def _solved(
    b: Tensor,
    seen: Tensor | None,
    camera: Camera,
    choices: Choices,
    found: BlurFindings | None,
    automatic: bool,
) -> tuple[Tensor, Described]:
    if found is None:
        return restore(b, seen, camera, choices)
    kernel, blurred = stacked(found.each, b), [each.model != "none" for each in found.each]
    guessed = b.new_tensor([each.verdict not in ("trusted", "sharp") for each in found.each]) > 0
    choices = replace(choices, caution=b.new_tensor(blurred), guessed=guessed)
    camera = replace(camera, kernel=kernel)
    if automatic and seen is None and not any(blurred):  # the input is the result, so spend little
        camera = replace(camera, kernel=None)
        choices = replace(choices, prior=TotalVariation(), model=choices.model.plain())
    x, described = restore(b, seen, camera, choices)
    return x, lambda: replace(described(), blur=found.each, psf=kernel)


def _like(tone: ToneCurve | None, b: Tensor) -> ToneCurve | None:
    return tone and ToneCurve(tone.gamma.to(b), tone.contrast.to(b))
