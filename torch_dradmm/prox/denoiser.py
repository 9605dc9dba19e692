"""Any denoiser in the place of a prox."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..ops.space import HALF_PRECISION, Space
from .base import Declared, Weight, checked_output
from .function import Function


class Denoiser(Declared):
    """A plug-and-play prior: `denoiser(v, sigma)` or `denoiser(v)` on batches `(N, C, *spatial)`.

    `sigma`, of shape `(N,)`, is √(weight / β): the noise that a prox would remove. So β sets the
    strength and is not adapted. A denoiser is in general no prox. The solution then has
    `certified=False`, and its residual only measures the distance from a fixed point.

    >>> prior = dr.prox.Denoiser(torch.nn.AvgPool2d(3, stride=1, padding=1))
    >>> layer = dr.Reconstruction(dr.ops.Identity(), prior, unroll=5)
    >>> layer.solve(torch.rand(1, 1, 8, 8)).certified
    False
    """

    samplewise = _certified = False

    def __init__(self, denoiser: Callable[..., Tensor], weight: Weight = 1e-3) -> None:
        super().__init__()
        self._store_weight(weight)
        self.denoiser, self.takes_sigma = denoiser, _takes_sigma(denoiser)

    def _bind(self, space: Space) -> Function:
        weight, autocast = space.weight(self), space.context.autocast
        if weight[0].numel() != 1:
            raise ValueError("A Denoiser's weight is a number, or one for each sample.")

        def denoise(v: Tensor, step: Tensor) -> Tensor:
            sigma = (weight * step).sqrt().flatten().expand(v.shape[0])
            with torch.autocast(v.device.type, autocast, enabled=autocast is not None):
                result = self.denoiser(v, sigma) if self.takes_sigma else self.denoiser(v)
            if isinstance(result, Tensor) and result.dtype in HALF_PRECISION:
                result = result.to(v.dtype)
            return checked_output(self, result, v)

        return Function(denoise, certified=False)


def _takes_sigma(denoiser: Any) -> bool:
    function = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in function
        return False
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(named) < 2:
        return False
    return (
        named[1].name == "sigma" or named[1].default is None or named[1].default is named[1].empty
    )
